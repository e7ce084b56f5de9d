"""Writing small data files and reading them back, for the tests of the file formats."""

import pandas as pd

from cbf_stan._data import load_studies, read_table, select_columns
from helpers import ROOT

SAMPLES = ROOT / "tests" / "data" / "samples"


def used(source, *columns, past=None, missing="error"):
    return select_columns(load_studies(source, source if past is None else past), columns, missing=missing)


def values(source, column):
    return [None if pd.isna(value) else value for value in read_table(source)[column]]


def write(folder, content, name="trial.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def arms(levels, encoding, name="arm"):
    return (f"y,{name}\n" + "".join(f"{row % 2},{level}\n" for row, level in enumerate(levels))).encode(encoding)


def sheet(folder, rows):
    from openpyxl import Workbook

    book = Workbook()
    for row in rows:
        book.active.append(row)
    book.save(folder / "trial.xlsx")
    return folder / "trial.xlsx"
