"""The models. The rest of the package sees them only as `Model`."""
