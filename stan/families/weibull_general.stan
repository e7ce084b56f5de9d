// A Weibull hazard with delayed entry and a shape for each stratum. A row is one patient. Its statistics are the three
// of weibull.stan; 1 if the patient entered late; log(exit / entry) if so; and a column of 0 or 1 for each stratum.
real log_likelihood(vector eta, vector theta, matrix statistics) {
  int S = cols(statistics) - 5;
  vector[rows(eta)] events = statistics[:, 1];
  vector[rows(eta)] log_time = statistics[:, 2];
  vector[rows(eta)] late = statistics[:, 4];
  matrix[rows(eta), S] member = statistics[:, 6:(5 + S)];
  // Within the loop of map.stan, the default engine takes tail() but no range that starts at a computed place.
  vector[S] log_shape = tail(theta, S);
  vector[rows(eta)] shape = member * exp(fmin(log_shape, 30));
  vector[rows(eta)] log_cumulative = eta + shape .* log_time;
  // The share of the cumulative hazard that comes after the entry. A difference of two hazards would lose its digits.
  vector[rows(eta)] share = (1 - late) - expm1(-shape .* statistics[:, 5]);
  return dot_product(events, log_cumulative) + dot_product(member' * events, log_shape) - dot_product(events, log_time)
         - dot_product(statistics[:, 3], exp(fmin(log_cumulative, 660)) .* share);
}
