// A piecewise constant hazard. A row is one pattern of covariates in one interval of time.
real piecewise_kernel(vector eta, vector events, vector time_at_risk) {
  // The cap keeps exp() finite where a tiny delta lets the coefficients roam over the initial prior.
  return dot_product(events, eta) - dot_product(time_at_risk, exp(fmin(eta, 660)));
}

real log_likelihood(vector eta, vector theta, matrix statistics) {
  return piecewise_kernel(eta, statistics[:, 1], statistics[:, 2]);
}
