// Published counts. The statistics are each control arm's events and its exposure.
real history_log_likelihood(vector eta, vector theta, matrix statistics) {
  return dot_product(statistics[:, 1], eta) - dot_product(statistics[:, 2], exp(fmin(eta, 660)));
}
