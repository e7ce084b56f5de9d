"""This module parses R's serialization format, as described in "R Internals", section 1.8.

A workspace has no index, so the functions and fits in it must be walked to reach a data frame. Only vectors and lists
are kept. The rdata package stops at several objects that R saves, such as those inside every `glm` fit.
"""

import codecs
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Literal

import numpy as np

from ..._core import limits

Kind = Literal["logical", "integer", "double", "character", "list", "pairlist", "symbol", "other"]
Text = str | bytes | None
"""None is NA. Bytes are text outside ASCII whose encoding R did not record."""

NA_INTEGER = -(2**31)
"""How R stores a missing integer or logical value."""

# The types of object, which R gives in the lowest byte of an object's flags.
_SYMBOL, _LIST, _ENVIRONMENT, _CALL, _STRING, _BYTE_CODE, _POINTER, _WEAK, _RAW, _S4 = 1, 2, 4, 6, 9, 21, 22, 23, 24, 25
_LOGICAL, _INTEGER, _DOUBLE, _COMPLEX, _STRINGS = 10, 13, 14, 15, 16
_COMPACT, _REPEAT_USE, _REPEAT_DEFINITION, _REFERENCE = 238, 243, 244, 255
_PAIRS, _PRIMITIVES, _VECTORS, _CODE_WITH_ATTRIBUTES = (_LIST, 3, 5, _CALL, 17), (7, 8), (19, 20), (239, 240)
_NAMED_ENVIRONMENTS, _CONSTANTS = (247, 248, 249), (241, 242, 250, 251, 252, 253, 254)
# The other bits of the flags that matter here.
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15


@dataclass
class RObject:
    """An R object with its attributes. Its kind is "other" if its content was skipped."""

    kind: Kind
    value: Any = ()
    """An array or a range of numbers; a list of texts, of objects or of (name, object); or a symbol's name."""
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> Any:
        """Return an attribute's values, which are none if it is absent."""
        return self.attributes[name].value if name in self.attributes else ()


class TooLarge(Exception):
    """A vector is too long to pass over quickly. The argument says what it holds."""


@dataclass
class Numerals:
    """R's `as.character(numbers)`, which a file holds as the numbers. They are spelled only if they are read."""

    numbers: Any
    are_integers: bool

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int | slice) -> "Text | Numerals":
        if isinstance(index, slice):
            return Numerals(self.numbers[index], self.are_integers)
        number = self.numbers[index]
        return None if number != number or (self.are_integers and number == NA_INTEGER) else f"{number:.15g}"

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))


def western(data: bytes) -> str:
    """Return text decoded as Windows-1252, or as Latin-1 if it has a byte that Windows-1252 lacks."""
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def unserialize(file: BinaryIO) -> tuple[RObject, str | None]:
    """Return the saved object, and the encoding of the R session that saved it, if the file names that."""
    line = file.readline(8)
    start = re.fullmatch(rb"([XAB])\r?\n", file.readline(8) if re.fullmatch(rb"RD[XAB][23]\r?\n", line) else line)
    if not start:
        raise ValueError("it does not start as R's files do")
    stream = _Lines(file) if start[1] == b"A" else _Binary(file, start[1] == b"X")
    version, _, _ = (stream.integer() for _ in range(3))
    if version not in (2, 3):
        raise ValueError(f"it is in version {version} of R's format")
    encoding = stream.string(stream.integer()).decode() if version == 3 else None
    content = _Parser(stream).item()
    if file.read(1):
        raise ValueError("its length does not match its content")
    return content, encoding


class _Binary:
    """A reader of the values in R's binary formats."""

    def __init__(self, file: BinaryIO, big_endian: bool) -> None:
        self._read, self.order = file.read, ">" if big_endian else "<"
        self._unpack = struct.Struct(self.order + "i").unpack

    def integer(self) -> int:
        return self._unpack(self._read(4))[0]

    def numbers(self, code: str, count: int) -> np.ndarray:
        """Return the next `count` numbers, of the NumPy type `code`, such as "i4"."""
        return np.frombuffer(self._read(count * np.dtype(code).itemsize), self.order + code, count)

    def string(self, length: int) -> bytes:
        if length > limits.ARRAY_SIZE:
            raise TooLarge(f"a text of {length:,} bytes")
        if len(data := self._read(length)) != length:
            raise ValueError("it ends inside a string")
        return data


