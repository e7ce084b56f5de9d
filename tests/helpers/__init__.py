"""Code that several test files share. Test files import it from here, and never from each other or from `conftest`."""

from pathlib import Path

import pytest

# A failed assertion in a helper then shows its values, as one in a test does.
pytest.register_assert_rewrite("helpers.custom_models", "helpers.glm_routes")

ROOT = Path(__file__).resolve().parents[2]
"""The root of the repository."""
