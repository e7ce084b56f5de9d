// A promotion-time cure-rate model. A patient has a Poisson number of latent causes, each with a
// Weibull time, and relapses at the first. Those with none are cured.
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
  real intercept;    // log of the controls' mean number of causes
  real b_treatment;  // log hazard ratio
  real<lower=0> shape;
  real<lower=0> scale;
}
transformed parameters {
  real cured_control = exp(-exp(intercept));
  real cured_treated = exp(-exp(intercept + b_treatment));
  vector[N] eta = intercept + b_treatment * treatment;
  vector[N] log_lik = zeros_vector(N);  // a patient censored at time 0 adds nothing
  for (n in 1:N) {
    if (failtime[n] > 0) {
      log_lik[n] = exp(eta[n]) * expm1(-pow(failtime[n] / scale, shape));  // log survival
    }
    if (failind[n]) {
      log_lik[n] += eta[n] + weibull_lpdf(failtime[n] | shape, scale);  // log hazard
    }
  }
}
model {
  intercept ~ normal(0, 1);
  b_treatment ~ normal(0, 2);
  shape ~ lognormal(0, 0.5);
  scale ~ lognormal(2.5, 0.75);
  target += dot_product(weight, log_lik);
}
generated quantities {
  vector[N] failtime_rep;
  array[N] int failind_rep;
  // Replicates are drawn with the current rows at weight 1 and the historical rows at 0.
  real longest = max(failtime .* weight);
  for (n in 1:N) {
    // Invert the survival function; past 1, the patient is cured.
    real reached = exponential_rng(exp(eta[n]));
    real relapse = reached < 1 ? scale * pow(-log1m(reached), 1 / shape) : positive_infinity();
    real censored = censoring_time_rng(failtime[n], failind[n], longest);
    failind_rep[n] = relapse <= censored;
    failtime_rep[n] = fmin(relapse, censored);
  }
}
