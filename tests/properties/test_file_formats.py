"""One simulated trial, saved in each format, keeps the same rows under a condition and gives the same design matrix."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata

from cbf_stan._data import BINARY, build_design, load_studies

FORMULA = "y ~ arm + C(dose) + weight"


def simulated_trial(seed, size=120):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.integers(0, 2, size).astype(float),
            "arm": pd.Series(rng.choice(["Drug", "Placebo"], size), dtype=object),
            "dose": rng.choice([0.1, 0.2, 0.3], size),
            "weight": rng.integers(600, 640, size) / 10,
            "entry": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 10, size), unit="D"),
        }
    )


def single(trial):
    return trial.astype({"y": "float32", "dose": "float32", "weight": "float32"})


def text_dates(trial):
    return trial.assign(entry=trial["entry"].astype(str).astype(object))


WRITERS = {
    "plain.csv": lambda trial, path: trial.to_csv(path, index=False),
    "european.csv.gz": lambda trial, path: trial.to_csv(path, index=False, sep=";", decimal=","),
    "plain.xlsx": lambda trial, path: trial.to_excel(path, index=False),
    "double.parquet": lambda trial, path: trial.to_parquet(path),
    "single.parquet": lambda trial, path: single(trial).to_parquet(path),
    "double.dta": lambda trial, path: trial.to_stata(path, version=118),
    "single.dta": lambda trial, path: single(trial).to_stata(path, convert_dates={"entry": "td"}),
    "plain.sav": pyreadstat.write_sav,
    "once-single.sav": lambda trial, path: pyreadstat.write_sav(single(trial).astype(trial.dtypes), path),
    "plain.xpt": lambda trial, path: pyreadstat.write_xport(trial, path, variable_format={"entry": "DTDATE9."}),
    "plain.rds": lambda trial, path: rdata.write_rds(path, text_dates(trial)),
}
FRAMES = {"pandas": lambda trial: trial, "pandas single": single, "polars single": lambda t: pl.from_pandas(single(t))}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("form", [*WRITERS, *FRAMES])
def test_every_format_keeps_the_same_rows_and_gives_the_same_design(tmp_path, form, seed):
    trial, history = simulated_trial(seed), simulated_trial(seed + 100)
    if form in WRITERS:
        WRITERS[form](trial, source := str(tmp_path / form))
    else:
        source = FRAMES[form](trial)
    where = 'dose <= 0.2 & weight != 61.3 & weight >= 60.3 & entry >= "2020-01-03"'
    design = build_design(FORMULA, load_studies(source, history, options={"where": where}), outcome=BINARY)

    for rows, whole in [(design.current, trial), (design.historical, history)]:
        kept = whole.query(where)
        expected = np.column_stack([np.ones(len(kept)), kept["arm"] == "Placebo", kept["dose"] == 0.2, kept["weight"]])
        np.testing.assert_array_equal(rows.y, kept["y"])
        np.testing.assert_array_equal(rows.x, expected)
