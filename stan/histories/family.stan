// Every file in histories/ defines this function, which is to the history what log_likelihood() is to the current study.
// Here the history has the model's own family: it is patients' rows, or a published count of yes/no outcomes.
real history_log_likelihood(vector eta, vector theta, matrix statistics) {
  return log_likelihood(eta, theta, statistics);
}
