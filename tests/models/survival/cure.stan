// The built-in cure baseline as a custom model, with times in the unit of the history.
data {
  int N;
  vector[N] weight;
  vector[N] time;
  vector[N] event;
  vector[N] x;
}
parameters {
  real intercept;
  real effect;
  real log_shape;
  real log_rate;
}
transformed parameters {
  vector[N] eta = intercept + effect * x;
  vector[N] power = log_rate + exp(log_shape) * log(time);
  vector[N] log_lik = event .* (eta + log_shape + power - log(time) - exp(power)) + exp(eta) .* expm1(-exp(power));
}
model {
  target += normal_lpdf([intercept, effect, log_shape, log_rate] | 0, [10, 10, 1, 2]);
  target += dot_product(weight, log_lik);
}
generated quantities {
  vector[N] time_rep;
  vector[N] event_rep;
  for (n in 1:N) {
    real reached = exponential_rng(exp(eta[n]));
    real relapse = reached < 1 ? pow(-log1m(reached) / exp(log_rate), exp(-log_shape)) : positive_infinity();
    time_rep[n] = fmin(relapse, max(time));
    event_rep[n] = relapse < max(time);
  }
}
