// See logistic.stan. log_Phi() is from families/probit.stan.
real control_level(vector eta, vector log_share) {
  // The smaller of the two tails gives the level precisely. The other's term is 0.
  return std_normal_log_qf(fmin(log_sum_exp(log_share + log_Phi(eta)), -log(2)))
         - std_normal_log_qf(fmin(log_sum_exp(log_share + log_Phi(-eta)), -log(2)));
}

real log_level_slope(vector eta, vector log_share, real level) {
  return log_sum_exp(log_share - 0.5 * square(eta)) + 0.5 * square(level);
}
