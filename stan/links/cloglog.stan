// See logistic.stan.
real control_level(vector eta, vector log_share) {
  vector[rows(eta)] hazard = exp(fmin(eta, 660));
  real risk = -dot_product(exp(log_share), expm1(-hazard));
  // The average patient's hazard is taken from the risk up to a half, and then from its complement, to keep precision.
  return log(-log1m(fmin(risk, 0.5)) - fmin(log_sum_exp(log_share - hazard) + log(2), 0));
}

real log_level_slope(vector eta, vector log_share, real level) {
  // This is the mean of hazard * exp(-hazard) over the same for the level. The least hazard is cancelled
  // first, since it may be huge.
  vector[rows(eta)] hazard = exp(fmin(eta, 660));
  vector[rows(eta)] log_none = log_share - (hazard - min(hazard));
  return log_sum_exp(log_none + eta) - log_sum_exp(log_none) - level;
}
