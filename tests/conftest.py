import os

import pytest
from helpers import ROOT
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = ROOT.parent / "shared"


def _shared(name):
    folder = SHARED / name
    if not folder.is_dir():
        if os.environ.get("CI") and SHARED.exists():
            pytest.fail(f"{folder} is missing")
        pytest.skip(f"needs ../shared/{name}, which is not distributed with the project")
    return folder


@pytest.fixture(scope="session")
def data():
    """The folder of trial data."""
    return _shared("data")


@pytest.fixture(scope="session")
def reference():
    """The folder of values from an independent implementation."""
    return _shared("reference")
