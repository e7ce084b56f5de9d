"""R's saved data frames."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import caught_warnings
from .parts import choose


def read_r(path: Path, part: str | None) -> pd.DataFrame:
    import rdata

    def data_frame(columns: Any, attributes: Any) -> pd.DataFrame:
        names = list(map(str, attributes["names"]))
        frame = rdata.conversion.dataframe_constructor(columns, attributes)
        # rdata keeps only the last of several columns with one name. Repeating it makes its use an error.
        return frame[names] if len(set(names)) < len(names) else frame

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": data_frame,
        "factor": _r_factor,
        "ordered": _r_factor,
        "integer64": _r_integer64,
    }
    with caught_warnings():
        # rdata warns of each class without a converter, such as a tibble's, and then uses the next class.
        content: Any = rdata.read_rds(path, default_encoding="utf-8", constructor_dict=classes)
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    return frames[choose(frames, part, path, "data frame")]


def _r_factor(codes: np.ndarray, attributes: Any) -> pd.Categorical:
    """rdata writes a missing value as the code 0, and would read that back as the last level."""
    levels = np.array([None, *attributes["levels"]], dtype=object)
    return pd.Categorical(levels[np.ma.filled(codes, 0).clip(0)], categories=levels[pd.notna(levels)])


def _r_integer64(values: np.ndarray, attributes: Any) -> np.ndarray:
    """The bit64 package, which data.table uses, stores integers in the bits of doubles."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return np.where(integers == np.iinfo(np.int64).min, np.nan, integers)
