"""Analyses asked for in text: what the command line and batch plans share."""
