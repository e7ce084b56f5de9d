// Poisson regression. A row has `events` in all, where `exposure` times exp(eta) are expected.
real poisson_kernel(vector eta, vector events, vector exposure) {
  // The cap keeps exp() finite where a tiny delta lets the coefficients roam over the initial prior.
  return dot_product(events, eta) - dot_product(exposure, exp(fmin(eta, 660)));
}

real log_likelihood(vector eta, vector theta, matrix statistics) {
  return poisson_kernel(eta, statistics[:, 1], statistics[:, 2]);
}
