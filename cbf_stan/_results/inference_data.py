"""One adapter for ArviZ 0.23 (InferenceData) and 1.x (DataTree), whose `from_dict` differ silently."""

from typing import Any

from .._math.arrays import Array

_DIMENSIONS = ("chain", "draw", "row")


def _name(name: str) -> str:
    """Return a name that ArviZ can give a variable.

    A variable cannot share a dimension's name, and a DataTree reads a slash as a path.
    """
    return f"{name} (variable)" if name in _DIMENSIONS else name.replace("/", "∕")


def inference_data(groups: dict[str, dict[str, Array]]) -> Any:
    """Return ArviZ's container for these groups of named arrays, leaving out any empty group.

    The arrays are (chains, draws) or (chains, draws, rows), but those of "observed_data" are (rows,).
    """
    import arviz
    import xarray

    datasets = {}
    for group, arrays in groups.items():
        dimensions = _DIMENSIONS[2:] if group == "observed_data" else _DIMENSIONS
        dataset = xarray.Dataset({_name(name): (dimensions[: a.ndim], a.copy()) for name, a in arrays.items()})
        if arrays:
            datasets[group] = dataset.assign_coords({name: range(size) for name, size in dataset.sizes.items()})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
