"""Analyses asked for in text: options, the command line and batches."""
