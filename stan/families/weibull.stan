// A Weibull hazard. A row is one patient, and `events` is that patient's `weight` if the time ended with the event.
real weibull_kernel(vector eta, real log_shape, vector events, vector log_time, vector weight) {
  vector[rows(eta)] log_cumulative = eta + exp(fmin(log_shape, 30)) * log_time;
  return dot_product(events, log_cumulative) + sum(events) * log_shape - dot_product(events, log_time)
         - dot_product(weight, exp(fmin(log_cumulative, 660)));
}

real log_likelihood(vector eta, vector theta, matrix statistics) {
  return weibull_kernel(eta, theta[rows(theta)], statistics[:, 1], statistics[:, 2], statistics[:, 3]);
}
