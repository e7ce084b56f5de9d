// The unit of time: a logistic normalized power prior as one would first write it, with no whitening.
data {
  int N;
  int N0;
  int P;
  matrix[N, P] X;
  matrix[N0, P] X0;
  array[N] int y;
  array[N0] int y0;
  int K;
  vector[K] log_knot;
  vector[K - 1] slope;
  real first;
}
parameters {
  vector[P] beta;
  real<lower=0, upper=1> delta;
}
model {
  vector[K - 1] run = fmin(fmax(log(delta) - log_knot[1:(K - 1)], 0), log_knot[2:K] - log_knot[1:(K - 1)]);
  target += normal_lpdf(beta | 0, 10);
  target += delta * bernoulli_logit_lpmf(y0 | X0 * beta) - first - dot_product(slope, run);
  target += bernoulli_logit_lpmf(y | X * beta);
}
