"""The analysis behind a result's `plot`. Only the forest plot of the studies needs one."""

from .._core.errors import InputError, warn
from .._results.calibration import CalibrationRecord
from .._results.posterior import PosteriorRecord
from .._results.result import ResultRecord
from .._work.run import Run
from .description import run_description


def gather_plot(result: ResultRecord, kind: str) -> ResultRecord:
    """Return the record that this kind of plot draws.

    That is the result itself, except for the forest plot of a calibration or a fit, which draws the description of its
    prior. The prior is described only now, so that a fit does not wait for it.
    """
    if kind != "forest" or not isinstance(result, CalibrationRecord | PosteriorRecord):
        return result
    if result.model is None:
        raise InputError(
            "A loaded result has no model, which the forest plot needs. "
            "Plot describe_prior(model, prior), whose result keeps the plot when it is saved."
        )
    run = Run.checked(result.provenance["seed"], result.provenance["settings"]["engine"], None, False)
    description = run_description(result.model, result.prior, run)
    warn([text for text in description.own_warnings if text not in result.warnings])
    return description
