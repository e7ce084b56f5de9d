"""This package reads tables from files and frames, with one reader for each format."""

from .table import read_table

__all__ = ["read_table"]
