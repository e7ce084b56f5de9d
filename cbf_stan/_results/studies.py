"""The tables and sentences of a result that are about several historical studies."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .._core.diagnostics import Diagnostics
from .._core.model_info import ModelInfo
from .text import TextTable, decimals, number

Summary = dict[str, dict[str, float]]
"""For each quantity, its mean, SD and other summaries by name."""


def delta_rows(info: ModelInfo, summary: Collection[str]) -> list[str]:
    """Return the names of the δ among a posterior's quantities: one for each study, one for all, or none."""
    return [name for name in dict.fromkeys((*info.delta_names, "delta")) if name in summary]


def studies_frame(info: ModelInfo, summary: Summary) -> pd.DataFrame:
    """Return a row for each historical study: its patients, mean δ and patients borrowed. What is not known is NaN."""
    count = len(info.studies)
    rows = [summary[name] for name in delta_rows(info, summary)] or [{"mean": np.nan, "mcse_mean": np.nan}]
    mean, se = (np.resize([row.get(key, 0.0) for row in rows], count) for key in ("mean", "mcse_mean"))
    patients = np.array(info.study_sizes or [np.nan] * count, dtype=float)
    columns = {"patients": patients, "mean_delta": mean, "mean_delta_se": se}
    columns |= {"patients_borrowed": mean * patients, "patients_borrowed_se": se * patients}
    return pd.DataFrame(columns, index=pd.Index(info.studies, name="study", dtype=object))


def studies_table(info: ModelInfo, summary: Summary) -> TextTable:
    """Return the printed table of the studies, for a fit with a δ for each study."""
    frame = studies_frame(info, summary)
    shown = {"Mean delta": ("mean_delta", decimals(frame.mean_delta.max()))}
    if info.study_sizes:
        shown = {info.unit.capitalize(): ("patients", 0), **shown, "Borrowed": ("patients_borrowed", 1)}
    if frame.mean_delta_se.any():
        shown["SE"] = ("patients_borrowed_se", 1) if info.study_sizes else ("mean_delta_se", 3)
    rows = [
        (label, name, *(number(row[column], places) for column, places in shown.values()))
        for label, name, row in zip(info.studies, info.delta_names, frame.to_dict("records"), strict=True)
    ]
    return TextTable(("Study", "Weight", *shown), rows, labels=2)


def _setting_text(value: Any) -> str:
    """Return a setting of the MAP prior as text. Values that are all alike are given once."""
    if isinstance(value, dict):
        distinct = {_setting_text(item) for item in value.values()}
        listed = ", ".join(f"{_setting_text(item)} for {name}" for name, item in value.items())
        return distinct.pop() if len(distinct) == 1 else f"({listed})"
    if isinstance(value, list | tuple):
        texts = list(map(_setting_text, value))
        return texts[0] if len(set(texts)) == 1 else f"({', '.join(texts)})"
    return f"{value:.4g}" if isinstance(value, int | float) else str(value)


def map_sentence(diagnostics: Diagnostics) -> str:
    """Return the sentences on the settings of a MAP prior or of a vague part, or nothing under another prior.

    They give the settings that were used, since the defaults depend on the model.
    """
    if not (settings := diagnostics.values.get("map_prior")):
        return str(diagnostics.values.get("vague_part", ""))
    if isinstance(settings, str):
        return f"In the MAP prior, tau is the SD between studies. {settings}".strip()
    centre = "a flat prior"
    if settings.get("mean_sd") not in (None, np.inf):
        centre = (
            f"a normal prior with mean {_setting_text(settings['mean'])} and SD {_setting_text(settings['mean_sd'])}"
        )
    names = {"mean": "vague_mean", "SD": "vague_sd"}
    vague = [f"{name} {_setting_text(settings[key])}" for name, key in names.items() if key in settings]
    return (
        f"In the MAP prior, tau is the SD between studies, and is half-normal with scale "
        f"{_setting_text(settings['tau_scale'])}. "
        f"The studies' mean has {centre}."
    ) + (f" The vague part has {' and '.join(vague)}." if vague else "")
