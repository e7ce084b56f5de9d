int<lower=1> P;  // the parameters: the coefficients, the history's own copies of any, then any auxiliary ones
int<lower=1> C;  // the family's sufficient statistics for each row, which its file in families/ names

// The current study. Its log likelihood is the family's log_likelihood() plus `constant`.
int<lower=1> N;
matrix[N, P] X;
vector[N] shift;  // the formula's offset
matrix[N, C] statistics;
real constant;

// The history. Its statistics are those that its file in histories/ names.
int<lower=1> C0;
int<lower=1> N0;
matrix[N0, P] X0;
vector[N0] shift0;
matrix[N0, C0] statistics0;
real constant0;
// theta[places0] ends with the history's auxiliary parameters, as theta does with the current study's. They differ where
// one is not borrowed.
array[P] int<lower=1, upper=P> places0;

// The initial prior, a multivariate normal, by the Cholesky factor of its covariance.
vector[P] prior_mean;
matrix[P, P] prior_root;
