// The cure model with delayed entry, and a shape and a latent rate for each stratum. The rows are as in
// weibull_general.stan.
real log_likelihood(vector eta, vector theta, matrix statistics) {
  int S = cols(statistics) - 5;
  vector[rows(eta)] events = statistics[:, 1];
  vector[rows(eta)] log_time = statistics[:, 2];
  vector[rows(eta)] late = statistics[:, 4];
  matrix[rows(eta), S] member = statistics[:, 6:(5 + S)];
  // Within the loop of map.stan, the default engine takes tail() but no range that starts at a computed place.
  vector[S] log_shape = head(tail(theta, 2 * S), S);
  vector[rows(eta)] shape = member * exp(fmin(log_shape, 30));
  vector[rows(eta)] log_latent = member * tail(theta, S) + shape .* log_time;
  vector[rows(eta)] latent = exp(fmin(log_latent, 660));
  // Of a patient's latent causes, a share exp(-at_entry) is left at the entry.
  vector[rows(eta)] log_ratio = shape .* statistics[:, 5];
  vector[rows(eta)] at_entry = late .* exp(fmin(log_latent - log_ratio, 660));
  vector[rows(eta)] after_entry = latent .* ((1 - late) - expm1(-log_ratio));
  return dot_product(events, eta + log_latent - latent) + dot_product(member' * events, log_shape)
         - dot_product(events, log_time)
         + dot_product(statistics[:, 3], exp(fmin(eta - at_entry, 660)) .* expm1(-after_entry));
}
