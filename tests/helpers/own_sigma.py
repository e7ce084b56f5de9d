"""A linear model whose history has its own SD, by quadrature over the two SDs. It shares no code with cbf_stan."""

import numpy as np
import pandas as pd
from scipy import special, stats

PRIOR = {"initial_mean": {"Intercept": 0, "log_sigma": 0.5}, "initial_sd": {"Intercept": 10, "treated": 10}}
_LOGITS = np.arange(-24, 14, 0.5)


def study(seed, size, mean, sd, effect=0.5, arms=2):
    """Return simulated outcomes whose control mean, effect and residual SD are exactly these."""
    treated, noise = np.arange(size) % arms, np.random.default_rng(seed).standard_normal(size)
    noise -= pd.Series(noise).groupby(treated).transform("mean").to_numpy()
    return pd.DataFrame({"y": mean + effect * treated + sd * noise / noise.std(), "treated": treated})


class OwnSigma:
    """The model y ~ treated under `PRIOR`. Given both SDs, the coefficients integrate out in closed form."""

    def __init__(self, current, *histories, points=121):
        self.current, self.histories = current, histories
        self.log_sigma = np.log(current.y.std()) + np.linspace(-1, 2.5, points)
        self.log_past = np.linspace(-7, 8, 5 * points)

    @staticmethod
    def _terms(frames, weights, log_sigma):
        """Return c, h and H at each SD, where the weighted log likelihood times that SD's prior is c + h'b - b'Hb/2."""
        rows = pd.concat(frames)
        weight, x = np.repeat(weights, [len(frame) for frame in frames]), np.c_[np.ones(len(rows)), rows.treated]
        y, precision = rows.y.to_numpy(), np.exp(-2 * log_sigma)
        c = -weight.sum() * (log_sigma + np.log(2 * np.pi) / 2) - precision * (weight @ y**2) / 2
        c += stats.norm.logpdf(log_sigma, 0.5, 1.5) + np.log(log_sigma[1] - log_sigma[0])
        return c, np.multiply.outer((weight * y) @ x, precision), np.multiply.outer(x.T * weight @ x, precision)

    @staticmethod
    def _integrated(c, h, information):
        """Return the log integral over the coefficients, and their means and variances."""
        first, cross, second = information[0, 0] + 0.01, information[0, 1], information[1, 1] + 0.01
        determinant = first * second - cross**2
        mean = np.array([second * h[0] - cross * h[1], first * h[1] - cross * h[0]]) / determinant
        value = c + (mean * h).sum(axis=0) / 2 - np.log(determinant * 1e4) / 2
        return value, mean, np.array([second, first]) / determinant

    def log_c(self, *deltas):
        return special.logsumexp(self._integrated(*self._terms(self.histories, deltas, self.log_past))[0])

    def at(self, *deltas):
        """Return log m(y|δ), and the first two moments (2, 3) of the intercept, the effect and the current SD."""
        own, past = self._terms([self.current], [1], self.log_sigma), self._terms(self.histories, deltas, self.log_past)
        both = (first[..., None] + second[..., None, :] for first, second in zip(own, past, strict=True))
        value, mean, variance = self._integrated(*both)
        sigma, weight = np.exp(self.log_sigma)[None, :, None] + 0 * value, special.softmax(value)
        moments = np.array([np.vstack([mean, sigma]), np.vstack([mean**2 + variance, sigma**2])])
        return special.logsumexp(value) - self.log_c(*deltas), (moments * weight).sum(axis=(2, 3))

    def curve(self):
        """Return what `at` does on a grid of one δ, for `under`."""
        return tuple(map(np.array, zip(*(self.at(delta) for delta in special.expit(_LOGITS)), strict=True)))

    @staticmethod
    def under(curve, a, b):
        """Return what `at` does under a Beta prior. The grid's ends take the prior's mass beyond them."""
        mass = np.exp(a * special.log_expit(_LOGITS) + b * special.log_expit(-_LOGITS) - special.betaln(a, b)) * 0.5
        mass[[0, -1]] /= 1 - np.exp(-0.5 * np.array([a, b]))
        logs = np.log(mass) + curve[0]
        return special.logsumexp(logs), np.tensordot(special.softmax(logs), curve[1], 1)
