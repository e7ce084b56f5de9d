"""This package runs analyses that are asked for in text: by flags on the command line, or by a batch's plan."""
