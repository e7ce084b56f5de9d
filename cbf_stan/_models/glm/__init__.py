"""Generalized linear models: a file for each family, the registry of them, and the public class."""
