// The informative part of the robust MAP prior, with both studies' likelihoods.
// Each study's parameter j is N(mu_j, tau_j^2); mu has the initial prior, and tau_j is half-normal.
// With mu integrated out, the studies' average (`level`) and difference (`gap`) are independent.
functions {
#include families/logistic.stan
}
data {
#include parts/studies.stan
#include parts/pair.stan
}
transformed data {
  matrix[P, P] prior_covariance = tcrossprod(prior_root);
}
parameters {
  vector[P] z_level;
  vector[P] z_gap;
  vector[P] z_tau;
}
transformed parameters {
  vector[P] theta;
  vector[P] theta0;
  vector[P] tau;
  real log_det_gap;
  real log_det_tau;  // of the map from z_tau to tau / unit
  {
    // This map is close to the half-normal's quantile at Phi(z_tau), and is finite everywhere. So z_tau is near
    // standard normal in both tails, and NUTS takes steps twice as long as it can on log(tau).
    vector[P] below = log1p_exp(-z_tau);
    vector[P] bent = z_tau - square(below) / 3;
    vector[P] in_units = log1p_exp(bent);
    tau = unit .* in_units;
    log_det_tau = sum(bent - in_units + log1p(below .* inv_logit(-z_tau) / 1.5));

    // Whitening that follows tau removes the funnel as tau goes to 0.
    matrix[P, P] root = cholesky_decompose(add_diag(gap_precision, 0.5 ./ square(tau)));
    vector[P] gap = mdivide_right_tri_low((mdivide_left_tri_low(root, gap_pull) + z_gap)', root)';
    vector[P] level = level_centre + level_slope * gap + level_basis * z_level;
    theta = level + gap / 2;
    theta0 = level - gap / 2;
    log_det_gap = -sum(log(diagonal(root)));
  }
}
model {
  target += log_det + log_det_gap + log_det_tau;
  target += std_normal_lpdf(tau ./ unit) + P * log(2);
  target += multi_normal_lpdf((theta + theta0) / 2 | prior_mean, add_diag(prior_covariance, square(tau) / 2));
  target += normal_lpdf(theta - theta0 | 0, sqrt2() * tau);
  target += log_likelihood(shift + X * theta, theta, statistics) + constant;
  target += log_likelihood(shift0 + X0 * theta0, theta0[places0], statistics0) + constant0;
}
