"""This module settles the encoding of text that is not UTF-8: the user states it, or it is guessed from the words."""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import pandas as pd

from ..._core.errors import InputError
from .source import Source

WESTERN = "cp1252"
_LANGUAGES = {"gb18030": "Chinese", "cp932": "Japanese", "cp949": "Korean", "cp1251": "Cyrillic"}
"""The encodings, besides the Western ones, that a guess may choose."""
_MAC = "mac-roman"
_NAMES = {**_LANGUAGES, _MAC: "Western text from a Mac"}
# These are never chosen. They compete so that, say, Greek is not taken for Cyrillic.
_COMPETING_ENCODINGS = (
    WESTERN,
    "big5hkscs",
    "euc_jis_2004",
    "koi8-r",
    "cp866",
    "cp1250",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
)
_WORD = re.compile(rb"[@-~\x80-\xff]+")
_MOST_WORDS = 2000
"""About how many distinct words outside ASCII a guess is made from."""
_PUNCTUATION = "\xa0‘’“”„«»–—…•·†‡§¶°±×÷¹²³¼½¾€£¥¢©®™¿¡´ªº"
_FOREIGN = re.compile(
    # A run of accented letters, a word of nothing else, or one such letter that is a word in no Western language.
    r"[^ -~]{4}|^[^ -~]{2,}$|^[æÆìÌðÐñÑçÇëËïÏîÎûÛýÝÿþÞÁÂÃâã]$"
    # Bytes that Windows-1252 lacks, and those that start Shift-JIS's letters.
    r"|\ufffd|[ƒˆ˜‚‰‹].|^[ŒŽŠ].$|Œ[^dDiIsSuU]"
)
# Korean and Chinese letters often come out as two of these signs, which Western text does not join.
_SIGNS = re.compile("[¡-§©ª¬®-´¶-º¼-¿]{2}")
# Mac Roman's small accented letters, where Windows-1252 would have a capital, a sign or nothing inside a word.
_MAC_LETTER = re.compile(
    rb"(?<![\x80-\xff])(?:[a-z][\x88\x8a-\x90\x98\x9f]|[A-Za-z][\x87-\x90\x98\x9f][a-z\x87-\x9f\xa7]|[a-z]\x99[a-z])"
)


class Guess(NamedTuple):
    """A guessed encoding, and whether the evidence for it is clear enough to need no warning."""

    encoding: str
    sure: bool


def is_encoding(name: str) -> bool:
    """Return whether Python knows a text encoding of this name."""
    try:
        b"\0\0\0\0".decode(name)
    except (LookupError, ValueError):
        return False
    return True


def stated(source: Source) -> str | None:
    """Return the encoding that follows "#" in the source's name, or None. Anything else there is refused."""
    if source.part is not None and not is_encoding(source.part):
        raise InputError(
            f"{source} holds a single table, and {source.part!r} is not an encoding such as cp1251. "
            f"Remove '#{source.part}' from its name."
        )
    return source.part and codecs.lookup(source.part).name


def guess(texts: Iterable[bytes]) -> Guess:
    """Return Mac Roman or Windows-1252 if the words look Western, and else what chardet finds by a clear margin.

    Failing both, the guess is Windows-1252 and is not sure. A table has few distinct words. On so little, detectors
    often mistake Western text, so they never judge it.
    """
    words: dict[bytes, None] = {}
    for text in texts:
        for line in () if text.isascii() else text.splitlines():
            if not line.isascii():
                words.update(dict.fromkeys(word for word in _WORD.findall(line) if not word.isascii()))
        if len(words) > _MOST_WORDS:
            break
    has_mac_letters = any(map(_MAC_LETTER.search, words))
    if has_mac_letters and all(map(_suits_mac_roman, words)):
        return Guess(_MAC, sure=True)
    foreign = sum(map(_is_foreign, words))
    if foreign <= len(words) / 10:
        return Guess(WESTERN, sure=not has_mac_letters)
    import chardet

    sample = b" ".join(list(words)[:_MOST_WORDS])
    ranked = chardet.detect_all(
        sample, ignore_threshold=True, compat_names=False, include_encodings=[*_LANGUAGES, *_COMPETING_ENCODINGS]
    )
    best, second = [*(candidate["confidence"] for candidate in ranked), 0.0][:2]
    encoding = codecs.lookup(ranked[0]["encoding"] or WESTERN).name
    enough = foreign > len(words) / 2 and sum(byte > 127 for byte in sample) >= 8
    if enough and encoding in _LANGUAGES and best > max(0.1, 1.5 * second):
        return Guess(encoding, sure=True)
    return Guess(WESTERN, sure=False)


