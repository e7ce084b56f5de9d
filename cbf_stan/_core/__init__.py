"""What every layer shares: errors, checks, limits, estimates, priors and the success rule."""
