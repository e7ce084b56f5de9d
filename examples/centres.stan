// Logistic regression with a random effect for each centre. A row is one arm of one centre.
// A centre with the same label in both studies has the same effect in both.
data {
  int<lower=1> N;
  vector<lower=0>[N] weight;
  array[N] int<lower=0> responders;
  array[N] int<lower=1> patients;
  vector[N] treatment;
  array[N] int<lower=1> centre;
}
parameters {
  real intercept;
  real b_treatment;
  real<lower=0> centre_sd;
  vector[max(centre)] z;  // non-centred, so that the posterior has a mode
}
transformed parameters {
  vector[N] eta = intercept + b_treatment * treatment + centre_sd * z[centre];
}
model {
  intercept ~ normal(0, 2.5);
  b_treatment ~ normal(0, 2.5);
  centre_sd ~ lognormal(-1, 0.5);
  z ~ std_normal();
  for (n in 1:N) {
    target += weight[n] * binomial_logit_lpmf(responders[n] | patients[n], eta[n]);
  }
}
generated quantities {
  // The same centres again, each with its own effect.
  array[N] int responders_rep = binomial_rng(patients, inv_logit(eta));
}
