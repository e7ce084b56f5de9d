"""This module holds `CustomModel`, the public class for a user's own Stan program."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ..._data import Propensity
from ..front import PublicModel
from .data import Data
from .model import ProgramModel


class CustomModel(PublicModel):
    """A Stan program for one data set, which may borrow from a historical one.

    The program declares ``int N`` and ``vector[N] weight``, multiplies each row's log likelihood by its
    weight, gives every parameter a proper prior, and draws ``<outcome>_rep`` in its generated quantities.

    Parameters
    ----------
    path : path
        The Stan file.
    current, historical, table, study, control, weights, missing
        As in `GLM`. Columns go to the Stan variables of the same name.
    outcome : str or list of str
        The variables that a replicate redraws, such as ``["time", "event"]``.
    data : dict or function, optional
        Constants; or a function from a frame of both studies' rows to a dict of Stan variables.
    rename, historical_rename, join, historical_join, recode, historical_recode, where, historical_where
        As in `GLM`.

    Examples
    --------
    >>> import pathlib, tempfile, pandas as pd
    >>> source = '''
    ... data { int N; vector[N] weight; vector[N] y; }
    ... parameters { real mu; }
    ... model { mu ~ normal(0, 10); for (n in 1:N) target += weight[n] * normal_lpdf(y[n] | mu, 1); }
    ... generated quantities { array[N] real y_rep = normal_rng(rep_vector(mu, N), 1); }'''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (file := pathlib.Path(folder, "mean.stan")).write_text(source)
    ...     CustomModel(file, pd.DataFrame({"y": [0.3, 1.1]}), pd.DataFrame({"y": [0.8, 0.2]}), outcome="y")
    <Stan model mean.stan, for y>
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        current: Any,
        historical: Any,
        outcome: str | Sequence[str],
        *,
        data: Data = None,
        table: Any = None,
        study: str | None = None,
        control: Mapping[str, Any] | None = None,
        weights: str | Propensity | None = None,
        missing: str = "error",
        rename: Mapping[str, str] | None = None,
        historical_rename: Mapping[str, str] | Sequence[Mapping[str, str] | None] | None = None,
        join: Any = None,
        historical_join: Any = None,
        recode: Mapping[str, Any] | None = None,
        historical_recode: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
        where: str | None = None,
        historical_where: str | Sequence[str | None] | None = None,
    ) -> None:
        super().__init__(
            ProgramModel,
            path=path,
            current=current,
            historical=historical,
            outcome=outcome,
            data=data,
            table=table,
            study=study,
            control=control,
            weights=weights,
            missing=missing,
            rename=rename,
            historical_rename=historical_rename,
            join=join,
            historical_join=historical_join,
            recode=recode,
            historical_recode=historical_recode,
            where=where,
            historical_where=historical_where,
        )
