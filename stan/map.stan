// The MAP prior for any number of studies, with their likelihoods.
// A study's borrowed parameter j is N(mu_j, tau_j^2), and tau_j is half-normal. Its others have a fixed prior.
// Parameters are measured from their prior mean, and the Q borrowed ones come first.
functions {
#include families/logistic.stan
}
data {
  int<lower=1> K;  // studies
  int<lower=1> P;  // parameters of each
  int<lower=1, upper=P> Q;

  // Each study's rows, as in parts/studies.stan, run from `first` to `last`.
  int<lower=1> N;
  array[K] int<lower=1> first;
  array[K] int<upper=N> last;
  matrix[N, P] X;
  vector[N] shift;
  int<lower=1> C;
  matrix[N, C] statistics;
  real constant;  // of the likelihoods, and of the fixed normal priors

  vector[P] prior_mean;
  array[P] int natural;  // restores the order in which a family takes the parameters
  matrix[Q, Q] mu_precision;
  matrix[P, P] own_precision;  // of the parameters that are not borrowed; 0 for the others
  vector<lower=0>[Q] tau_scale;

  // Study k's log likelihood is near h'd - d'Hd / 2. That changes the sampler's coordinates, not the model.
  array[K] matrix[P, P] H;
  array[K] matrix[P, Q + 1] pulls;  // the first Q columns of H, then h
  matrix[Q + 1, Q + 1] pooled;  // [H h; h' 0] of the borrowed parameters, summed, plus mu_precision
}
transformed data {
  matrix[P, Q] place = identity_matrix(P)[:, 1:Q];
}
parameters {
  vector[Q] free_tau;
  vector[Q] z_mu;
  array[K] vector[P] z;
}
transformed parameters {
  // Unlike exp(), this leaves the half-normal's upper tail no steeper than a normal's.
  vector[Q] tau = tau_scale .* log1p_exp(free_tau);
  vector[Q] mu;
  matrix[P, K] departure;
  real log_det = 0;
  {
    // Whitening that follows tau removes the funnel as tau goes to 0: first mu, then each study given mu.
    matrix[P, P] precision = add_diag(own_precision, place * (1 ./ square(tau)));
    matrix[Q + 1, Q + 1] left = pooled;
    array[K] matrix[P, P] root;
    array[K] matrix[P, Q + 1] pulled;
    for (k in 1:K) {
      root[k] = cholesky_decompose(H[k] + precision);
      pulled[k] = mdivide_left_tri_low(root[k], pulls[k]);
      left -= crossprod(pulled[k]);
    }
    matrix[Q, Q] mu_root = cholesky_decompose(left[1:Q, 1:Q]);
    mu = mdivide_right_tri_low((mdivide_left_tri_low(mu_root, left[1:Q, Q + 1]) + z_mu)', mu_root)';
    vector[Q + 1] against = append_row(-mu, 1);
    log_det -= sum(log(diagonal(mu_root)));
    for (k in 1:K) {
      departure[:, k] = mdivide_right_tri_low((pulled[k] * against + z[k])', root[k])';
      log_det -= sum(log(diagonal(root[k])));
    }
  }
}
model {
  vector[P] centre = place * mu;
  target += log_det + constant;
  target += std_normal_lpdf(tau ./ tau_scale) + Q * log(2) - sum(log1p_exp(-free_tau));
  target += -0.5 * dot_product(mu, mu_precision * mu);
  target += -K * sum(log(tau))
            - 0.5 * sum(departure .* (add_diag(own_precision, place * (1 ./ square(tau))) * departure));
  for (k in 1:K) {
    vector[P] d = centre + departure[:, k];
    target += log_likelihood(shift[first[k]:last[k]] + X[first[k]:last[k]] * d, (prior_mean + d)[natural],
                             statistics[first[k]:last[k]]);
  }
}
