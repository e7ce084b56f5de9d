// Proportional odds. A category's probability is that of passing the cutpoint below it, times that of not passing the
// one above it, times 1 - exp(-gap), where the gap lies between the two. So a row is a logistic one, at one cutpoint:
// of its `trials` patients in the categories on either side, `events` are in the higher.
//
// The columns of `statistics` are the events and the trials, then each gap's part in the row's cutpoint, and then the
// row's patients in the category that each gap spans. The cutpoints' mean is in `eta`, as minus the intercept.
real log_likelihood(vector eta, vector theta, matrix statistics) {
  int gaps = (cols(statistics) - 2) %/% 2;
  vector[gaps] gap = exp(fmin(theta[(rows(theta) - gaps + 1):rows(theta)], 20));
  row_vector[gaps] within = rep_row_vector(1, rows(eta)) * statistics[:, (gaps + 3):(2 * gaps + 2)];
  vector[rows(eta)] log_odds = eta - statistics[:, 3:(gaps + 2)] * gap;
  vector[rows(eta)] magnitude = abs(log_odds);  // as in logistic.stan
  vector[rows(eta)] trials = statistics[:, 2];
  return dot_product(statistics[:, 1] - trials / 2, log_odds) - dot_product(trials / 2, magnitude)
         - dot_product(trials, log(1 + exp(-magnitude))) + within * log1m_exp(-gap);
}
