"""Whether two labels are likely to be one level, written in two ways."""

import re

from ..arms import named_like_control
from ..cells import fold

# Signs and numbers tell levels apart: HER2+ and HER2-, <65 and >65, 1.5 mg and 15 mg, stages II and III.
_WORD = re.compile(r"\d+(?:[.,]\d+)?|[^\W\d_]+|[+<>=≤≥]|-(?!\w)|(?<!\w)-")
_MARK = re.compile(r"\d.*|[+<>=≤≥-]|(i{1,3}|iv|vi{0,3})[abc]?|non?|not")


def _words(level: str) -> list[str]:
    return _WORD.findall(fold(level))


def _marks(level: str) -> list[str]:
    words = _words(level)
    return [word for word in words if _MARK.fullmatch(word) or (len(word) == 1 and len(words) > 1)]


def is_graded(level: str) -> bool:
    """Such as a stage, a dose or an age band, of which sound studies may have different ones."""
    return any(word not in ("no", "non", "not") for word in _marks(level))


def same_but_for_punctuation(one: str, other: str) -> bool:
    return "".join(_words(one)) == "".join(_words(other)) != "" and (
        re.findall(r"\d+", one) == re.findall(r"\d+", other)
    )


def _common(one: str, other: str) -> int:
    """The length of their common start."""
    unequal = (place for place, (ours, theirs) in enumerate(zip(one, other, strict=False)) if ours != theirs)
    return next(unequal, min(len(one), len(other)))


def mistyped(one: str, other: str) -> bool:
    """One letter is added, lost or changed, or two are swapped."""
    if _marks(one) != _marks(other):
        return False
    one, other = fold(one), fold(other)
    size, start = max(len(one), len(other)), _common(one, other)
    end = _common(one[start:][::-1], other[start:][::-1])
    one, other = one[start : len(one) - end], other[start : len(other) - end]
    swapped = len(one) == 2 and one == other[::-1]
    # A first letter makes another word: typical and atypical.
    return (swapped and size >= 4) or (max(len(one), len(other)) == 1 and size >= 5 and start > 0)


def abbreviated(one: str, other: str) -> bool:
    """As F for Female, CR for Complete response, PBO for Placebo, or Low for Low dose."""
    short, long = sorted([one, other], key=len)
    few, many = _words(short), _words(long)
    if not few or not many:
        return False
    letters, initials = "".join(few), "".join(word[0] for word in many)
    if len(many) > 1 and letters == initials:
        return True
    if _marks(short) != _marks(long) and not (len(few) == len(many) == 1 and not is_graded(short)):
        return False
    if len(few) <= len(many) and all(whole.startswith(part) for part, whole in zip(few, many, strict=False)):
        return not (is_graded(short) or is_graded(long)) or _marks(short) == _marks(long)
    rest = iter(many[0])
    contracted = short.isupper() and len(few) == len(many) == 1 and 2 <= len(letters) <= len(many[0]) - 2
    return contracted and letters[0] == initials[0] and all(letter in rest for letter in letters)


def alike(one: str, other: str, *, arms: bool) -> bool:
    if arms and named_like_control(one) and named_like_control(other):
        return True
    return same_but_for_punctuation(one, other) or mistyped(one, other) or abbreviated(one, other)
