// Linear regression. A row stands for `patients` with the same covariates. Their outcomes have the mean `average`, and
// the sum of `squares` around it.
real gaussian_kernel(vector eta, real log_sigma, vector average, vector patients, vector squares) {
  real residual_squares = sum(squares) + dot_product(patients, square(average - eta));
  return -sum(patients) * log_sigma - 0.5 * residual_squares * exp(-2 * log_sigma);
}

real log_likelihood(vector eta, vector theta, matrix statistics) {
  return gaussian_kernel(eta, theta[rows(theta)], statistics[:, 1], statistics[:, 2], statistics[:, 3]);
}
