// A row is a patient, with 1 for an event and, as `count`, the log time.
// The last parameters are the logs of the latent times' shape and rate.
real glm_kernel(vector eta, vector theta, vector y, vector count, real spread) {
  real log_shape = theta[rows(theta) - 1];
  vector[rows(eta)] log_latent = theta[rows(theta)] + exp(fmin(log_shape, 30)) * count;
  vector[rows(eta)] latent = exp(fmin(log_latent, 660));
  return dot_product(y, eta + log_latent - latent) + sum(y) * log_shape - dot_product(y, count)
         + dot_product(exp(fmin(eta, 660)), expm1(-latent));
}
