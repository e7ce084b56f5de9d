// log P(event) is eta itself below -30, and 0 above 5, to double precision.
real glm_kernel(vector eta, vector theta, vector y, vector count, real spread) {
  vector[rows(eta)] raised = fmax(eta, -30);
  return dot_product(y, log1m_exp(-exp(fmin(raised, 5))) + eta - raised)
         - dot_product(count - y, exp(fmin(eta, 660)));
}
