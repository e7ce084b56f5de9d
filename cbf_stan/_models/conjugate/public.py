"""The public classes for counts and for estimates, `Binomial` and `Normal`."""

from collections.abc import Sequence

from ..._core.priors import UNIFORM, Beta
from ..._data import Planned
from ..front import PublicModel
from .binomial import BinomialModel
from .normal import NormalModel


class Binomial(PublicModel):
    """A response rate θ, from counts. Everything about it is computed exactly.

    Parameters
    ----------
    current : (int, int), Planned or None
        Events and trials; in a two-arm trial, of the control arm. None means a single-arm trial: its patients are
        `treated`, and its controls are all historical, under a prior that is fixed in advance.
    historical : (int, int), or a list of them, optional
        Events and trials of each historical study. Leave it out where a `ControlPrior` stands in for the history.
    treated : (int, int) or Planned, optional
        The treated arm, which borrows nothing. It adds `theta_treated`, `risk_difference`
        (treated minus control), `odds_ratio` and `log_odds_ratio` to the posterior, and gives it contrasts.
    initial : Beta
        The initial prior on each rate.
    treated_initial : Beta, optional
        A different initial prior for the treated rate.
    deltas : {"shared", "each"}
        Whether several historical studies share one δ, or each has its own, for up to 20 studies.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> print(cbf.calibrate(Binomial(current=(22, 100), historical=(20, 100))).prior)
    Beta(6, 0.5)
    """

    def __init__(
        self,
        current: tuple[int, int] | Planned | None,
        historical: tuple[int, int] | Sequence[tuple[int, int]] | None = None,
        *,
        treated: tuple[int, int] | Planned | None = None,
        initial: Beta = UNIFORM,
        treated_initial: Beta | None = None,
        deltas: str = "shared",
    ) -> None:
        arm = {"treated": treated, "treated_initial": treated_initial}
        super().__init__(BinomialModel, current=current, historical=historical, initial=initial, deltas=deltas, **arm)


class Normal(PublicModel):
    """An effect θ, from estimates with known standard errors, under a flat initial prior.

    Parameters
    ----------
    current : (float, float), Planned or None
        The estimate and its standard error; in a two-arm trial, of the control mean. None means a single-arm trial:
        its patients are `treated`, and its controls are all historical, under a prior that is fixed in advance.
    historical : (float, float), or a list of them, optional
        The estimate and its standard error in each historical study. Leave it out where a `ControlPrior` stands in for
        the history.
    historical_patients : int or list of int, optional
        The historical patients, in all or by study. They are needed only to count the patients borrowed.
    treated : (float, float) or Planned, optional
        The treated arm, which borrows nothing. It adds `theta_treated` and `mean_difference` (treated minus control).
    treated_initial : (float, float), optional
        The mean and SD of a normal prior on the treated mean. The default is flat.
    sd : float, optional
        One patient's SD. A planned arm needs it. It also counts patients, where `historical_patients` is not given.
    scale : {"log_odds_ratio", "log_hazard_ratio", "log_rate_ratio"}, optional
        Says that every estimate is this logarithm, with the standard error of the logarithm. Results then use that
        name, and give the ratio too, as `odds_ratio`, `hazard_ratio` or `rate_ratio`. "theta" stays a second name.
    deltas : {"shared", "each"}
        Whether several historical studies share one δ, or each has its own, for up to 20 studies.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> posterior = cbf.fit(Normal(current=(0.09, 0.052), historical=(0.205, 0.051)), cbf.Beta(1, 1))
    >>> print(round(posterior.summary().loc["delta", "mean"], 2))
    0.49
    >>> children = Normal(current=(-0.395, 0.703), historical=(-0.694, 0.13), scale="log_rate_ratio")
    >>> print(round(cbf.fit(children, cbf.Fixed(0)).summary().loc["rate_ratio", "median"], 2))
    0.67
    """

    def __init__(
        self,
        current: tuple[float, float] | Planned | None,
        historical: tuple[float, float] | Sequence[tuple[float, float]] | None = None,
        *,
        historical_patients: int | Sequence[int] | None = None,
        treated: tuple[float, float] | Planned | None = None,
        treated_initial: tuple[float, float] | None = None,
        sd: float | None = None,
        scale: str | None = None,
        deltas: str = "shared",
    ) -> None:
        arm = {"treated": treated, "treated_initial": treated_initial}
        history = {"historical": historical, "historical_patients": historical_patients, "deltas": deltas}
        super().__init__(NormalModel, current=current, sd=sd, scale=scale, **history, **arm)
