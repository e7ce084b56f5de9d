// A regression under a power prior with a fixed weight.
// The density integrates to Z(delta); with no current data, to C(delta).
// Every term uses `target +=`, since `~` would drop constants that the marginal likelihood needs.
functions {
#include families/logistic.stan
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
  target += log_det;
  target += prior_height - 0.5 * dot_self(prior_whitener * (theta - prior_mean));
  target += log_likelihood(shift + X * theta, theta, statistics) + constant;
  target += delta * (log_likelihood(shift0 + X0 * theta, theta, statistics0) + constant0);
}
