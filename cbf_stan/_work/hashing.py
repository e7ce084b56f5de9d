"""Fingerprints of data and settings."""

import hashlib

import numpy as np


def digest(*parts: object) -> str:
    """Return the hexadecimal SHA-256 hash of the parts: of an array's shape and doubles, and of any other's `repr`."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(str(part.shape).encode() + np.ascontiguousarray(part, "<f8").tobytes())
        else:
            state.update(repr(part).encode() + b"\0")
    return state.hexdigest()
