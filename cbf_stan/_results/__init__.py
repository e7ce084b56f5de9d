"""Immutable results: their tables, their printed accounts, and their stored form."""
