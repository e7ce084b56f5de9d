"""Formulas: their terms, the expressions in those, and the values of the expressions."""
