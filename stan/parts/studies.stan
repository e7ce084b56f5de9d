int<lower=1> P;  // parameters

// The current study. Its log likelihood is glm_kernel() plus `constant`.
int<lower=1> N;
matrix[N, P] X;
vector[N] shift;  // the formula's offset
vector[N] y;
vector[N] count;
real spread;
real constant;

// The historical study.
int<lower=1> N0;
matrix[N0, P] X0;
vector[N0] shift0;
vector[N0] y0;
vector[N0] count0;
real spread0;
real constant0;

// The initial prior, a multivariate normal, by the Cholesky factor of its covariance.
vector[P] prior_mean;
matrix[P, P] prior_root;
