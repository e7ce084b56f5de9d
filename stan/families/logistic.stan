// Logistic regression. A row stands for `trials` patients with the same covariates, of whom `events` had the event.
real logistic_kernel(vector eta, vector events, vector trials) {
  // log1p_exp(eta) is (eta + |eta|) / 2 + log(1 + exp(-|eta|)), which cannot overflow and is quicker to differentiate.
  vector[rows(eta)] magnitude = abs(eta);
  return dot_product(events - trials / 2, eta) - dot_product(trials / 2, magnitude)
         - dot_product(trials, log(1 + exp(-magnitude)));
}

// Every family's file defines this function, which is all that the programs call. It returns the log likelihood less
// the terms that hold no parameter. `eta` has the rows' linear predictors, and `theta` ends with any auxiliary
// parameters. `statistics` has a column for each of the family's sufficient statistics, which hold the rows' weights.
// A row whose statistics are all 0 adds nothing.
real log_likelihood(vector eta, vector theta, matrix statistics) {
  return logistic_kernel(eta, statistics[:, 1], statistics[:, 2]);
}
