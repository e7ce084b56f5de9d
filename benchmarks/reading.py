"""CPU time and peak memory of making a `GLM` from large simulated CSV files. Each is read in a process of its own."""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import cbf_stan as cbf

USED = ("y", "arm", "age")
# The other columns, the form of a cell in them, and the rows.
FILES = {
    "300 other columns of decimals": (300, "{:.3f}", 103_000),
    "300 other columns of quoted text": (300, '"v{:.0f}"', 125_000),
    "300 other columns of digits": (300, "{:.0f}", 286_000),
    "1,999,000 rows": (2, "{:.3f}", 1_999_000),
    "one row too many": (2, "{:.3f}", 2_000_001),
    "too many rows": (14, "{:.3f}", 2_100_000),
}


def write(path: Path, others: int, form: str, rows: int) -> None:
    """A block of 1,000 rows, repeated."""
    rng = np.random.default_rng(1)
    block = "".join(
        f"{rng.integers(2)},{'AB'[row % 2]},{rng.normal(60, 9):.3f},"
        f"{','.join(map(form.format, rng.normal(size=others)))}\n"
        for row in range(1000)
    )
    with path.open("w", encoding="utf-8") as file:
        file.write(",".join([*USED, *(f"x{column}" for column in range(others))]) + "\n")
        file.writelines([block] * (rows // 1000))
        file.writelines(block.splitlines(keepends=True)[: rows % 1000])


def read(path: Path) -> str:
    rng = np.random.default_rng(2)
    history = pd.DataFrame({"y": rng.integers(2, size=200), "arm": "A", "age": rng.normal(60, 9, 200)})
    warnings.simplefilter("ignore", cbf.ReliabilityWarning)
    start, outcome = time.process_time(), "read"
    try:
        cbf.GLM("y ~ arm + age", path, history, family="logistic")
    except cbf.InputError:
        outcome = "refused"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"{outcome}, {time.process_time() - start:.1f} CPU s, {peak / 1e9:.2f} GB"


def exclude_patients(listed: int = 1000, rows: int = 20_000) -> str:
    """Return the CPU time of a model whose `where` lists many patients by their IDs."""
    rng = np.random.default_rng(3)
    current, history = (
        pd.DataFrame({"USUBJID": [f"{study}-701-{row:05}" for row in range(size)], "y": rng.integers(2, size=size)})
        for study, size in (("01", rows), ("02", 200))
    )
    ids = ", ".join(f'"{patient}"' for patient in current["USUBJID"].sample(listed, random_state=3))
    cbf.GLM("y ~ 1", current.head(200), history, family="logistic")  # so that no import is timed
    start = time.process_time()
    cbf.GLM("y ~ 1", current, history, family="logistic", where=f"!(USUBJID %in% c({ids}))")
    return f"%in% with {listed:,} IDs on {rows:,} rows: {time.process_time() - start:.2f} CPU s"


def main() -> None:
    print(exclude_patients(), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trial.csv"
        for name, shape in FILES.items():
            write(path, *shape)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(f"{name} ({path.stat().st_size / 1e6:.0f} MB): {pool.submit(read, path).result()}", flush=True)


if __name__ == "__main__":
    main()
