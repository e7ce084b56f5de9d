// A row is one pattern of covariates in one interval, with its events and, as `count`, its time at risk.
// The cap keeps exp() finite where a tiny delta lets the coefficients roam over the initial prior.
real glm_kernel(vector eta, vector theta, vector y, vector count, real spread) {
  return dot_product(y, eta) - dot_product(count, exp(fmin(eta, 660)));
}
