// When would this patient have been censored? For a censored patient we saw it. For one who had the
// event it lies later: uniform up to the study's longest follow-up, as under steady accrual.
real censoring_time_rng(real time, int event, real longest) {
  return event && longest > time ? uniform_rng(time, longest) : time;
}
