"""Evidence curves and replicated Bayes factors, for any model that can be sampled.

The evidence at a weight δ is m(y|δ) = Z(δ) / C(δ). Z(δ) is the integral over θ of the initial prior, the current
likelihood and the historical likelihood to the power δ. C(δ) is the same without the current likelihood.

In the shapes of arrays, H counts hypotheses, R data sets or replicates, S draws, and p parameters.
"""
