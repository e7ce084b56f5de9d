// Logistic regression on the melanoma trials' columns: the built-in model, written as a custom one.
data {
  int<lower=1> N;
  vector<lower=0>[N] weight;
  array[N] int<lower=0, upper=1> failind;
  vector[N] age;
  vector[N] treatment;
  vector[N] sex;
  vector[N] perform;
}
transformed data {
  matrix[N, 4] x = append_col(append_col(age, treatment), append_col(sex, perform));
}
parameters {
  real intercept;
  real b_age;
  real b_treatment;
  real b_sex;
  real b_perform;
}
model {
  vector[N] eta = intercept + x * [b_age, b_treatment, b_sex, b_perform]';
  [intercept, b_age, b_treatment, b_sex, b_perform] ~ normal(0, 10);
  for (n in 1:N) {
    target += weight[n] * bernoulli_logit_lpmf(failind[n] | eta[n]);
  }
}
generated quantities {
  array[N] int failind_rep = bernoulli_logit_rng(intercept + x * [b_age, b_treatment, b_sex, b_perform]');
}
