"""Checks that a user's Stan program keeps the contract of docs/custom-models.md, before any long work."""

import re
from collections.abc import Sequence

import numpy as np

from .. import _limits
from .._engines import Program
from .._errors import InputError, suggest
from .._math.arrays import Array
from .._run import Run
from .custom_problem import CustomProblem, Stacked

_EXAMPLE = "for (n in 1:N) target += weight[n] * normal_lpdf(y[n] | mu, sigma);"


def check_source(program: Program, outcomes: Sequence[str]) -> None:
    data, generated = program.declarations("data"), program.declarations("generated quantities")
    if "N" not in data or (data["N"].base, data["N"].dimensions) != ("int", 0):
        raise InputError(f"{program.name}.stan needs `int N;`, the number of rows, in its data block.")
    if "weight" not in data or (data["weight"].base, data["weight"].sizes) != ("real", ("N",)):
        raise InputError(
            f"{program.name}.stan needs `vector[N] weight;` in its data block, and each row's log likelihood "
            f"multiplied by its weight, as in `{_EXAMPLE}`"
        )
    for name in outcomes:
        if name not in data or name in ("N", "weight"):
            choices = [each for each in data if each not in ("N", "weight")]
            raise InputError(
                f"The outcome {name!r} is not in the data block of {program.name}.stan. {suggest(name, choices)}"
            )
        if data[name].sizes != ("N",):
            raise InputError(f"The outcome {name!r} must be declared with one value a row, as vector[N] or array[N].")
        if f"{name}_rep" not in generated or generated[f"{name}_rep"].sizes != ("N",):
            raise InputError(
                f"{program.name}.stan must draw `{name}_rep`, of size N, in its generated quantities: "
                f"a new {name} for each row, from the model's _rng function."
            )
    parameters = {**program.declarations("parameters"), **program.declarations("transformed parameters")}
    for statement in program.through("model").code.split(";"):
        for term in _terms(statement):
            variates = set(re.findall(r"_lu?pdf\s*\(\s*(?:to_vector\s*\(\s*)?(\w+)", term)) & set(parameters)
            if variates and re.search(r"\bweight\b", term):
                raise InputError(
                    f"In {program.name}.stan, `weight` multiplies the prior on {min(variates)}. Weight only the rows' "
                    "log likelihoods, and put the prior in a statement of its own."
                )


def _terms(statement: str) -> list[str]:
    """The parts between the + and - signs that are outside all brackets."""
    terms, depth = [""], 0
    for character in statement:
        depth += (character in "([") - (character in ")]")
        if character in "+-" and depth == 0:
            terms.append("")
        terms[-1] += character
    return terms


def keeps_constants(program: Program, outcomes: Sequence[str]) -> bool:
    """Whether the likelihood is plainly a full density of the outcomes. A prior's constants always cancel."""
    code = program.through("model").code
    variates = set(re.findall(r"_lp[dm]f\s*\(\s*(\w+)", code))
    return not re.search(r"_lup[dm]f\b", code) and bool(variates & set(outcomes))


def _finite_points(stacked: Stacked) -> Array:
    dimension = stacked.prior.dimension
    if not 0 < dimension <= _limits.COEFFICIENTS:
        raise InputError(f"The program has {dimension:,} parameters, and 1 to {_limits.COEFFICIENTS} are supported.")
    # Points ever nearer 0, where a model with large covariates is still finite.
    points = Run(0).rng().uniform(-1, 1, (400, dimension)) * np.geomspace(1, 1e-6, 400)[:, None]
    values = stacked.density(1, 1).log_density(points)
    if np.isfinite(values).sum() < 4:
        raise InputError(
            "The program's log density is not finite at any starting point. Check that every row suits the "
            "likelihood (a time of 0 has no Weibull density, for one), and that the parameters have their bounds."
        )
    return points[np.flatnonzero(values >= min(-1e6, np.sort(values)[-4]))[:4]]


