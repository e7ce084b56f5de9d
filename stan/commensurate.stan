// The commensurate prior: parameter j is N(theta0_j, 1 / tau_j), and theta0 (`level`) has the initial prior.
// NUTS cannot cross between the spike and the slab of tau_j, so tau_j is summed out over K nodes.
functions {
#include families/logistic.stan
}
data {
#include parts/studies.stan
#include parts/pair.stan
  int<lower=1> K;
  vector<lower=0>[K] tau;
  vector[K] log_weight;
  matrix[P, P] gap_basis;
  real log_det_gap;  // of gap_basis
}
transformed data {
  vector[K] log_height = log_weight + 0.5 * log(tau / (2 * pi()));
  vector[P] gap_centre = gap_basis * (gap_basis' * gap_pull);
}
parameters {
  vector[P] z_level;
  vector[P] z_gap;
}
transformed parameters {
  vector[P] theta;
  vector[P] gap = gap_centre + gap_basis * z_gap;
  theta = level_centre + level_slope * gap + level_basis * z_level + gap;
}
model {
  vector[P] theta0 = theta - gap;
  target += log_det + log_det_gap;
  target += multi_normal_cholesky_lpdf(theta0 | prior_mean, prior_root);
  for (j in 1:P) {
    target += log_sum_exp(log_height - 0.5 * square(gap[j] / unit[j]) * tau) - log(unit[j]);
  }
  target += log_likelihood(shift + X * theta, theta, statistics) + constant;
  target += log_likelihood(shift0 + X0 * theta0, theta0, statistics0) + constant0;
}
