// With a published control arm, this file takes the place of parts/studies.stan.
#include ../parts/studies.stan

// The current patients as controls. The intercept is parameter `place`, and its column here is 0.
int<lower=1, upper=P> place;
int<lower=1> NC;
matrix[NC, P] control_X;
vector[NC] control_shift;
vector[NC] log_share;

// Near the posterior's mode, the intercept that keeps the level as it is there, and the intercept's step for a step of
// 1 in the level. They change the sampler's coordinates, not the model.
real guess_base;
vector[P] guess_slope;  // 0 at `place`
real<lower=0> stretch;
