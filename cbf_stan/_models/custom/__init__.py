"""A user's own Stan program."""
