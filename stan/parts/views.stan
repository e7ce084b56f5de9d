// The parameters as the initial prior and the history take them, and as the current study does. They differ only for a
// published control arm, where control_level/views.stan takes the place of this file.
vector[P] informed = theta;
vector[P] coefficients = theta;
