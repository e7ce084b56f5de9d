// The last parameter is log sigma. `spread` is the sum of squares around the rows' own means.
real glm_kernel(vector eta, vector theta, vector y, vector count, real spread) {
  real log_sigma = theta[rows(theta)];
  real squares = spread + dot_product(count, square(y ./ fmax(count, 1) - eta));
  return -sum(count) * log_sigma - 0.5 * squares * exp(-2 * log_sigma);
}
