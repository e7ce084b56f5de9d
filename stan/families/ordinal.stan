// Proportional odds. A category's probability is that of passing the cutpoint below it, times that of not passing the
// one above it, times 1 - exp(-gap), where the gap lies between the two. So a row is a logistic one, at one cutpoint:
// of its `trials` patients in the categories on either side, `events` are in the higher.
//
// The cutpoints' mean is in `eta`, as minus the intercept. `loadings` has each gap's part in the distance of the row's
// cutpoint from that mean, and `within` the row's events in the category that each gap spans.
real ordinal_kernel(vector eta, vector gap, vector events, vector trials, matrix loadings, matrix within) {
  vector[rows(eta)] log_odds = eta - loadings * gap;
  vector[rows(eta)] magnitude = abs(log_odds);  // logistic.stan says why
  return dot_product(events - trials / 2, log_odds) - dot_product(trials / 2, magnitude)
         - dot_product(trials, log(1 + exp(-magnitude))) + (rep_row_vector(1, rows(eta)) * within) * log1m_exp(-gap);
}

real log_likelihood(vector eta, vector theta, matrix statistics) {
  int gaps = (cols(statistics) - 2) %/% 2;
  return ordinal_kernel(eta, exp(fmin(tail(theta, gaps), 20)), statistics[:, 1],
                        statistics[:, 2], statistics[:, 3:(gaps + 2)], statistics[:, (gaps + 3):(2 * gaps + 2)]);
}
