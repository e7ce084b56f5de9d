// log Phi(x). Below -35, where erfc() would underflow, it follows its asymptote.
vector log_Phi(vector x) {
  vector[rows(x)] far = fmin(x, -35);
  return log(0.5 * erfc(-fmax(x, -35) / sqrt2())) - 0.5 * (square(far) - 1225) - log(far / -35);
}

// Probit regression. A row stands for `trials` patients with the same covariates, of whom `events` had the event.
real probit_kernel(vector eta, vector events, vector trials) {
  return dot_product(events, log_Phi(eta)) + dot_product(trials - events, log_Phi(-eta));
}

real log_likelihood(vector eta, vector theta, matrix statistics) {
  return probit_kernel(eta, statistics[:, 1], statistics[:, 2]);
}
