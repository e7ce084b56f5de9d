// Each family defines this one function: the log likelihood, less terms that hold no parameter.
// A row stands for `count` patients or trials with the same covariates, whose outcomes sum to `y`.
// `theta` and `spread` serve families with a variance.
real glm_kernel(vector eta, vector theta, vector y, vector count, real spread) {
  return dot_product(y, eta) - dot_product(count, log1p_exp(eta));
}
