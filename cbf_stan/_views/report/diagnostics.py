"""The numbers by which each computation in a report was judged."""

from collections.abc import Callable
from typing import Any

from ..._evidence.stan import LARGEST_R_HAT, SMALLEST_ESS
from ..._results.result import Result
from ..._results.text import Table, number
from .blocks import Part, Styled
from .content import Material


def _self_check(check: dict[str, Any]) -> str:
    return f"{'passed' if check['passed'] else 'FAILED'}, {number(abs(check['gap']))} ({number(check['se'])})"


_COLUMNS: dict[str, tuple[str, Callable[[Any], str], str]] = {
    "r_hat": ("Largest R-hat", number, f"R-hat should be at most {LARGEST_R_HAT}."),
    "ess": ("Smallest ESS", "{:,.0f}".format, f"Stan's effective sample size (ESS) should be at least {SMALLEST_ESS}."),
    "divergences": ("Divergences", str, "There should be no divergences."),
    "importance_ess": ("Curve ESS", "{:,.0f}".format, "Curve ESS is that of the draws behind the evidence curve."),
    "spline_error": ("Spline error", "{:.2g}".format, "The spline is that of the prior's log normalizing constant."),
    "self_check": (
        "Self-check, gap (SE)",
        _self_check,
        "The self-check computes one log marginal likelihood by two independent routes.",
    ),
    "stan_fits": ("Stan fits", "{:,}".format, ""),
}


def _computations(material: Material) -> dict[str, Result]:
    found: dict[str, Result] = {"Calibration": material.calibration} if material.calibration else {}
    if material.comparison:
        return found | {f"Fit: {label}": fit for label, fit in material.comparison._posteriors.items()}
    return found | ({"Fit": material.posterior} if material.posterior else {})


def _table(material: Material) -> list[Part]:
    found = {name: each._findings.diagnostics for name, each in _computations(material).items()}
    columns = {key: column for key, column in _COLUMNS.items() if any(key in each for each in found.values())}
    if not columns:
        return []
    rows = [
        (name, *(write(each[key]) if key in each else "-" for key, (_, write, _) in columns.items()))
        for name, each in found.items()
    ]
    headers, _, notes = zip(*columns.values(), strict=True)
    return [Table(("", *headers), rows), Styled("note", " ".join(notes).strip())]


def diagnostics(material: Material) -> list[Part]:
    count, calibration, posterior = len(material.warnings), material.calibration, material.posterior
    parts: list[Part] = [f"Warnings: {count}, at the top of this page." if count else "No check drew a warning."]
    if material.result._about.settings["model"] in ("Binomial", "Normal"):
        parts.append("This model needs no MCMC: its results come from closed forms, sums and quadrature.")
    elif material.simulation:
        found = material.simulation.diagnostics
        parts.append(f"Analyses that failed: {found['failed']:,}. That drew a warning: {found['flagged']:,}.")
    if calibration and not calibration._exact:
        error = calibration.diagnostics["replicate_error"]
        parts.append(f"{calibration._computation_sentence()} A replicated log BF has a typical error of {error:.2g}.")
    if posterior and (checks := posterior._checks_sentences()):
        parts.append(checks)
    return parts + _table(material)
