// A prior on the published parameter, in place of its normal initial prior. Every row has that parameter as its
// predictor, and one piece of a cubic spline of the log density in t = asinh((parameter - centre) / scale).
// The statistics are the piece's first knot, its width and its three highest coefficients; then the centre and the
// scale; then the initial prior's mean and SD. The result leaves out the log density at t = 0.
real history_log_likelihood(vector eta, vector theta, matrix statistics) {
  int pieces = rows(statistics);
  real t = asinh((eta[1] - statistics[1, 6]) / statistics[1, 7]);
  // How far into each piece t lies, and how far 0 does. Only the pieces between them add anything, so the huge values
  // of the tails cost no precision.
  vector[pieces] run = fmin(fmax(t - statistics[:, 1], 0), statistics[:, 2]);
  vector[pieces] start = fmin(fmax(-statistics[:, 1], 0), statistics[:, 2]);
  vector[pieces] chord = statistics[:, 5] + statistics[:, 4] .* (run + start)
                         + statistics[:, 3] .* (run .* (run + start) + square(start));
  return dot_product(run - start, chord) + 0.5 * square((eta[1] - statistics[1, 8]) / statistics[1, 9]);
}
