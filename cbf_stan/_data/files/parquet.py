"""Parquet files."""

from pathlib import Path

import pandas as pd

from .rows import check_rows


def read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_rows(file.metadata.num_rows, str(path))
        return file.read().to_pandas()
