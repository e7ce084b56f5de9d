"""Mathematics on plain arrays. Nothing here imports pandas or Stan, or reads or writes a file.

Docstrings give shapes in parentheses. R counts data sets, p parameters, S draws, H hypotheses (priors on δ) and K
historical studies. C(δ) is the normalizing constant of the power prior, and Z(δ) is the same integral with the current
data's likelihood included, so that the evidence at δ is Z(δ) / C(δ).
"""
