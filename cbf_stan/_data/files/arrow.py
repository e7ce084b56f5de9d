"""This module reads Parquet files, polars frames and pandas columns that Arrow holds.

A dictionary, which is Arrow's factor, keeps the order of its levels.
"""

from typing import Any

import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from ..fixes import in_expression
from .rows import check_rows
from .source import Source


def read_parquet(source: Source) -> pd.DataFrame:
    """Return the wanted columns of a Parquet file, and any named index that pandas saved as a column."""
    from pyarrow import parquet

    if source.part is not None:
        raise InputError(f"{source} holds a single table. Remove '#{source.part}' from its name.")
    with parquet.ParquetFile(source.path) as file:
        check_rows(file.metadata.num_rows, str(source))
        schema = file.schema_arrow
        # pandas saves a named index that counts the rows as its range alone.
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
        ranges = [index for index in indexes if isinstance(index, dict) and index["name"] not in (None, *schema.names)]
        names = [name for name in schema.names if not (name in indexes and name.startswith("__index_level_"))]
        kept = source.select([*names, *(index["name"] for index in ranges)])
        table = file.read(list(dict.fromkeys(names[position] for position in kept if position < len(names))))
        if len((schema.pandas_metadata or {}).get("column_indexes", [])) > 1:
            return file.read().to_pandas()
        rows = pd.RangeIndex(file.metadata.num_rows)
    frame = table.replace_schema_metadata().to_pandas().reindex(rows)
    for position, field in enumerate(table.schema):
        if levels := _enum_levels(field.metadata or {}):
            frame.isetitem(position, frame.iloc[:, position].astype("category").cat.set_categories(levels, True))
    numeric = [name for name, column in frame.items() if column.dtype.kind in "if"]
    for description in (schema.pandas_metadata or {}).get("columns", []):
        name = description.get("field_name")
        if description["pandas_type"] == "categorical" and name in numeric:
            text = (
                f"Column {name!r} was saved as a categorical, but Parquet keeps levels only if they are text. "
                f"It is read as numbers, unless the formula has C({in_expression(name)})."
            )
            source.remark("note", text, name)
    for index in ranges:
        if len(values := range(index["start"], index["stop"], index["step"])) == len(frame):
            frame[index["name"]] = values
    return frame


def _enum_levels(metadata: dict[bytes, bytes]) -> list[str]:
    """Return the levels of a polars Enum from a column's metadata, or none for any other column.

    polars writes each as its length in bytes, a semicolon and its text.
    """
    rest = metadata.get(b"_PL_ENUM_VALUES2") or metadata.get(b"_PL_ENUM_VALUES", b"")
    levels = []
    while rest:
        length, _, rest = rest.partition(b";")
        levels.append(rest[: int(length)].decode())
        rest = rest[int(length) :]
    return levels


def from_polars(frame: Any, source: Source) -> pd.DataFrame:
    """Return the wanted columns of a polars frame, lazy or not, as a pandas frame.

    At most one row more than the limit is collected, which is enough for the caller to refuse it.
    """
    lazy = frame.lazy()
    schema = lazy.collect_schema()
    names = schema.names()
    kept = {names[position] for position in source.select(names)} or set(names[:1])
    import polars

    chosen: Any = polars.nth([position for position, name in enumerate(names) if name in kept]) if names else []
    table = lazy.select(chosen).head(limits.ROWS + 1).collect().to_pandas()
    for name in kept:
        if isinstance(schema[name], polars.Enum):
            table[name] = table[name].astype("category").cat.set_categories(schema[name].categories.to_list(), True)
    return table


def plain_dictionaries(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with pandas categoricals in place of Arrow dictionaries."""
    import pyarrow

    frame = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and pyarrow.types.is_dictionary(dtype.pyarrow_dtype):
            frame.isetitem(position, pyarrow.array(frame.iloc[:, position]).to_pandas().array)
    return frame
