// The promotion-time cure model, whose latent times are Weibull. The rows are as in weibull.stan.
real cure_kernel(vector eta, real log_shape, real log_latent_rate, vector events, vector log_time, vector weight) {
  vector[rows(eta)] log_latent = log_latent_rate + exp(fmin(log_shape, 30)) * log_time;
  vector[rows(eta)] latent = exp(fmin(log_latent, 660));
  return dot_product(events, eta + log_latent - latent) + sum(events) * log_shape - dot_product(events, log_time)
         + dot_product(weight, exp(fmin(eta, 660)) .* expm1(-latent));
}

real log_likelihood(vector eta, vector theta, matrix statistics) {
  return cure_kernel(eta, theta[rows(theta) - 1], theta[rows(theta)],
                     statistics[:, 1], statistics[:, 2], statistics[:, 3]);
}
