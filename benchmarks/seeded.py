"""Seeded results of every public function, to show that a change to the code changes no behaviour.

Run `python -m benchmarks.seeded before.json` on the old code and `python -m benchmarks.seeded after.json before.json`
on the new. The second run prints each job's largest difference, and its time against the first run's.
"""

import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cbf_stan as cbf

from .generated import KINDS, generated_trial

RUN: dict[str, Any] = {"seed": 1, "jobs": 1, "progress": False}
FIT = RUN | {"draws": 500, "warmup": 300}
GRID = [cbf.Beta(6, 0.5), cbf.Beta(3, 3), cbf.Beta(0.5, 6)]
EXAMPLES = Path(__file__).parents[1] / "examples"


def _with_two_histories(kind: str, **options: Any) -> Any:
    trial, other = generated_trial(kind, 1), generated_trial(kind, 2)
    return replace(trial, historical=[trial.historical, other.historical]).model(**options)  # type: ignore[arg-type]


def _batch() -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        plan = Path(folder, "plan.toml")
        plan.write_text(
            '[[analysis]]\nname = "a"\nfamily = "binomial"\ncurrent = "9/50"\nhistorical = "30/200"\nseed = 1\n'
        )
        return cbf.batch(plan, Path(folder, "out"), jobs=1, progress=False)


def jobs() -> dict[str, Callable[[], Any]]:
    """Return each job by its name. A job returns a result, a table or a prior."""
    todo: dict[str, Callable[[], Any]] = {"batch": _batch}
    for kind in KINDS:
        model = generated_trial(kind, 1, size=30 if kind == "grouped" else 60).model()
        todo[f"calibrate {kind}"] = partial(cbf.calibrate, model, grid=GRID, replicates=200, **RUN)
        todo[f"fit {kind}"] = partial(cbf.fit, model, cbf.Beta(2, 2), **FIT)
    for kind in ("logistic", "poisson", "gaussian", "piecewise", "weibull"):
        several, separate = _with_two_histories(kind, not_borrowed="x"), _with_two_histories(kind, deltas="each")
        todo[f"describe {kind}"] = partial(cbf.describe_prior, separate, cbf.Beta(2, 2), **RUN)
        todo[f"separate {kind}"] = partial(cbf.calibrate, separate, grid=GRID, replicates=100, **RUN)
        todo[f"MAP {kind}"] = partial(cbf.fit, several, cbf.MAP(0.8), **FIT)
    logistic, gaussian = generated_trial("logistic", 1).model(), generated_trial("gaussian", 1).model()
    rule = {"truth": {"trt": -0.8}, "below": 0, "grid": GRID, **RUN}
    todo["compare logistic"] = partial(
        cbf.compare, logistic, [cbf.SAM(0.1), cbf.Commensurate(), cbf.EmpiricalBayes()], **FIT
    )
    todo["tipping gaussian"] = partial(cbf.tipping_point, gaussian, below=0, **RUN)
    todo["simulate logistic"] = partial(cbf.simulate, logistic, trials=20, drift=[0, 0.3], **rule)
    todo["simulate separate"] = partial(cbf.simulate, _with_two_histories("poisson", deltas="each"), trials=3, **rule)
    todo["design logistic"] = partial(cbf.design, logistic, trials=30, priors=[cbf.Fixed(0.5)], **rule)
    todo["optimal gaussian"] = partial(cbf.optimal_prior, gaussian, difference=2)
    counts = generated_trial("poisson", 1).changed(
        lambda study: study.assign(count=study.y, years=1, treatment=study.trt)
    )
    custom = cbf.CustomModel(EXAMPLES / "negative_binomial.stan", counts.current, counts.historical, "count")
    todo["calibrate custom"] = partial(cbf.calibrate, custom, grid=GRID, replicates=30, **RUN)
    exact = {
        "binomial": (cbf.Binomial((9, 40), [(20, 90), (30, 100)], treated=(18, 40)), "risk_difference", 0.2),
        "normal": (cbf.Normal((0.2, 0.3), (0, 0.2), treated=(1, 0.3), sd=2), "mean_difference", 1),
    }
    for name, (model, effect, truth) in exact.items():
        todo[f"compare {name}"] = partial(cbf.compare, model, **RUN)
        todo[f"describe {name}"] = partial(cbf.describe_prior, model, cbf.MAP(0.8), **RUN)
        todo[f"simulate {name}"] = partial(cbf.simulate, model, truth={effect: truth}, above=0, **RUN)
        todo[f"design {name}"] = partial(cbf.design, model, truth={effect: truth}, above=0, **RUN)
    todo["separate binomial"] = partial(
        cbf.calibrate, cbf.Binomial((9, 40), [(20, 90), (30, 100)], deltas="each"), **RUN
    )
    return todo


def _record(result: Any) -> dict[str, Any]:
    """Return a result's numbers by column, its printout and its provenance's hashes."""
    if isinstance(result, cbf.Beta):
        return {"numbers": {"shapes": [result.a, result.b]}, "text": str(result), "hashes": {}}
    if isinstance(result, pd.DataFrame):
        return {"numbers": result.select_dtypes("number").astype(float).to_dict("list"), "text": "", "hashes": {}}
    table = result.table if hasattr(result, "table") else result.summary()
    return _record(table) | {"text": str(result), "hashes": result.provenance["data_hashes"]}


def _difference(new: dict[str, Any], old: dict[str, Any]) -> str:
    """Return the largest difference between two records, and what else differs."""
    gaps = {
        name: float(np.nan_to_num(np.abs(np.subtract(values, old["numbers"][name]))).max(initial=0))
        for name, values in new["numbers"].items()
        if not name.startswith("ess")
    }
    column = max(gaps, key=lambda name: gaps[name])
    others = [part for part in ("text", "hashes") if new[part] != old[part]]
    return f"{gaps[column]:.1e} in {column}" + "".join(f"; other {part}" for part in others)


def main(file: str, earlier: str | None = None) -> None:
    warnings.simplefilter("ignore", cbf.ReliabilityWarning)
    records, before = {}, json.loads(Path(earlier).read_text()) if earlier else {}
    for name, job in jobs().items():
        start = time.process_time()
        records[name] = _record(job()) | {"seconds": time.process_time() - start}
        if name in before:
            ratio = records[name]["seconds"] / before[name]["seconds"]
            print(f"{name:22} time × {ratio:.2f}  {_difference(records[name], before[name])}", flush=True)
    Path(file).write_text(json.dumps(records))
    print(f"{sum(record['seconds'] for record in records.values()):.0f} CPU seconds in all.")


if __name__ == "__main__":
    main(*sys.argv[1:])
