"""A Stan program as one self-contained text."""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from .._core import checks
from .._core.errors import InputError
from . import includes, runtime, syntax

_PACKAGE = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Program:
    """A program with every `#include` expanded, so that a worker needs no file to run it."""

    name: str
    source: str = field(repr=False)

    @staticmethod
    def from_file(path: str | os.PathLike[str]) -> "Program":
        """Read and compile a file. An error names the file and the line it is in."""
        file = Path(path).expanduser()
        return _load(file.stem, file, {})

    @staticmethod
    @functools.cache
    def builtin(name: str, family: str, history: str = "family", link: str = "") -> "Program":
        """Return the package's program of this name, with a family's functions in place of the logistic ones.

        `history` names the history's likelihood in stan/histories. Given a `link` of stan/links, the history and the
        initial prior are about the control arm's level, and not about the intercept.
        """
        folder = _PACKAGE / "stan" if (_PACKAGE / "stan").is_dir() else _PACKAGE.parent / "stan"
        swaps = {"families/logistic.stan": f"families/{family}.stan"}
        swaps |= {"histories/family.stan": f"histories/{history}.stan"}
        if link:
            swaps |= {"links/none.stan": f"links/{link}.stan", "parts/views.stan": "control_level/views.stan"}
            swaps |= {"parts/studies.stan": "control_level/data.stan"}
        label = f"{name}_{family}" + f"_{history}" * (history != "family") + "_level" * bool(link)
        return _load(label, folder / f"{name}.stan", swaps)

    @property
    def code(self) -> str:
        """Return the source with spaces in place of its comments and string literals."""
        return syntax.code(self.source)

    def body(self, block: str) -> str:
        """Return the code between a block's braces, or an empty string if there is no such block."""
        return self.code[syntax.blocks(self.source).get(block, slice(0))]

    def declarations(self, block: str) -> dict[str, syntax.Declaration]:
        """Return the top-level variables of a block by name, in order."""
        checks.choice(block, "block", syntax.BLOCKS[1:])
        try:
            return dict(syntax.declarations(self.source, block))
        except InputError as error:
            raise InputError(f"Stan program {self.name!r}: {error}") from None

    def through(self, block: str) -> "Program":
        """Return the program without the blocks that Stan's order puts after this one."""
        wanted = syntax.BLOCKS[: syntax.BLOCKS.index(block) + 1]
        ends = [body.stop + 1 for name, body in syntax.blocks(self.source).items() if name in wanted]
        return Program(self.name, self.source[: max(ends, default=0)])

    def for_density(self) -> "Program":
        """Return the program with its transformed parameters as local variables of the model block.

        Stan then builds no code to write them, and the generated quantities are dropped. The program is returned
        unchanged if it has no transformed parameters, or if that form does not compile, as when one of them has a
        constraint.
        """
        if not self.body("transformed parameters").strip():
            return self
        spans = syntax.blocks(self.source)
        transformed, model = (self.source[spans.get(name, slice(0))] for name in ("transformed parameters", "model"))
        source = f"{self.through('parameters').source}\nmodel {{{transformed}\n{model}\n}}"
        try:
            runtime.mir(source)
        except RuntimeError:
            return self
        return Program(self.name, source)


def _load(name: str, path: Path, swaps: Mapping[str, str]) -> Program:
    """Read a file with its includes, as `includes.expand` does, and return its program if that compiles."""
    lines = includes.expand(path, swaps)
    source = "\n".join(line.text for line in lines)
    try:
        runtime.mir(source)
    except RuntimeError as error:
        raise InputError(includes.locate(str(error).strip(), lines)) from None
    return Program(name, source)
