// Negative binomial regression, with the variance mu + k mu^2. A row stands for `patients` with the same covariates and
// exposure, who have `events` in all.
//
// A count y also brings the log of 1 (1 + k) ... (1 + (y - 1) k). A difference of lgamma() would lose every digit of
// that as k goes to 0. So the other statistics tally the whole study's counts, whatever the rows that they stand in.
// The factor at a `value` under 16 counts `above` times. The later factors come from Stirling's series, which counts
// `large_weight` times at each `value`: once for each count over 16, and at 16 itself minus their number.
//
// Keep this free of branches. Within a loop over studies, the default engine refuses some and takes others wrongly.
real negative_binomial_kernel(vector eta, real log_dispersion, vector events, vector patients, vector value,
                              vector above, vector large_weight) {
  // At the lower limit the counts are Poisson to the last digit.
  real log_k = fmin(fmax(log_dispersion, -40), 200);
  real k = exp(log_k);
  vector[rows(eta)] logs = log1p_exp(eta + log_k);
  vector[rows(eta)] log_factor = log1p(k * value);
  vector[rows(eta)] shifted = fmax(value, 16) + 1 / k;
  vector[rows(eta)] squared = square(shifted);
  vector[rows(eta)] series = (1.0 / 12 - (1.0 / 360 - (1.0 / 1260) ./ squared) ./ squared) ./ shifted;
  return dot_product(events, eta) - dot_product(events, logs) - dot_product(patients, logs) / k
         + dot_product(above, log_factor) + dot_product(large_weight, (shifted - 0.5) .* log_factor - value + series);
}

real log_likelihood(vector eta, vector theta, matrix statistics) {
  return negative_binomial_kernel(eta, theta[rows(theta)], statistics[:, 1], statistics[:, 2], statistics[:, 3],
                                  statistics[:, 4], statistics[:, 5]);
}
