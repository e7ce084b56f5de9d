"""Fail if any modules of the package import each other in a circle. `make lint` runs this from the project's root.

Imports for type checking count, and so do those inside functions. The exceptions are the imports that the layers in
pyproject.toml ignore. import-linter's `acyclic_siblings` contract is no substitute: it misses a circle that passes
through a folder's `__init__.py`, and it takes a folder as one module.
"""

import sys
import tomllib
from pathlib import Path

import grimp


def circles() -> set[tuple[str, ...]]:
    """Return each group of modules that all reach one another through their imports."""
    settings = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["tool"]["importlinter"]
    graph = grimp.build_graph(settings["root_package"], cache_dir=None)
    for contract in settings["contracts"]:
        for exception in contract.get("ignored_imports", []):
            importer, imported = exception.split(" -> ")
            graph.remove_import(importer=importer, imported=imported)
    groups = set()
    for module in graph.modules:
        if others := graph.find_upstream_modules(module) & graph.find_downstream_modules(module):
            groups.add(tuple(sorted({module, *others})))
    return groups


if __name__ == "__main__":
    sys.path.insert(0, ".")
    if groups := circles():
        sys.exit("\n".join(f"These import each other in a circle: {', '.join(group)}" for group in sorted(groups)))
    print("No modules import each other in a circle.")
