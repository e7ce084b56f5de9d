// Each study has its own parameters: `gap` is current minus historical, and `level` places the pair.
vector<lower=0>[P] unit;  // the scale of the outcome, for the priors on the gap

// A normal approximation to the likelihoods. It changes the sampler's coordinates, not the model.
matrix[P, P] gap_precision;
vector[P] gap_pull;
vector[P] level_centre;
matrix[P, P] level_slope;
matrix[P, P] level_basis;
real log_det;  // of level_basis
