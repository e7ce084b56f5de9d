"""This module evaluates a program's log density and transforms at many points, through stanli's BridgeStan."""

import ctypes
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.errors import InputError
from . import runtime
from .data import encode, guarded
from .program import Program


class Density:
    """A program with its data. Points are rows on the unconstrained scale.

    The log density includes the Jacobian and every constant added by `target +=`; `~` drops its constants.
    """

    def __init__(self, program: Program, data: Mapping[str, object]) -> None:
        try:
            encoded = encode(program, data)
        except InputError as error:
            raise InputError(f"Cannot give the data to Stan program {program.name!r}: {error}") from None
        self.__setstate__((program, encoded))

    def __getstate__(self) -> tuple[Program, str]:
        return self.program, self.json

    def __setstate__(self, state: tuple[Program, str]) -> None:
        """Build the Stan model from a program and its JSON data, which are all that a pickle holds."""
        self.program, self.json = state
        self._models: dict[Program, Any] = {}
        self._model = self._model_through("model")
        self.dimension: int = self._model.param_unc_num()
        self._log_density = _c_function(self._model, "bs_log_density", flags=2, pointers=3)
        self._gradient = _c_function(self._model, "bs_log_density_gradient", flags=2, pointers=4)

    def names(self, transformed: bool = False, generated: bool = False) -> tuple[str, ...]:
        """Return the names of the parameters, and of the transformed parameters and generated quantities if asked.

        They are such as `M[1,2]`, in order of declaration, with the first index running fastest.
        """
        model = self._writer(transformed, generated) if transformed or generated else self._model
        dotted = model.param_names(include_tp=transformed, include_gq=generated)
        return tuple(re.sub(r"\.(.*)", r"[\1]", name).replace(".", ",") for name in dotted if name)

    def log_density(self, points: ArrayLike) -> np.ndarray:
        """Return the log density (n,) at `points` (n, dimension): -inf where Stan rejects a point or gives NaN."""
        points = _checked_matrix(points, self.dimension)
        values = np.empty(len(points))
        call, model = self._log_density, self._model.model
        for row, (point, value) in enumerate(zip(_row_addresses(points), _row_addresses(values), strict=True)):
            if call(model, True, True, point, value, None):
                values[row] = -np.inf
        values[np.isnan(values)] = -np.inf
        return values

    def gradient(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the log densities (n,) and their gradients (n, dimension) at `points` (n, dimension).

        A gradient is NaN where the log density is -inf.
        """
        points = _checked_matrix(points, self.dimension)
        values, gradients = np.empty(len(points)), np.empty_like(points)
        call, model = self._gradient, self._model.model
        rows = zip(_row_addresses(points), _row_addresses(values), _row_addresses(gradients), strict=True)
        for row, (point, value, gradient) in enumerate(rows):
            if call(model, True, True, point, value, gradient, None):
                values[row] = -np.inf
        rejected = ~(values > -np.inf)
        values[rejected], gradients[rejected] = -np.inf, np.nan
        return values, gradients

    def complaint(self, point: ArrayLike) -> str:
        """Return Stan's reason for rejecting a point (dimension,), or an empty string if it raises no error there."""
        points = _checked_matrix(np.atleast_2d(point), self.dimension)
        value = np.empty(1)
        error = ctypes.c_char_p()
        pointers = (points.ctypes.data, value.ctypes.data, ctypes.addressof(error))
        if not self._log_density(self._model.model, True, True, *pointers):
            return ""
        message = (error.value or b"").decode(errors="replace").strip()
        self._model.stanlib.bs_free_error_msg(error)
        return f"Stan says: {message}"

    def constrain(
        self, points: ArrayLike, transformed: bool = False, generated: bool = False, seed: int = 0
    ) -> np.ndarray:
        """Return the values (n, names) of `names(transformed, generated)` at `points` (n, dimension).

        All points share one stream of random numbers, which `seed` starts.
        """
        points = _checked_matrix(points, self.dimension)
        writer = self._writer(transformed, generated)
        values = np.empty((len(points), writer.param_num(include_tp=transformed, include_gq=generated)))
        rng = writer.new_rng(checks.integer(seed, "seed", 0, 2**32 - 1))
        call, model = _c_function(writer, "bs_param_constrain", flags=2, pointers=4), writer.model
        error = ctypes.c_char_p()
        for point, value in zip(_row_addresses(points), _row_addresses(values), strict=True):
            if call(model, transformed, generated, point, value, rng.ptr, ctypes.addressof(error)):
                message = (error.value or b"").decode(errors="replace")
                writer.stanlib.bs_free_error_msg(error)
                raise InputError(f"Stan program {self.program.name!r} failed at a draw: {message}")
        return values

    def unconstrain(self, values: ArrayLike) -> np.ndarray:
        """Return the unconstrained points (n, dimension) of parameter `values` (n, names).

        A value that was rounded onto a bound is moved inside it.
        """
        values = _checked_matrix(values, self._model.param_num())
        probe = np.linspace(-0.7, 0.9, values.shape[1])[None]
        # Without constraints there is nothing to undo, and Stan would take 10 µs a row over it.
        points = values.copy() if np.array_equal(self._unconstrain(probe), probe) else self._unconstrain(values)
        if (stuck := ~np.isfinite(points).all(axis=1)).any():
            centre = self.constrain(np.full((1, self.dimension), 0.1))
            # One float inwards leaves a bound; a tie in an ordered vector takes a longer step.
            for step in (0, 1e-15, 1e-13, 1e-11):
                moved = values[stuck] + step * (centre - values[stuck])
                points[stuck] = self._unconstrain(np.nextafter(moved, centre))
                stuck = ~np.isfinite(points).all(axis=1)
        if stuck.any():
            raise InputError(
                f"The values {values[stuck][0]} break the constraints of Stan program {self.program.name!r}."
            )
        return points

    def _unconstrain(self, values: np.ndarray) -> np.ndarray:
        """Return Stan's unconstrained points (n, dimension) of `values` (n, names), with NaN in a row it rejects."""
        points = np.empty((len(values), self.dimension))
        call, model = _c_function(self._model, "bs_param_unconstrain", flags=0, pointers=3), self._model.model
        for row, (value, point) in enumerate(zip(_row_addresses(values), _row_addresses(points), strict=True)):
            if call(model, value, point, None):
                points[row] = np.nan
        return points

    def _writer(self, transformed: bool, generated: bool) -> Any:
        """Return the BridgeStan model that writes the parameters and the wanted blocks, and runs no later block.

        stanli runs every block to write a draw, so a block that isn't wanted must be left out.
        """
        block = "generated quantities" if generated else "model" if transformed else "parameters"
        model, program = self._model_through(block), self.program.through(block)
        declared = program.declarations("transformed parameters") or program.declarations("generated quantities")
        absent = declared and model.param_num(include_tp=True, include_gq=True) == model.param_num()
        if absent and (reason := runtime.why_unwritten(guarded(program), self.json)):
            raise InputError(
                f"Stan program {program.name!r} cannot be run ({reason}). Build the missing function from others: "
                "an ordinal draw from categorical_rng, or any draw from uniform_rng and the inverse of its CDF."
            )
        return model

    def _model_through(self, block: str) -> Any:
        """Return the BridgeStan model of the program up to and including this block. It is built once."""
        program = self.program.through(block)
        if program not in self._models:
            try:
                self._models.setdefault(program, runtime.bridgestan_model(guarded(program), self.json))
            except RuntimeError as error:
                raise InputError(f"Stan cannot build {program.name!r} with these data: {error}") from None
        return self._models[program]


def _c_function(model: Any, name: str, flags: int, pointers: int) -> Callable[..., int]:
    """Return a function of BridgeStan's C interface, which takes a model, `flags` booleans and `pointers` addresses.

    It returns 0 on success. The checks of its Python wrapper cost more than a small model does.
    """
    types = [ctypes.c_void_p, *[ctypes.c_bool] * flags, *[ctypes.c_void_p] * pointers]
    return ctypes.CFUNCTYPE(ctypes.c_int, *types)((name, model.stanlib))


def _checked_matrix(rows: ArrayLike, width: int) -> np.ndarray:
    """Return the rows as contiguous doubles (n, width): the C functions read raw memory, and can check nothing."""
    matrix = np.ascontiguousarray(rows, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[1] != width:
        raise InputError(f"Expected an array of shape (points, {width}), not {matrix.shape}.")
    return matrix


def _row_addresses(array: np.ndarray) -> range:
    """Return the memory address of each row of a contiguous array."""
    start, step = array.ctypes.data, array[:1].nbytes or 1
    return range(start, start + step * len(array), step)
