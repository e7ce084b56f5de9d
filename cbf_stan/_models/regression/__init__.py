"""What all regressions share: the problem, its density, contrasts, scenarios and the priors that have no δ."""
