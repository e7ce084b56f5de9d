// A regression under a power prior with a fixed weight.
// The density integrates to Z(delta); with no current data, to C(delta).
// Every term uses `target +=`, since `~` would drop constants that the marginal likelihood needs.
functions {
#include families/logistic.stan
#include histories/family.stan
#include links/none.stan
}
data {
#include parts/studies.stan
  real<lower=0, upper=1> delta;

  // Whitening: z is close to standard normal.
  vector[P] centre;
  matrix[P, P] basis;
  real log_det;  // of basis
}
transformed data {
#include parts/prior.stan
}
parameters {
  vector[P] z;
}
transformed parameters {
  vector[P] theta = centre + basis * z;
}
model {
#include parts/views.stan
  target += log_det;
  target += prior_height - 0.5 * dot_self(prior_whitener * (informed - prior_mean));
  target += log_likelihood(shift + X * coefficients, coefficients, statistics) + constant;
  target += delta * (history_log_likelihood(shift0 + X0 * informed, informed[places0], statistics0) + constant0);
}