def _differs(first: Array, second: Array, size: Array) -> bool:
    with np.errstate(invalid="ignore"):
        return not (np.abs(first - second) <= 1e-8 * (1 + size)).all()


def _check_weights(stacked: Stacked, points: Array) -> None:
    prior, history, current = (each.log_density(points) for each in (stacked.prior, stacked.history, stacked.current))
    size = np.abs(prior) + np.abs(history) + np.abs(current)
    if not _differs(history, prior, size) or not _differs(current, prior, size):
        raise InputError(f"The program does not use `weight`. Multiply each row's log likelihood by it: `{_EXAMPLE}`")
    mixed = stacked.density(1, 0.37).log_density(points)
    if _differs(mixed, current + 0.37 * (history - prior), size):
        raise InputError(
            f"The log density is not linear in `weight`. Use it only to multiply log likelihoods: `{_EXAMPLE}`"
        )


def _check_outcomes_unseen(stacked: Stacked, points: Array, other: Array) -> None:
    """The power prior must be the same with these other current outcomes, up to a constant."""
    history, changed = stacked.history.log_density(points), stacked.density(0, 1, other).log_density(points)
    if np.isfinite(changed).all() and _differs(np.diff(changed), np.diff(history), np.abs(history).max()):
        raise InputError(
            "With the current rows' weights at 0, the log density still depends on their outcomes. Multiply every "
            "term of the likelihood by its row's `weight`, and build no prior or scaling from the outcomes."
        )


def _check_proper(problem: CustomProblem, start: Array) -> None:
    """Walk far along each parameter, and along ridges: a proper prior must fall faster than 1 / distance."""
    prior, dimension = problem.stacked.prior, problem.dimension
    hessian = problem.history_target().curvature(start[None], 0.0)[2][0]
    ridges = np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))[1].T[:3]
    distances = np.concatenate([[0], 4.0 ** np.arange(1, 21)])
    for direction in (*np.eye(dimension), *ridges[np.abs(ridges).max(axis=1) < 0.99]):
        along_axis = np.abs(direction).max() == 1
        for sign in (1, -1):
            values = prior.log_density(start + sign * distances[: None if along_axis else 4, None] * direction)
            values = values[: np.argmin(np.append(np.isfinite(values), False))]
            if not along_axis:
                flat = len(values) == 4 and np.abs(values - values[0]).max() < 1e-6
            elif len(values) == len(distances):
                flat = values[-2] - values[-1] < 1.01 * np.log(4)
            else:  # the likelihood overflowed on the way, so only a prior that never fell is known to be improper
                flat = len(values) > 2 and values[-1] >= values[-2] >= values[-3]
            if flat:
                before, after = prior.constrain(np.array([start, start + direction]))
                name = prior.names()[int(np.argmax(np.abs(after - before)))]
                raise InputError(
                    f"The initial prior on {name} is improper, so C(delta) does not exist. Give {name} a proper prior, "
                    "such as normal(0, 10), that `weight` does not multiply."
                )


def check_behaviour(problem: CustomProblem) -> None:
    stacked = problem.stacked
    points = _finite_points(stacked)
    _check_weights(stacked, points)
    _check_proper(problem, points[0])
    typical = np.repeat(problem.point({})[:, None], 20, axis=1)
    replicates = problem.simulate(typical, Run(0))
    if not np.isfinite(replicates).all():
        raise InputError("The replicated outcomes are not all finite. Give every row of each _rep variable a value.")
    try:
        stacked.density(1, 1, replicates[0])
    except InputError as error:
        raise InputError(f"The program refuses its own replicated outcomes as data. {error}") from None
    _check_outcomes_unseen(stacked, points, max(replicates, key=lambda other: (other != stacked.observed).sum()))
    if "_rng" not in stacked.program.code or (stacked.observed.any() and (replicates == stacked.observed).all()):
        raise InputError("The replicated outcomes are not random. Draw them with the model's _rng functions.")
