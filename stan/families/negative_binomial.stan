// Negative binomial regression, with the variance mu + k mu^2. A row stands for `patients` with the same covariates and
// exposure, who have `events` in all. The other statistics tally the whole study's counts, whatever their rows:
// `above[j + 1]` patients have a count over j, for j up to 15, and `large_weight[i]` have the count 16 + `large[i]`.

// The log of 1 (1 + k) ... (1 + (y - 1) k) by Stirling's series, less a term in k alone. y is at least 16.
// A difference of lgamma() would lose every digit as k goes to 0.
vector stirling_rising(vector y, real k) {
  vector[rows(y)] shifted = y + 1 / k;
  vector[rows(y)] squared = square(shifted);
  return (shifted - 0.5) .* log1p(k * y) - y + (1.0 / 12 - (1.0 / 360 - (1.0 / 1260) ./ squared) ./ squared) ./ shifted;
}

real negative_binomial_kernel(vector eta, real log_dispersion, vector events, vector patients, vector above,
                              vector large, vector large_weight) {
  // At the lower limit the counts are Poisson to the last digit.
  real log_k = fmin(fmax(log_dispersion, -40), 200);
  real k = exp(log_k);
  vector[rows(eta)] logs = log1p_exp(eta + log_k);
  real total = dot_product(events, eta) - dot_product(events, logs) - dot_product(patients, logs) / k;
  // Only the row that stands in for an absent study is shorter than the tally.
  if (rows(eta) >= 16) {
    total += dot_product(above[1:16], log1p(k * linspaced_vector(16, 0, 15)));
    if (large_weight[1] > 0) {
      total += dot_product(large_weight, stirling_rising(16 + large, k) - stirling_rising(rep_vector(16, 1), k)[1]);
    }
  }
  return total;
}

real log_likelihood(vector eta, vector theta, matrix statistics) {
  return negative_binomial_kernel(eta, theta[rows(theta)], statistics[:, 1], statistics[:, 2], statistics[:, 3],
                                  statistics[:, 4], statistics[:, 5]);
}
