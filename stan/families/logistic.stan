// Each family defines this one function: the log likelihood, less terms that hold no parameter.
// A row stands for `count` patients or trials with the same covariates, whose outcomes sum to `y`.
// `theta` and `spread` serve families with a variance.
real glm_kernel(vector eta, vector theta, vector y, vector count, real spread) {
  // log1p_exp(eta) is (eta + |eta|) / 2 + log(1 + exp(-|eta|)), which cannot overflow and is quicker to differentiate.
  vector[rows(eta)] magnitude = abs(eta);
  return dot_product(y - count / 2, eta) - dot_product(count / 2, magnitude)
         - dot_product(count, log(1 + exp(-magnitude)));
}
