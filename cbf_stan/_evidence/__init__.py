"""Evidence curves and replicated Bayes factors, for any model that can be sampled."""
