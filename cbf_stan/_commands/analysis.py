"""This module runs the main analysis: it selects the prior on δ, unless one is given, and fits under it.

The commands `calibrate` and `fit` and every analysis of a batch go through `Analysis`.
"""

from dataclasses import dataclass, replace

from .._analyses.calibration import run_calibration
from .._analyses.comparison import check_comparators
from .._analyses.conclusion import conclusion_warnings
from .._analyses.fitting import run_fit
from .._core import checks
from .._core.diagnostics import Diagnostics
from .._core.priors import CBF, UNIFORM, Prior, as_typed, discretize
from .._core.rule import LEVEL, Rule, check_effect, check_side, default_effect_warnings
from .._evidence.settings import CalibrationSettings
from .._evidence.stan import Sampling
from .._models.model import Model
from .._results.result import ResultRecord
from .._work.run import Run
from .options import CALIBRATION, CONCLUSION, SAMPLING, Values, only
from .output import Output, probability_part


def calibration_options(values: Values) -> Values:
    """Return the calibration's options among `values`. A grid leaves out the null, as the default one does."""
    options = only(values, CALIBRATION)
    if "grid" in options:
        options["grid"] = [prior for prior in options["grid"] if prior != options.get("null", UNIFORM)]
    return options


def check_conclusion(values: Values) -> None:
    """Refuse a level or a threshold that is wrong whatever the model."""
    if "level" in values:
        checks.fraction(values["level"], "level")
    if values.keys() & {"below", "above"}:
        check_side(values.get("below"), values.get("above"))


def asked_rule(model: Model, values: Values) -> Rule | None:
    """Return the rule whose probability the options ask for, or None if they give neither `below` nor `above`."""
    check_conclusion(values)
    concluding = bool(values.keys() & {"below", "above"})
    effect = check_effect(model.info, values.get("effect"), model.effects, concluding)
    if not concluding:
        return None
    return Rule(effect, *check_side(values.get("below"), values.get("above")), values.get("level", LEVEL))


@dataclass(frozen=True)
class Analysis:
    """The checked settings of one analysis, which can be run on any model."""

    calibration_settings: CalibrationSettings
    prior: Prior | None
    """The prior to fit under, or None to have CBF select one."""
    sampling: Sampling
    conclusion: Values
    """Those of the options `effect`, `below`, `above` and `level` that were given."""

    @classmethod
    def checked(cls, values: Values) -> "Analysis":
        """Return the analysis that these options ask for, or raise InputError. No data are needed."""
        prior = values.get("prior")
        calibration_settings = CalibrationSettings.checked(**calibration_options(values))
        discretize(calibration_settings.priors, 1)
        check_conclusion(values)
        sampling = Sampling.checked(**(Sampling().settings() | only(values, SAMPLING)))
        return cls(calibration_settings, None if isinstance(prior, str) else prior, sampling, only(values, CONCLUSION))

    @property
    def command(self) -> str:
        """The name of the command that does this analysis."""
        return "calibrate" if self.prior is None else "fit"

    @property
    def uses_bridge(self) -> bool:
        """Whether a prior is selected by bridge sampling, which is slow enough for a checkpoint and every worker."""
        return self.prior is None and self.calibration_settings.method == "bridge"

    def settings(self) -> Values:
        """Return the settings that the result depends on, as plain values."""
        chosen = self.calibration_settings.settings() if self.prior is None else {"prior": as_typed(self.prior)}
        return chosen | self.sampling.settings() | self.conclusion

    def check(self, model: Model) -> None:
        """Refuse, before any long work, an effect or a prior that does not suit this model."""
        asked_rule(model, self.conclusion)
        if self.prior is None:
            model.require_history(CBF)
        else:
            model.require(self.prior)
            check_comparators(model, {"": self.prior})

    def run(self, model: Model, run: Run) -> Output:
        """Return the calibration if there is one, the posterior, and any probability that was asked for."""
        results: list[ResultRecord] = []
        prior, calibration = self.prior, None
        if prior is None:
            results.append(calibration := run_calibration(model, self.calibration_settings, run))
            prior = calibration.prior
        posterior = run_fit(model, prior, self.sampling, run)
        rule = asked_rule(model, self.conclusion)
        conclusion_diagnostics = Diagnostics(
            warnings=default_effect_warnings(model.info, self.conclusion.get("effect"), rule is not None)
        )
        if rule:
            conclusion_diagnostics += Diagnostics(warnings=conclusion_warnings(posterior, rule, calibration, run))
        output = Output(
            self.command, (*results, replace(posterior, diagnostics=posterior.diagnostics + conclusion_diagnostics))
        )
        return output.plus(*probability_part(posterior, rule)) if rule else output
