// A GLM under a power prior with a fixed weight.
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
parameters {
  vector[P] z;
}
transformed parameters {
  vector[P] theta = centre + basis * z;
}
model {
  target += log_det;
  target += multi_normal_cholesky_lpdf(theta | prior_mean, prior_root);
  target += glm_kernel(shift + X * theta, theta, y, count, spread) + constant;
  target += delta * (glm_kernel(shift0 + X0 * theta, theta, y0, count0, spread0) + constant0);
}
