"""Reading a Stan file with its includes expanded, and tracing an error back to the file it is in."""

import codecs
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from .._core.errors import InputError
from .syntax import COMMENT_OR_STRING

# Comments and strings are matched too, so that a directive inside one is passed over.
_INCLUDE = re.compile(rf'{COMMENT_OR_STRING}|#include\s*(?:"([^"\n]+)"|<([^>\n]+)>|((?:(?!//|/\*)\S)+))')


class Line(NamedTuple):
    """A line of the expanded source, with the file that it came from and its number there, counted from 1."""

    text: str
    path: Path
    number: int


def expand(path: Path, swaps: Mapping[str, str], parents: tuple[Path, ...] = ()) -> list[Line]:
    """Return the lines of a file, with those of the files that it includes in place of the directives.

    `swaps` maps an included name to the one to include instead. `parents` are the files whose includes led here.
    """
    chain = (*parents, path)
    if path.resolve() in map(Path.resolve, parents):
        raise InputError(f"Stan files include each other in a cycle: {' -> '.join(map(str, chain))}.")
    text = _read(path)
    lines: list[Line] = []

    def keep(start: int, end: int) -> None:
        # What follows a directive on its line keeps its column, for Stan's error messages.
        piece = " " * (start - text.rfind("\n", 0, start) - 1) + text[start:end]
        first = text.count("\n", 0, start) + 1
        lines.extend(Line(line.rstrip(), path, n) for n, line in enumerate(piece.split("\n"), first))

    position = 0
    for match in _INCLUDE.finditer(text):
        if match.lastindex:
            keep(position, match.start())
            name = match[match.lastindex]
            lines.extend(expand(_included_file(swaps.get(name, name), chain, lines[-1].number), swaps, chain))
            position = match.end()
    keep(position, len(text))
    return lines


def locate(message: str, lines: list[Line]) -> str:
    """Return Stan's message about the expanded source, with the user's own files and line numbers put in."""

    def origin(number: str) -> Line:
        return lines[min(int(number), len(lines)) - 1]

    message = re.sub(r"(?m)^ *(\d+):(?=  |$)", lambda match: f"{origin(match[1]).number:6d}:", message)
    message = re.sub(r"to line (\d+),", lambda match: f"to line {origin(match[1]).number},", message)
    message, replacements = re.subn(
        r"'string', line (\d+)", lambda match: f"'{origin(match[1]).path}', line {origin(match[1]).number}", message
    )
    return message if replacements else f"Stan cannot compile '{lines[0].path}': {message}"


def _read(path: Path) -> str:
    """Return the text of a UTF-8 or UTF-16 file, with Unix line ends."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the Stan file '{path}': {error.strerror}.") from None
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Stan's syntax is ASCII: a replaced byte is in a comment or a string, or else stanc reports it.
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    if "\0" in text:
        # The compiler would take it for the end of the program and drop the rest.
        raise InputError(f"'{path}' is not a text file: it has a NUL character. Save it as UTF-8.")
    return re.sub(r"\r\n?", "\n", text)


def _included_file(name: str, chain: tuple[Path, ...], line: int) -> Path:
    """Return the included file: beside the one that includes it, or beside the main file, where CmdStan looks.

    `chain` runs from the main file to the one that has the directive, on `line`. It is an error to find none or two.
    """
    places = dict.fromkeys(file.parent / name for file in (chain[-1], chain[0]))
    existing = {place.resolve(): place for place in places if place.is_file()}
    if len(existing) == 1:
        return existing.popitem()[1]
    listed = " or ".join(f"'{place}'" for place in places)
    problem = f"it could be {listed}. Rename one" if existing else f"there is no file {listed}"
    raise InputError(f"'{chain[-1]}', line {line}, includes {name}, but {problem}.")
