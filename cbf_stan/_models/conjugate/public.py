"""Counts and estimates as users see them."""

from collections.abc import Sequence

from ..._core.priors import UNIFORM, Beta
from ..._data import Planned
from ..model import PublicModel
from .binomial import BinomialModel
from .normal import NormalModel


class Binomial(PublicModel):
    """A response rate θ, from counts. Everything about it is computed exactly.

    Parameters
    ----------
    current : (int, int) or Planned
        Events and trials; in a two-arm trial, of the control arm.
    historical : (int, int), or a list of them
        Several studies share one δ.
    treated : (int, int) or Planned, optional
        The treated arm, which borrows nothing. It adds `theta_treated`, `risk_difference`
        (treated minus control), `odds_ratio` and `log_odds_ratio` to the posterior, and gives it contrasts.
    initial : Beta
        The initial prior on each rate.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> print(cbf.calibrate(Binomial(current=(22, 100), historical=(20, 100))).prior)
    Beta(6, 0.5)
    """

    def __init__(
        self,
        current: tuple[int, int] | Planned,
        historical: tuple[int, int] | Sequence[tuple[int, int]],
        *,
        treated: tuple[int, int] | Planned | None = None,
        initial: Beta = UNIFORM,
    ) -> None:
        super().__init__(BinomialModel(current, historical, treated=treated, initial=initial))


class Normal(PublicModel):
    """An effect θ, from estimates with known standard errors, under a flat initial prior.

    Parameters
    ----------
    current : (float, float)
        The estimate and its standard error.
    historical : (float, float), or a list of them
        Several studies share one δ.
    historical_patients : int, optional
        Needed only to report how many patients were borrowed.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> posterior = cbf.fit(Normal(current=(0.09, 0.052), historical=(0.205, 0.051)), cbf.Beta(1, 1))
    >>> print(round(posterior.summary().loc["delta", "mean"], 2))
    0.49
    """

    def __init__(
        self,
        current: tuple[float, float],
        historical: tuple[float, float] | Sequence[tuple[float, float]],
        *,
        historical_patients: int | None = None,
    ) -> None:
        super().__init__(NormalModel(current, historical, historical_patients=historical_patients))
