"""These functions read the text of a user's Stan program, to check the contract of docs/custom-models.md."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..._core.errors import InputError, suggest
from ..._engines import Program
from ..._math.arrays import Array

EXAMPLE = "for (n in 1:N) target += weight[n] * normal_lpdf(y[n] | mu, sigma);"
"""A weighted likelihood, for messages to quote."""
PER_ROW_ADVICE = (
    "so delta would discount only the likelihood given those, and replicates would echo the observed rows. "
    "Integrate them out, as a negative binomial does for a Poisson with a gamma effect."
)
"""The end of the message that refuses a program with a parameter for each row."""
_DENSITY = r"\b(\w+_lu?p[dm]f)\s*\(\s*(?:to_vector\s*\(\s*)?(\w+)"
"""The pattern captures a density's name, and the variable that its first argument starts with."""


def check_source(program: Program, outcomes: Sequence[str]) -> None:
    """Raise InputError, with the fix, if the program's text breaks the contract for these outcomes."""
    _check_declarations(program, outcomes)
    file, parameters = f"{program.name}.stan", program.declarations("parameters")
    if re.search(r"_rng\s*\(", program.body("transformed data")):
        raise InputError(f"{file} draws random numbers in transformed data. Draw them beforehand, and pass them in.")
    if re.search(r"\bunit_vector\b", program.body("parameters")):
        raise InputError(f"{file} has a unit_vector parameter, which is not supported. Use angles.")
    for name, declaration in parameters.items():
        if "N" in declaration.sizes:
            raise InputError(f"In {file}, {name} has a parameter for each row, {PER_ROW_ADVICE}")
    # A transformed parameter with a value for each row is a residual, whose density is the likelihood.
    unknowns = {name for name, sizes in _unknowns(program).items() if "N" not in sizes}
    for statement in program.through("model").code.split(";"):
        for term in _terms(statement):
            variates = {variate for _, variate in re.findall(_DENSITY, term)} & unknowns
            if variates and re.search(r"\bweight\b", term) and not _identifiers(term) & set(outcomes):
                raise InputError(
                    f"In {file}, `weight` multiplies the prior on {min(variates)}. Weight only the rows' "
                    "log likelihoods, and put the prior in a statement of its own."
                )


def _check_declarations(program: Program, outcomes: Sequence[str]) -> None:
    """Refuse a program that lacks `N`, `weight`, an outcome or its `_rep`, or that redraws other data."""
    file = f"{program.name}.stan"
    data, generated = program.declarations("data"), program.declarations("generated quantities")
    if "N" not in data or (data["N"].base, data["N"].dimensions) != ("int", 0):
        raise InputError(f"{file} needs `int N;`, the number of rows, in its data block.")
    if "weight" not in data or (data["weight"].base, data["weight"].sizes) != ("real", ("N",)):
        raise InputError(
            f"{file} needs `vector[N] weight;` in its data block, and each row's log likelihood "
            f"multiplied by its weight, as in `{EXAMPLE}`"
        )
    choices = [name for name in data if name not in ("N", "weight")]
    for name in outcomes:
        if name not in choices:
            raise InputError(f"The outcome {name!r} is not in the data block of {file}. {suggest(name, choices)}")
        if data[name].sizes != ("N",):
            raise InputError(f"The outcome {name!r} must be declared with one value a row, as vector[N] or array[N].")
        if f"{name}_rep" not in generated or generated[f"{name}_rep"].sizes != ("N",):
            raise InputError(
                f"{file} must draw `{name}_rep`, of size N, in its generated quantities: "
                f"a new {name} for each row, from the model's _rng function."
            )
    for name in choices:
        if f"{name}_rep" in generated and name not in outcomes:
            raise InputError(
                f"{file} draws `{name}_rep`, but {name!r} is not named as an outcome, so replicates would keep "
                f"its observed values. Use outcome={[*outcomes, name]}, or rename `{name}_rep`."
            )


def _unknowns(program: Program) -> dict[str, tuple[str, ...]]:
    """Return the declared sizes of the parameters and transformed parameters, by name."""
    blocks = ("parameters", "transformed parameters")
    return {name: declaration.sizes for block in blocks for name, declaration in program.declarations(block).items()}


def _identifiers(text: str) -> set[str]:
    return set(re.findall(r"\w+", text))


def _terms(statement: str) -> list[str]:
    """Return the parts of a statement between the + and - signs that are outside all brackets."""
    terms, depth = [""], 0
    for character in statement:
        depth += (character in "([") - (character in ")]")
        if character in "+-" and depth == 0:
            terms.append("")
        terms[-1] += character
    return terms


def without_prior(program: Program) -> list[str]:
    """Return the parameters that occur only in weighted terms and others' priors, as `tau` in `u ~ normal(0, tau)`."""
    unknowns, seen = set(_unknowns(program)), set[str]()
    for statement in (program.body("transformed parameters") + program.body("model")).split(";"):
        for term in [statement] if "~" in statement else _terms(statement):
            variate, *arguments = re.split(r"~|(?<!\|)\|(?!\|)", term)
            if len(arguments) == 1 and _identifiers(variate) & unknowns:
                seen |= _identifiers(variate)
            elif "weight" not in _identifiers(term):
                seen |= _identifiers(term)
    return [name for name in program.declarations("parameters") if name not in seen]


def keeps_constants(program: Program, outcomes: Mapping[str, Array]) -> bool:
    """Return whether the likelihood is plainly a full density of the outcomes, whose values are given by name.

    A prior may drop its constants, since they always cancel.
    """
    code = program.through("model").code
    user_functions = _identifiers(" ".join(re.findall(r"\breal\s+\w+\s*\(", program.code)))
    dropped = {variate for name, variate in re.findall(_DENSITY, code) if re.search(r"_lup[dm]f$", name)}
    if dropped - set(program.declarations("parameters")):
        return False
    plain = re.findall(r"\b(\w+_lp[dm]f)\s*\(\s*(\w+)\s*(?:\[[^|]*\])?\s*\|", code)
    full = {variate for name, variate in plain if name not in user_functions} & set(outcomes)
    # An event indicator picks a term of the likelihood, and has no constant of its own.
    return bool(full) and all(name in full or np.isin(values, (0, 1)).all() for name, values in outcomes.items())


def trials(program: Program, outcomes: Sequence[str]) -> str | None:
    """Return the variable that holds each row's number of patients, or None unless the likelihood is binomial."""
    pattern = r"\b(?:beta_)?binomial(?:_logit)?_lu?pmf\s*\(\s*(\w+)\[\w+\]\s*\|\s*(\w+)\[\w+\]\s*,"
    data = program.declarations("data")
    for outcome, name in re.findall(pattern, program.code):
        if outcome in outcomes and name in data and data[name].sizes == ("N",):
            return name
    return None
