"""The front that users hold of a model, and the ways from it to the model behind."""

import pickle
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

from .._core.errors import InputError, muted
from .._data import Planned
from .._data.files.snapshot import Snapshot
from .._data.planned import resized_plan
from .model import Model


class PublicModel:
    """A model as users see it: a thin front on a `Model`."""

    def __init__(self, model_class: Callable[..., Model], **arguments: Any) -> None:
        # A search for the size makes a planned model again, and must see the data as they are now.
        self._snapshot = Snapshot()
        arguments = _copied(arguments)
        with self._snapshot.in_use() if isinstance(arguments.get("current"), Planned) else nullcontext():
            self._model = model_class(**arguments)
        resizable = self._model.exact or self._model.info.planned
        self._maker = partial(model_class, **arguments) if resizable else None

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, without the means to resize if the user's `data` function does not pickle.

        Only a search for the size needs that function.
        """
        try:
            pickle.dumps(self._maker and self._maker.keywords.get("data"))
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"_maker": None}
        return vars(self)

    def __repr__(self) -> str:
        return repr(self._model)


def _copied(value: Any) -> Any:
    """Return a copy of nested lists and dicts, which shares their other contents."""
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    return list(map(_copied, value)) if type(value) is list else value


def check_model(model: object, planned: bool = False) -> Model:
    """Return the `Model` behind a user's model. One whose trial is only planned is refused, unless `planned`."""
    if not isinstance(model, PublicModel):
        raise InputError(f"Expected a model, such as cbf.GLM or cbf.Binomial, not {type(model).__name__}.")
    if model._model.info.planned and not planned:  # noqa: SLF001
        raise InputError("This trial is only planned, so it has no outcomes to analyse. Use simulate with it.")
    return model._model  # noqa: SLF001


def resizer(public: PublicModel) -> Callable[[tuple[int, ...]], Model]:
    """Return a function that makes the same planned trial with other `arm_sizes`, from the data as first read."""
    model = check_model(public, planned=True)
    maker = public._maker  # noqa: SLF001
    if maker is None or not model.arm_sizes:
        raise InputError(
            "To find a size, give the current trial as Planned (--size), at the allocation that you want"
            + (", and one patient's SD as sd (--sd)." if model.exact else ".")
        )

    def resized(arms: tuple[int, ...]) -> Model:
        if model.exact:
            names = [name for name in ("current", "treated") if maker.keywords[name] is not None]
            plans = dict(zip(names, map(Planned, arms), strict=True))
        else:
            plans = {"current": resized_plan(maker.keywords["current"], sum(arms))}
        with muted(), public._snapshot.copy().in_use():  # noqa: SLF001
            other = maker(**plans)
        # The tables are the same, but a user's `data` function may no longer give what it gave.
        if other.info.hashes["historical"] != model.info.hashes["historical"] and arms == model.arm_sizes:
            raise InputError("The historical data have changed since the model was made. Make the model again.")
        return other

    if not model.exact:
        # Making it once at its own size shows whether the history has changed.
        resized(model.arm_sizes)
    return resized
