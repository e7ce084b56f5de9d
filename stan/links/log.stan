// See logistic.stan.
real control_level(vector eta, vector log_share) {
  return log_sum_exp(log_share + eta);
}

real log_level_slope(vector eta, vector log_share, real level) {
  return 0;
}
