// The initial prior and a published control arm are about the level: the link of the control arm's mean outcome,
// averaged over the current patients. The current study needs the intercept.
// theta[place] is near the level. It gives the intercept by a map whose derivative is `stretch`, and the intercept
// gives the level exactly, so the density gains both Jacobians.
vector[P] informed = theta;
vector[P] coefficients = theta;
{
  vector[NC] rest = control_shift + control_X * theta;
  real guess = guess_base + dot_product(guess_slope, theta);
  real intercept = guess + stretch * (theta[place] - control_level(rest + guess, log_share));
  real level = control_level(rest + intercept, log_share);
  informed[place] = level;
  coefficients[place] = intercept;
  target += log(stretch) + log_level_slope(rest + intercept, log_share, level);
}
