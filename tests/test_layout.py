"""Shared test code lives in the package `helpers`, so that any test file can be changed or removed alone."""

import ast

from helpers import ROOT


def imported_names(file):
    """Yield every part of every dotted name that a file imports, at any depth."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module or "").split(".")
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                yield from alias.name.split(".")


def test_nothing_imports_a_test_file_or_conftest():
    files = sorted((ROOT / "tests").rglob("*.py"))
    outside_helpers = {file.stem for file in files if file.parent.name not in ("helpers", "samples")}
    imports = [
        f"{file.name} imports {name}" for file in files for name in imported_names(file) if name in outside_helpers
    ]
    assert not imports, "Move what these files share to tests/helpers."
