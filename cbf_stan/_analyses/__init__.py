"""The public functions, each of which takes a model and gives a result."""
