// log Phi(x). Below -35, where erfc() would underflow, it follows its asymptote.
vector log_Phi(vector x) {
  vector[rows(x)] far = fmin(x, -35);
  return log(0.5 * erfc(-fmax(x, -35) / sqrt2())) - 0.5 * (square(far) - 1225) - log(far / -35);
}

real glm_kernel(vector eta, vector theta, vector y, vector count, real spread) {
  return dot_product(y, log_Phi(eta)) + dot_product(count - y, log_Phi(-eta));
}
