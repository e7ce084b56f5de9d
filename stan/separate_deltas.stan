// A regression under the normalized power prior, with a weight delta[k] ~ Beta(a[k], b[k]) for each of 2 or 3 studies.
// The density integrates to the marginal likelihood of the current data.
functions {
#include families/logistic.stan
#include histories/family.stan
#include links/none.stan

  // What each knot's value counts for in a cubic spline in asinh(log(delta) / 2). See shared_delta.stan.
  vector cardinal(real log_delta, vector knot, matrix c3, matrix c2, matrix c1, vector c0) {
    int pieces = cols(c1);
    vector[pieces + 1] away = abs(asinh(log_delta / 2) - knot);
    vector[pieces] run = 0.5 * (away[1:pieces] - away[2:(pieces + 1)] + (knot[2:(pieces + 1)] - knot[1:pieces]));
    vector[pieces] squared = run .* run;
    return c0 + c1 * run + c2 * squared + c3 * (squared .* run);
  }
}
data {
#include parts/studies.stan
  // The historical rows, study by study. Each study has its own constant.
  int<lower=2, upper=3> S;
  array[S] int first0;
  array[S] int last0;
  vector[S] constants;  // less the part of log C that is linear in delta
  vector<lower=0>[S] a;
  vector<lower=0>[S] b;

  // The rest of log C at a grid of knots. The last study's knots run along the columns.
  int<lower=2> K;
  int<lower=2> R;
  vector[K] knot;
  matrix[R, K] log_c;
  matrix[K, K - 1] c3;
  matrix[K, K - 1] c2;
  matrix[K, K - 1] c1;
  vector[K] c0;

  // Whitening that follows the deltas: along the columns of `basis`, the precision is about 1 + gain * delta.
  vector[P] centre;  // the mode at delta = reference
  matrix[P, P] basis;
  real log_det;  // of basis
  matrix[P, S] gain;
  matrix[P, S] pull;
  vector[S] reference;
  vector[S] logit_centre;
  vector<lower=0>[S] logit_scale;
}
transformed data {
#include parts/prior.stan
}
parameters {
  vector[P] z;
  vector[S] w;
}
transformed parameters {
  vector[P] theta;
  vector[S] logit_delta = logit_centre + logit_scale .* w;
  {
    vector[P] precision = 1 + gain * inv_logit(logit_delta);
    theta = centre + basis * ((pull * (inv_logit(logit_delta) - reference)) ./ precision + z ./ sqrt(precision));
  }
}
model {
#include parts/views.stan
  vector[S] delta = inv_logit(logit_delta);
  vector[S] log_delta = log_inv_logit(logit_delta);
  vector[N0] eta0 = shift0 + X0 * informed;
  vector[R] rest = log_c * cardinal(log_delta[S], knot, c3, c2, c1, c0);
  vector[K] along = cardinal(log_delta[1], knot, c3, c2, c1, c0);

  target += log_det - 0.5 * sum(log1p(gain * delta)) + sum(log(logit_scale));
  target += prior_height - 0.5 * dot_self(prior_whitener * (informed - prior_mean));
  for (s in 1:S) {
    target += a[s] * log_delta[s] + b[s] * log1m_inv_logit(logit_delta[s]) - lbeta(a[s], b[s]);
    target += delta[s] * (history_log_likelihood(eta0[first0[s]:last0[s]], informed[places0],
                                                 statistics0[first0[s]:last0[s]]) + constants[s]);
  }
  if (S == 2) {
    target += -dot_product(rest, along);
  } else {
    // to_matrix() fills columns first, so the second study's knots run down the rows.
    target += -dot_product(to_matrix(rest, K, K) * along, cardinal(log_delta[2], knot, c3, c2, c1, c0));
  }
  target += log_likelihood(shift + X * coefficients, coefficients, statistics) + constant;
}
