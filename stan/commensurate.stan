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
#include parts/prior.stan
  vector[K] log_height = log_weight + 0.5 * log(tau / (2 * pi()));
  vector[P] gap_centre = gap_basis * (gap_basis' * gap_pull);

  // The spike is far narrower than the rest of a gap's posterior, and would force short steps on NUTS. So the sampler
  // moves in `stretched`, where gap = stretched - squeeze * reach * tanh(stretched / reach) and the spike is wider.
  // `precision` is a gap's, given the others. At 0 it is `peak`, which has the prior's curvature there.
  vector[P] precision = columns_dot_self(inverse(gap_basis))';
  vector[P] peak = diagonal(gap_precision) + dot_product(softmax(log_height), tau) ./ square(unit);
  vector[P] squeeze = 1 - sqrt(fmin(precision ./ peak, 1));
  // These two numbers were tuned to keep z_gap's variance near 1. Any others would give the same posterior.
  vector[P] reach = 2.5 ./ sqrt(precision);
  vector[P] widening = 1 + 1.3 * squeeze;
  vector[P] stretched_centre = gap_centre + squeeze .* reach .* tanh(gap_centre ./ reach);
  matrix[P, P] stretched_basis = diag_pre_multiply(widening, gap_basis);
  real log_constant = log_det + log_det_gap + sum(log(widening)) - sum(log(unit));
}
parameters {
  vector[P] z_level;
  vector[P] z_gap;
}
transformed parameters {
  vector[P] theta;
  vector[P] gap;
  real log_det_squeeze;
  {
    vector[P] stretched = stretched_centre + stretched_basis * z_gap;
    vector[P] bend = tanh(stretched ./ reach);
    gap = stretched - (squeeze .* reach) .* bend;
    log_det_squeeze = sum(log((1 - squeeze) + squeeze .* square(bend)));
  }
  theta = level_centre + level_slope * gap + level_basis * z_level + gap;
}
model {
  vector[P] theta0 = theta - gap;
  vector[P] half_square = 0.5 * square(gap ./ unit);
  target += log_constant + log_det_squeeze;
  target += prior_height - 0.5 * dot_self(prior_whitener * (theta0 - prior_mean));
  for (j in 1:P) {
    target += log_sum_exp(log_height - half_square[j] * tau);
  }
  target += log_likelihood(shift + X * theta, theta, statistics) + constant;
  target += log_likelihood(shift0 + X0 * theta0, theta0[places0], statistics0) + constant0;
}
