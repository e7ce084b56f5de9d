// Published estimates with known standard errors. The statistics are each estimate times its precision, and that
// precision.
real history_log_likelihood(vector eta, vector theta, matrix statistics) {
  return -0.5 * dot_product(statistics[:, 2], square(statistics[:, 1] ./ statistics[:, 2] - eta));
}
