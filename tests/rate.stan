// One event rate with a uniform prior: the smallest program that meets the contract.
data {
  int N;
  vector[N] weight;
  array[N] int y;
}
parameters {
  real<lower=0, upper=1> rate;
}
model {
  for (n in 1:N) target += weight[n] * bernoulli_lpmf(y[n] | rate);
}
generated quantities {
  array[N] int y_rep = bernoulli_rng(rep_vector(rate, N));
}
