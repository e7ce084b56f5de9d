// A row is a patient, with 1 for an event and, as `count`, the log time. The last parameter is the log shape.
real glm_kernel(vector eta, vector theta, vector y, vector count, real spread) {
  real log_shape = theta[rows(theta)];
  vector[rows(eta)] log_cumulative = eta + exp(fmin(log_shape, 30)) * count;
  return dot_product(y, log_cumulative) + sum(y) * log_shape - dot_product(y, count)
         - sum(exp(fmin(log_cumulative, 660)));
}
