// Overdispersed counts, such as exacerbations over each patient's years of follow-up.
data {
  int<lower=1> N;
  vector<lower=0>[N] weight;
  array[N] int<lower=0> count;
  vector<lower=0>[N] years;
  vector[N] treatment;
}
parameters {
  real intercept;
  real b_treatment;
  real<lower=0> phi;
}
transformed parameters {
  real rate_ratio = exp(b_treatment);
  vector[N] eta = log(years) + intercept + b_treatment * treatment;
}
model {
  intercept ~ normal(0, 2.5);
  b_treatment ~ normal(0, 2.5);
  phi ~ lognormal(1, 1);
  for (n in 1:N) {
    target += weight[n] * neg_binomial_2_log_lpmf(count[n] | eta[n], phi);
  }
}
generated quantities {
  array[N] int count_rep = neg_binomial_2_log_rng(eta, phi);
  vector[N] log_lik;  // optional: it makes to_arviz() fast
  for (n in 1:N) {
    log_lik[n] = neg_binomial_2_log_lpmf(count[n] | eta[n], phi);
  }
}