class _Lines:
    """A reader of the values in what `ascii = TRUE` writes, which has one on each line."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file

    def _line(self) -> bytes:
        if not (line := self.file.readline(limits.ARRAY_SIZE)).endswith(b"\n"):
            raise ValueError("a line of it has no end")
        return line.strip()

    def integer(self) -> int:
        return NA_INTEGER if (line := self._line()) == b"NA" else int(line)

    def numbers(self, code: str, count: int) -> np.ndarray:
        """Return the next `count` numbers, of the NumPy type `code`. Raw bytes are written in hexadecimal."""
        if code == "i4":
            return np.array([self.integer() for _ in range(count)], code)
        lines = (self._line().decode().replace("NA", "nan") for _ in range(count))
        return np.array([float.fromhex(line) if code == "u1" or "x" in line else float(line) for line in lines], code)

    def string(self, length: int) -> bytes:
        """Return the next string, with its escapes undone. The end of the line makes `length` needless."""
        escaped = re.sub(rb"(\\\\)|\\(\?)", rb"\1\2", self._line())
        return codecs.decode(escaped, "unicode_escape").encode("latin-1")


class _Parser:
    """A parser that builds R objects from a stream of values."""

    def __init__(self, stream: _Binary | _Lines) -> None:
        self.stream = stream
        self.seen: list[RObject] = []
        """What later objects may refer to by its position."""
        self.room = limits.ARRAY_SIZE
        """How many more numbers may be kept from vectors that are too long for a column, as a matrix can be."""

    def item(self, flags: int | None = None) -> RObject:
        """Return the next object with its attributes. `flags` is its first integer, if that has already been read."""
        flags = self.stream.integer() if flags is None else flags
        code = flags & 255
        if code == _REFERENCE:
            return self.seen[(flags >> 8 or self.stream.integer()) - 1]
        if code in _PAIRS:
            return self._pairs(flags)
        if code == _COMPACT:
            compact_class, state = self.item(), self.item()
            parsed = _expanded(compact_class.value[0][1].value, state)
        else:
            parsed = self._content(code, flags)
        if code == _COMPACT or flags & _HAS_ATTRIBUTES:
            parsed.attributes = dict(self.item().value)
        return parsed

    def _content(self, code: int, flags: int) -> RObject:
        """Return an object of the type `code`, without attributes. All but vectors, lists and symbols are skipped."""
        stream = self.stream
        if code in (_LOGICAL, _INTEGER):
            return self._numbers("logical" if code == _LOGICAL else "integer", "i4")
        if code == _DOUBLE:
            return self._numbers("double", "f8")
        if code == _STRINGS:
            return RObject("character", self._texts(self._short_length()))
        if code in _VECTORS:
            return RObject("list", [self.item() for _ in range(self._short_length())])
        parsed = RObject("symbol", self._texts(1)[0]) if code == _SYMBOL else RObject("other")
        if code in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK, *_NAMED_ENVIRONMENTS):
            self.seen.append(parsed)
        if code in (_ENVIRONMENT, _BYTE_CODE, *_NAMED_ENVIRONMENTS):
            stream.integer()
        if code in (_ENVIRONMENT, _POINTER):
            for _ in range(4 if code == _ENVIRONMENT else 2):
                self.item()
        elif code in _NAMED_ENVIRONMENTS:
            self._texts(self._length())
        elif code == _BYTE_CODE:
            self._skip_byte_code()
        elif code in (_COMPLEX, _RAW):
            self._skip_numbers("u1" if code == _RAW else "f8", self._length() * (1 if code == _RAW else 2))
        elif code in (_STRING, *_PRIMITIVES):
            if (length := stream.integer()) >= 0:
                stream.string(length)
        elif code not in (_SYMBOL, _WEAK, _S4, *_CONSTANTS):
            raise ValueError(f"it has an object of unknown type {code}")
        return parsed

    def _numbers(self, kind: Kind, code: str) -> RObject:
        """Return a vector of numbers or, if there is no room for it, an object that has only its length."""
        count = self._length()
        if count > limits.ROWS:
            if count > self.room:
                self._skip_numbers(code, count)
                return RObject("other", range(count))
            self.room -= count
        return RObject(kind, self.stream.numbers(code, count))

    def _skip_numbers(self, code: str, count: int) -> None:
        """Read past `count` numbers without holding them all in memory."""
        if isinstance(self.stream, _Lines) and count > limits.LINES:
            raise TooLarge(f"a vector of {count:,} values")
        for start in range(0, count, 2**17):
            self.stream.numbers(code, min(2**17, count - start))

    def _short_length(self) -> int:
        """Return the length of a vector whose values can only be read one at a time."""
        if (length := self._length()) > limits.LINES:
            raise TooLarge(f"a vector of {length:,} values")
        return length

    def _length(self) -> int:
        if (length := self.stream.integer()) < 0:
            raise ValueError("it has a vector of impossible length")
        return length

    def _texts(self, count: int) -> list[Text]:
        """Return the next `count` strings, decoded where their encoding is known. Equal ones share their memory."""
        integer, string = self.stream.integer, self.stream.string
        texts: list[Text] = []
        known: dict[Text, Text] = {}
        for _ in range(count):
            flags, length = integer(), integer()
            if flags & 255 != _STRING:
                raise ValueError("a string is missing from it")
            text: Text = None
            if length >= 0:
                text = data = string(length)
                if data.isascii() or flags & _UTF8:
                    try:
                        text = data.decode()
                    except UnicodeDecodeError:
                        text = western(data)
                elif flags & _LATIN1:  # R itself reads this as Windows-1252
                    text = western(data)
            texts.append(known.setdefault(text, text))
        return texts

    def _pairs(self, flags: int) -> RObject:
        """Return a pairlist, or a call or the like, as a list of (name, object).

        Its chain of cells can be too long for recursion. A last cell may end in a value, which is skipped.
        """
        chain = RObject("pairlist" if flags & 255 == _LIST else "other", [])
        while flags & 255 in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            tag = self.item() if flags & _HAS_TAG else None
            chain.value.append((tag.value if tag and tag.kind == "symbol" else None, self.item()))
            flags = self.stream.integer()
        self.item(flags)
        return chain

    def _skip_byte_code(self) -> None:
        """Read past a compiled function's instructions and constants."""
        self.item()
        for _ in range(self._length()):
            if (code := self.stream.integer()) == _BYTE_CODE:
                self._skip_byte_code()
            else:
                self._skip_call(code)

    def _skip_call(self, code: int) -> None:
        """Read past a constant of byte code, in which calls have a form of their own."""
        while code in (_REPEAT_DEFINITION, _CALL, _LIST, *_CODE_WITH_ATTRIBUTES):
            if code == _REPEAT_DEFINITION:
                _, code = self.stream.integer(), self.stream.integer()
            if code in _CODE_WITH_ATTRIBUTES:
                self.item()
            self.item()
            self._skip_call(self.stream.integer())
            code = self.stream.integer()
        if code == _REPEAT_USE:
            self.stream.integer()
        else:
            self.item()


def _expanded(name: str, state: RObject) -> RObject:
    """Return the vector that R stored in the compact (ALTREP) class `name`, from its `state`.

    R keeps `1:n` as its ends, `as.character(numbers)` as the numbers, and some vectors inside a wrapper.
    """
    if name in ("compact_intseq", "compact_realseq"):
        count, start, step = map(int, state.value)
        return RObject("integer" if name == "compact_intseq" else "double", range(start, start + count * step, step))
    if name != "deferred_string" and not name.startswith("wrap_"):
        return RObject("other")
    inner = state.value[0][1] if state.kind == "pairlist" else state.value[0]
    if name != "deferred_string":
        return RObject(inner.kind, inner.value)
    if inner.kind == "other":
        return RObject("other", inner.value)
    return RObject("character", Numerals(inner.value, inner.kind == "integer"))
