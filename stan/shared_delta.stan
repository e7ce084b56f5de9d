// A regression under the normalized power prior, with a Beta(a, b) prior on the weight delta.
// The density integrates to the marginal likelihood of the current data.
// Every term uses `target +=`, since `~` would drop constants that the marginal likelihood needs.
functions {
#include families/logistic.stan
#include histories/family.stan
#include links/none.stan

  // A cubic spline in asinh(log(delta) / 2), held constant below its first knot.
  real spline(real log_delta, vector knot, vector c3, vector c2, vector c1, vector c0) {
    int pieces = rows(c0);
    // How far into each piece the point lies: all of every piece below it, and none of those above.
    // Distances to the knots give that at less cost than fmin and fmax.
    vector[pieces + 1] away = abs(asinh(log_delta / 2) - knot);
    vector[pieces] run = 0.5 * (away[1:pieces] - away[2:(pieces + 1)] + (knot[2:(pieces + 1)] - knot[1:pieces]));
    return c0[1] + dot_product(run, c1 + run .* (c2 + run .* c3));
  }
}
data {
#include parts/studies.stan
  real<lower=0> a;
  real<lower=0> b;

  // log C(delta) = spline(log(delta)) + slope * delta
  int<lower=2> K;
  vector[K] knot;
  vector[K - 1] c3;
  vector[K - 1] c2;
  vector[K - 1] c1;
  vector[K - 1] c0;
  real slope;

  // Whitening that follows delta: along column j of `basis`, the precision is 1 + delta * gain[j].
  vector[P] centre;  // the mode at delta = reference
  matrix[P, P] basis;
  real log_det;  // of basis
  vector<lower=0>[P] gain;
  vector[P] pull;
  real reference;
  real logit_centre;
  real<lower=0> logit_scale;
}
transformed data {
#include parts/prior.stan
  // Were delta's posterior a Beta, its logit would have a skewness near logit_scale * (2 * reference - 1). The map from
  // w to the logit leans the same way, which leaves w nearer normal. Its slope is 1 - lean far left, 1 + lean far right.
  real lean = 0.7 * tanh(logit_scale * (2 * reference - 1) / 1.5);
}
parameters {
  vector[P] z;
  real w;
}
transformed parameters {
  vector[P] theta;
  real logit_delta = logit_centre + logit_scale * (w + lean * (sqrt(1 + square(w)) - 1));
  {
    vector[P] precision = 1 + inv_logit(logit_delta) * gain;
    theta = centre + basis * ((inv_logit(logit_delta) - reference) * pull ./ precision + z ./ sqrt(precision));
  }
}
model {
#include parts/views.stan
  real delta = inv_logit(logit_delta);
  real log_delta = log_inv_logit(logit_delta);

  // Jacobians of the whitening, then the Beta density times the Jacobian of the logit.
  target += log_det - 0.5 * sum(log1p(delta * gain)) + log(logit_scale * (1 + lean * w / sqrt(1 + square(w))));
  target += a * log_delta + b * log1m_inv_logit(logit_delta) - lbeta(a, b);

  target += prior_height - 0.5 * dot_self(prior_whitener * (informed - prior_mean));
  target += delta * (history_log_likelihood(shift0 + X0 * informed, informed[places0], statistics0)
                     + constant0 - slope);
  target += -spline(log_delta, knot, c3, c2, c1, c0);
  target += log_likelihood(shift + X * coefficients, coefficients, statistics) + constant;
}