def _suits_mac_roman(word: bytes) -> bool:
    """Return whether Mac Roman gives letters and punctuation, with no accented capital after a small letter."""
    text = word.decode(_MAC)
    letters_only = all(sign.isascii() or sign.isalpha() or sign in _PUNCTUATION + "≤≥" for sign in text)
    return letters_only and not re.search("[a-zß-ÿ][À-Þ]|[^ -~]{4}", text)


def _is_foreign(word: bytes) -> bool:
    """Return whether a word, read as Windows-1252, looks like no Western language."""
    text = word.decode(WESTERN, errors="replace")
    if _SIGNS.search(text) or re.search("(^|_)[À-ÿ]{2,}(_|$)", text):
        return True
    # Many Chinese and Korean letters have a byte that passes for punctuation, but it is not in such a place.
    inner = text.lstrip("\xa0‘“„«–—…•¿¡").rstrip("\xa0’”“»–—…†‡®™") if len(text) > 2 else text
    return bool(inner.strip(_PUNCTUATION + "µ") and _FOREIGN.search(inner)) or bool(
        re.fullmatch("[’“”•–—‘][@-~]", text)
    )


def how_to_state(source: Source) -> str:
    """Return the sentence that tells the user how to state a file's encoding."""
    return (
        f"State its encoding, as in '{source}#cp1251' (Cyrillic), '#gbk' (Chinese), '#cp932' (Japanese), "
        "'#cp949' (Korean), '#cp1252' (Western) or '#macroman' (Mac), or save it again in UTF-8."
    )


def remark_on(guessed: Guess, frame: pd.DataFrame, source: Source) -> None:
    """Record which encoding was guessed or, if the guess is not sure, ask for it where it changes a column in use."""
    source.remark(
        "encoding",
        f"The encoding of {source.path.name} was guessed to be {guessed.encoding}. If its text is garbled or does not "
        f"match yours, that is the cause. {how_to_state(source)}",
    )
    if guessed.sure:
        if guessed.encoding in _NAMES:
            source.remark("note", f"{source.path.name} is read as {_NAMES[guessed.encoding]} ({guessed.encoding}).")
        return
    for name in source.names:
        raw = name.encode(WESTERN, errors="replace")
        if not source.wants(name) and any(source.wants(raw.decode(other, errors="replace")) for other in _LANGUAGES):
            raise InputError(f"The column names of {source} are in an unknown encoding. {how_to_state(source)}")
    for column, values in frame.items():
        texts = [column, *(() if values.dtype.kind in "iufbM" else values.dropna().unique())]
        if odd := next((text for text in texts if isinstance(text, str) and not text.isascii()), None):
            source.remark(
                "warning",
                f"The encoding of {source.path.name} is not known, so text such as {odd!r} in column {column!r} "
                f"may be garbled. {how_to_state(source)}",
                column,
            )


@contextmanager
def encoding_advice(tables: Iterable[pd.DataFrame]) -> Iterator[None]:
    """Add to an error that quotes text outside ASCII how to state the encodings that were guessed for these tables."""
    try:
        yield
    except InputError as error:
        if not str(error).isascii() and "State its encoding" not in str(error):
            remarks = (remark for table in tables for remark in table.attrs.get("remarks", ()))
            advice = dict.fromkeys(remark.text for remark in remarks if remark.kind == "encoding")
            error.args = (" ".join([str(error), *advice]),)
        raise


def unreadable(source: Source, encoding: str | None) -> InputError:
    """Return the error for bytes that the stated `encoding` does not have, or the guessed one if that is None."""
    problem = f"is not text in {encoding}" if encoding else "is not UTF-8, and its encoding cannot be told"
    return InputError(f"{source} {problem}. It may be damaged. If it is not: {how_to_state(source)}")
