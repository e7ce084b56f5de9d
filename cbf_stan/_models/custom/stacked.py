"""A user's Stan program with both studies' rows, and its density at any weights.

The rows are stacked, with the current ones first. The log density is linear in the weights, so the historical log
likelihood is the density at weights (0, 1) less that at (0, 0). In the shapes, p counts the unconstrained parameters
and S the points.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError
from ..._engines import Density, Program
from ..._math.arrays import Array


class ProgramForm(NamedTuple):
    """A version of the program, whole or cut down to its density, and the stacked rows that it is given."""

    program: Program
    rows: slice


class ProgramForms(NamedTuple):
    """The forms that are enough for the density at weights (1, 0), (0, 1) and (0, 0)."""

    current: ProgramForm
    history: ProgramForm
    prior: ProgramForm


class Stacked:
    """The program with both studies' rows, from which its density at any weights is built.

    `values` holds the data block but for `weight`. The first `size` of the `rows` are current, and `observed` holds
    their outcomes. `weights` has each historical row's own weight, which multiplies that of the history. `forms` are
    the shortcuts that were found safe; without them the whole program is used.
    """

    def __init__(
        self,
        program: Program,
        values: dict[str, Array],
        outcomes: Sequence[str],
        weights: Array,
        forms: ProgramForms | None = None,
    ) -> None:
        self.whole = ProgramForm(program, slice(None))
        self.forms = forms or ProgramForms(self.whole, self.whole, self.whole)
        self.program = program
        self.values = values
        self.outcomes = tuple(outcomes)
        self.weights = weights
        self.rows = int(values["N"])
        self.size = self.rows - len(weights)
        self.observed = np.array([values[name][: self.size] for name in outcomes])

    @property
    def uneven_weights(self) -> list[Array]:
        """The historical weights in a list, for a hash. It is empty if they are all 1, so that no hash changes."""
        return [self.weights] if (self.weights != 1).any() else []

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Pickle without the densities, so that a worker builds only those that it needs."""
        return Stacked, (self.program, self.values, self.outcomes, self.weights, self.forms)

    def data(self, current: float | Array, historical: float | Array, outcome: Array | None = None) -> dict[str, Any]:
        """Return Stan's data at these weights, with `outcome` in place of the current outcomes if it is given.

        Each of the weights `current` and `historical` is one number, or one for each of those rows.
        """
        weight = np.concatenate([np.broadcast_to(current, self.size), historical * self.weights])
        replaced = {} if outcome is None else dict(zip(self.outcomes, outcome, strict=True))
        return self.values | {
            "weight": weight,
            **{name: np.concatenate([new, self.values[name][self.size :]]) for name, new in replaced.items()},
        }

    def density(
        self,
        current: float | Array,
        historical: float | Array,
        outcome: Array | None = None,
        form: ProgramForm | None = None,
    ) -> Density:
        """Return the density for the arguments of `data`, built from `form` or else from the whole program."""
        data = self.data(current, historical, outcome)
        program, rows = form or self.whole
        for name, declared in program.declarations("data").items():
            if "N" in declared.sizes and data[name].ndim == declared.dimensions:
                data[name] = data[name][tuple(rows if size == "N" else slice(None) for size in declared.sizes)]
        return Density(program, data | {"N": len(data["weight"])})

    def base(self, outcome: Array) -> Density:
        """Return the initial prior times the likelihood of these current outcomes, for values and gradients only."""
        if self.forms.current != self.whole:
            with suppress(InputError):
                density = self.density(1, 0, outcome, self.forms.current)
                if density.dimension == self.lean_prior.dimension:
                    return density
        return self.density(1, 0, outcome)

    def history_and_prior(self, points: Array) -> tuple[Array, Array]:
        """Return the historical log likelihood (S,) and the log of the initial prior (S,), at points (S, p)."""
        prior, both = self.lean_prior.log_density(points), self.lean_history.log_density(points)
        # Where a row is not finite, only the whole program can say whether the prior ends there.
        not_finite = ~(np.isfinite(prior) & np.isfinite(both))
        if not_finite.any() and (self.forms.prior, self.forms.history) != (self.whole, self.whole):
            prior[not_finite], both[not_finite] = (
                self.prior.log_density(points[not_finite]),
                self.history.log_density(points[not_finite]),
            )
        with np.errstate(invalid="ignore"):
            return both - prior, prior

    def copies(self, count: int) -> Density:
        """Return the density with `count` copies of every row, all at weight 0."""
        data = self.data(0, 0)
        for name, declared in self.program.declarations("data").items():
            if "N" in declared.sizes:
                data[name] = np.tile(data[name], [count if size == "N" else 1 for size in declared.sizes])
        return Density(self.program, data | {"N": count * self.rows})

    @cached_property
    def prior(self) -> Density:
        """The initial prior, from the whole program."""
        return self.density(0, 0)

    @cached_property
    def history(self) -> Density:
        """The initial prior times the historical likelihood, from the whole program."""
        return self.density(0, 1)

    @cached_property
    def current(self) -> Density:
        """The initial prior times the current likelihood, from the whole program."""
        return self.density(1, 0)

    @cached_property
    def lean_prior(self) -> Density:
        """The same density as `prior`, from its cheapest form."""
        return self.prior if self.forms.prior == self.whole else self.density(0, 0, form=self.forms.prior)

    @cached_property
    def lean_history(self) -> Density:
        """The same density as `history`, from its cheapest form."""
        return self.history if self.forms.history == self.whole else self.density(0, 1, form=self.forms.history)
