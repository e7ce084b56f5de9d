"""This package runs a user's own Stan program as a model, after checking that it keeps the contract."""
