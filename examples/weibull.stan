// Weibull proportional hazards with right censoring.
functions {
#include censoring.stan
}
data {
  int<lower=1> N;
  vector<lower=0>[N] weight;
  vector<lower=0>[N] failtime;
  array[N] int<lower=0, upper=1> failind;
  vector[N] treatment;
}
parameters {
  real intercept;    // log of the controls' scale
  real b_treatment;  // log hazard ratio
  real<lower=0> shape;
}
transformed parameters {
  real hazard_ratio = exp(b_treatment);
  vector[N] scale = exp(intercept - b_treatment * treatment / shape);
  vector[N] log_lik = zeros_vector(N);  // a patient censored at time 0 adds nothing
  for (n in 1:N) {
    if (failind[n]) {
      log_lik[n] = weibull_lpdf(failtime[n] | shape, scale[n]);
    } else if (failtime[n] > 0) {
      log_lik[n] = weibull_lccdf(failtime[n] | shape, scale[n]);
    }
  }
}
model {
  intercept ~ normal(3, 2);
  b_treatment ~ normal(0, 2);
  shape ~ lognormal(0, 0.5);
  target += dot_product(weight, log_lik);
}
generated quantities {
  vector[N] failtime_rep;
  array[N] int failind_rep;
  // Replicates are drawn with the current rows at weight 1 and the historical rows at 0.
  real longest = max(failtime .* weight);
  for (n in 1:N) {
    real relapse = weibull_rng(shape, scale[n]);
    real censored = censoring_time_rng(failtime[n], failind[n], longest);
    failind_rep[n] = relapse <= censored;
    failtime_rep[n] = fmin(relapse, censored);
  }
}
