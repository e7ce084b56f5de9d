// Complementary log-log regression. A row stands for `trials` patients, of whom `events` had the event.
real cloglog_kernel(vector eta, vector events, vector trials) {
  // log P(event) is eta itself below -30, and 0 above 5, to double precision.
  vector[rows(eta)] raised = fmax(eta, -30);
  return dot_product(events, log1m_exp(-exp(fmin(raised, 5))) + eta - raised)
         - dot_product(trials - events, exp(fmin(eta, 660)));
}

real log_likelihood(vector eta, vector theta, matrix statistics) {
  return cloglog_kernel(eta, statistics[:, 1], statistics[:, 2]);
}
