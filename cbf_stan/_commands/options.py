"""This module declares every option once, in groups from which the commands and the plans choose.

An option's name is its key in a plan and, with dashes, its flag. A help text ends with the default in brackets.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._core import parse
from .._models.glm.registry import FAMILIES

Values = dict[str, Any]
"""The options that were given, by name, each as its `Option.read` returned it."""


@dataclass(frozen=True)
class Option:
    """How one option is read and shown in the help."""

    read: Callable[[Any, str], Any]
    """Takes the given value and the name to use in messages, and returns the value parsed."""
    form: str
    """The placeholder for the value in the help, such as FILE."""
    help: str
    repeats: bool = False
    """Whether the flag may be given several times. If so, `read` gets the list of its texts."""


Options = Mapping[str, Option]

MODEL: Options = {
    "current": Option(parse.untouched, "FILE", "The current study; or 30/100 (binomial), or ESTIMATE,SE (normal)."),
    "historical": Option(
        parse.untouched,
        "FILE",
        'The historical study, likewise; or "Published(events=23, patients=107)". Repeat it for several.',
        True,
    ),
    "deltas": Option(parse.text, "shared|each", "One delta for all historical studies, or one for each. [shared]"),
    "formula": Option(parse.text, "TEXT", 'A regression, such as "relapse ~ age + treatment".'),
    "family": Option(
        parse.text, "NAME", f"With a formula: {', '.join(FAMILIES)}, survival. Without: binomial or normal."
    ),
    "table": Option(parse.untouched, "FILE", "One file of all studies; current and historical are then labels."),
    "study": Option(parse.text, "COLUMN", "The table's column of study labels."),
    "rename": Option(parse.renames, "OLD=NEW", "A column's new name, in every study that has it.", True),
    "historical_rename": Option(
        parse.by_study(parse.renames), "[N:]OLD=NEW", "The same for the history, or for its study N.", True
    ),
    "join": Option(parse.untouched, "FILE", "A subject-level file, such as ADSL, for current or table."),
    "historical_join": Option(
        parse.untouched, "FILE", "The same for the history. Repeat it to give each study its own.", True
    ),
    "recode": Option(parse.recodes, "NAME:OLD=NEW", 'A new value for an old one; or "age=age / 12".', True),
    "historical_recode": Option(
        parse.by_study(parse.recodes), "[N:]NAME:OLD=NEW", "The same for the history, or for its study N.", True
    ),
    "where": Option(parse.condition, "TEXT", """The rows to keep, such as 'PARAMCD == "OS" & AGE >= 18'."""),
    "historical_where": Option(
        parse.by_study(parse.condition), "[N:]TEXT", "A further condition for the history, or for its study N.", True
    ),
    "control": Option(parse.assignments, "NAME=VALUE", "The treatment column and its control arm.", True),
    "not_borrowed": Option(parse.texts, "NAME", "A parameter that the history must not inform.", True),
    "weights": Option(
        parse.untouched, "COLUMN|MODEL", 'The historical patients\' weights: a column, or "Propensity(age + stage)".'
    ),
    "missing": Option(parse.text, "error|drop", "What to do about rows with missing values. [error]"),
    "initial_mean": Option(parse.by_coefficient, "[NAME=]X", "The initial prior's mean. [0]", True),
    "initial_sd": Option(parse.by_coefficient, "[NAME=]X", "The initial prior's SD. [10]", True),
    "initial_cov": Option(parse.array, "MATRIX", "The initial prior's covariance, such as [[4,0],[0,4]]."),
    "baseline": Option(parse.text, "NAME", "Survival: piecewise, exponential, weibull or cure. [piecewise]"),
    "breaks": Option(parse.numbers, "T,...", "Survival: when a piecewise hazard changes. [quantiles of the events]"),
    "horizon": Option(parse.number, "T", "Survival: the time at which the arms are compared."),
    "stan": Option(parse.text, "FILE", "Your own Stan program, instead of a formula."),
    "outcome": Option(parse.texts, "NAME", "An outcome of the Stan program. Repeat it for several.", True),
    "data": Option(parse.constants, "NAME=VALUE", "A constant for the Stan program.", True),
    "treated": Option(parse.untouched, "Y/N", "The treated arm (normal: ESTIMATE,SE); a single arm if no current."),
    "treated_initial": Option(
        parse.untouched, "PRIOR", "The treated arm's initial prior: a Beta, or MEAN,SD (normal)."
    ),
    "initial": Option(parse.prior, "PRIOR", "Binomial: the initial prior on each rate. [Beta(1, 1)]"),
    "historical_patients": Option(parse.sizes, "N,...", "Normal: the historical patients, in all or by study.", True),
    "sd": Option(parse.number, "X", "Normal: one patient's SD, for a planned trial and an effective sample size."),
    "scale": Option(parse.text, "NAME", "Normal: log_odds_ratio, log_hazard_ratio or log_rate_ratio."),
}
CRITERION: Options = {
    "grid": Option(parse.grid, "PRIOR|SHAPES", 'A hypothesis, "Beta(6, 1)"; or shapes to pair, 0.5,2,6.', True),
    "null": Option(parse.prior, "PRIOR", "What each hypothesis is set against. [Beta(1, 1)]"),
    "hpdi": Option(parse.number, "MASS", "The mass of the replicates' interval. [0.75]"),
    "replicates": Option(parse.integer, "N", "Effective replicates for each hypothesis."),
}
CALIBRATION: Options = {
    **CRITERION,
    "method": Option(parse.text, "auto|bridge", "bridge is the slow audit route. [auto]"),
}
SAMPLING: Options = {
    "chains": Option(parse.integer, "N", "Stan's chains. [4]"),
    "draws": Option(parse.integer, "N", "Draws kept in each chain. [2000]"),
    "warmup": Option(parse.integer, "N", "Draws discarded in each chain. [500]"),
}
CONCLUSION: Options = {
    "effect": Option(parse.text, "NAME", "A parameter, or a contrast such as risk_difference. [the treatment's]"),
    "below": Option(parse.number, "X", "Ask for the probability that the effect is below this."),
    "above": Option(parse.number, "X", "Ask for the probability that the effect is above this."),
    "level": Option(parse.number, "P", "The probability that a conclusion needs. [0.975]"),
}
RUN: Options = {
    "seed": Option(parse.integer, "N", "Without one, a seed is drawn and recorded."),
    "engine": Option(parse.text, "stanli|cmdstan", "What runs Stan. [stanli]"),
}
_PRIORS = (
    '"Beta(6, 0.5)", "Fixed(0.5)", "0.5 Beta(1, 6) + 0.5 Beta(6, 1)", EmpiricalBayes, "MAP(0.8)", RobustMAP, '
    '"SAM(0.1)", "ControlPrior(beta=[(0.6, 4, 16), (0.4, 1, 1)])"'
)
PRIOR: Options = {"prior": Option(parse.prior, "PRIOR", f"Such as {_PRIORS} or Commensurate.")}
PRIORS: Options = {"prior": Option(parse.priors, "PRIOR", f"Repeat it for each prior: CBF, {_PRIORS}.", True)}
TIPPING: Options = {
    "over": Option(parse.text, "delta|weight|bias", "What varies: delta, a mixture's weight, or a bias. [delta]"),
    "prior": Option(parse.prior, "PRIOR", 'The mixture, such as "MAP()"; or the prior to hold over a bias. [CBF]'),
}
DIFFERENCE: Options = {"difference": Option(parse.number, "X", "Adds the SAM prior with this difference.")}
DESIGN: Options = {
    "size": Option(parse.integer, "N", "The patients planned, instead of current."),
    "treated_size": Option(parse.integer, "N", "Binomial, normal: the treated patients planned."),
    "allocation": Option(parse.allocation, "TEXT", "Each arm with its ratio, such as treatment=0:1,1:2."),
    "covariates": Option(parse.text, "FILE", "The patients expected. [resampled from the history]"),
    "accrual": Option(parse.number, "T", "Survival: the time over which patients enter. [0]"),
    "follow_up": Option(parse.number, "T", "Survival: from the end of accrual to the analysis."),
    "dropout": Option(parse.number, "RATE", "Survival: the hazard of being lost, per unit of time. [0]"),
    "events": Option(parse.integer, "N", "Survival: the events at which the trial stops."),
}
SCENARIOS: Options = {
    "truth": Option(parse.truths, "NAME=X,...", "True values. Repeat it for each setting. [the history's]", True),
    "drift": Option(parse.drift, "[NAME=]X,...", "Amounts added to the true theta, Intercept or NAME. [0]"),
    "trials": Option(parse.integer, "N", "Simulated trials in each scenario. [1000]"),
}
THRESHOLD: Options = {
    "alpha": Option(parse.number, "P", "Also find the level that holds the type I error at this."),
    "drift_range": Option(parse.numbers, "LOW,HIGH", "The drift over which it must hold. [all that was run]"),
}
AIMS: Options = {
    "truth": Option(
        parse.texts, "NAME=X,...|FILE", "The effect to detect. Repeat it, or name a file, for draws.", True
    ),
    "alpha": Option(parse.number, "P", "The one-sided type I error to hold. [0.025]"),
    "drift_range": Option(parse.drift, "[NAME=]LOW,HIGH", "The drift over which it must hold. [none]"),
    "power": Option(parse.number, "P", "Find the smallest size that has this power."),
    "level": Option(parse.number, "P", "Use this level for every prior. [the lowest that holds alpha]"),
    "trials": Option(parse.integer, "N", "Simulated trials that check each level. [2000]"),
}
JOBS: Options = {"jobs": Option(parse.integer, "N", "Workers. Results do not depend on it. [all cores]")}
SCHEDULER: Options = {"scheduler": Option(parse.text, "ADDRESS", "A Dask scheduler to do the work on.")}


def only(values: Values, *groups: Options) -> Values:
    """Return those of `values` that belong to these groups of options, as keyword arguments."""
    return {name: values[name] for group in groups for name in group if name in values}
