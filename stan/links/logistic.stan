// Every file in links/ defines these two functions, for patients with the linear predictors `eta`.

// The link of their mean outcome, averaged with weights that sum to 1.
real control_level(vector eta, vector log_share) {
  vector[rows(eta)] log_events = log_share + log_inv_logit(eta);
  return log_sum_exp(log_events) - log_sum_exp(log_events - eta);
}

// The log of that level's derivative in the intercept. Here it is mean(p (1 - p)) / (g (1 - g)).
real log_level_slope(vector eta, vector log_share, real level) {
  return log_sum_exp(log_share + 2 * log_inv_logit(eta) - eta) - 2 * log_inv_logit(level) + level;
}
