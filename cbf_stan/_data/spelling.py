"""Whether two labels are likely to be one level, written in two ways."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import SequenceMatcher

from .arms import named_like_control
from .cells import fold

# Signs and numbers tell levels apart: HER2+ and HER2-, <65 and >65, 1.5 mg and 15 mg, stages II and III.
_WORD = re.compile(r"\d+(?:[.,]\d+)?|[^\W\d_]+|[+<>=≤≥]|-(?!\w)|(?<!\w)-")
_MARK = re.compile(r"\d.*|[+<>=≤≥-]|(i{1,3}|iv|vi{0,3})[abc]?|non?|not")
"""A word that tells one level from its neighbours: a number, a sign, a Roman numeral or a negation."""
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
_INERT = re.compile(r"\b(placebo|pbo)\b|^0 ?[mµ]?g\b")
"""Labels of an arm that gets no active drug, such as "0 mg"."""


def _words(level: str) -> list[str]:
    """Return a label's words, numbers and signs, in lower case."""
    return _WORD.findall(fold(unicodedata.normalize("NFKC", level)))


def _marks(level: str) -> list[str]:
    """Return the words that tell a level from its neighbours: those of `_MARK`, and single letters as in Arm A."""
    words = _words(level)
    return [word for word in words if _MARK.fullmatch(word) or (len(word) == 1 and len(words) > 1)]


def is_graded(level: str) -> bool:
    """Return whether a level is like a stage, a dose or an age band, of which sound studies may have different ones."""
    return any(word not in ("no", "non", "not") for word in _marks(level))


def another_grade(one: str, other: str) -> bool:
    """Return whether two labels differ only in grade, as 10 mg and 20 mg or Drug A and Drug B do.

    Stage 2 and Stage II do not.
    """
    marks = [[mark for mark in _marks(level) if mark[0].isalnum()] for level in (one, other)]
    rest = [
        [word for word in _words(level) if word not in level_marks]
        for level, level_marks in zip((one, other), marks, strict=True)
    ]
    are_digits = [[mark[0].isdigit() for mark in level_marks] for level_marks in marks]
    return is_graded(one) and marks[0] != marks[1] and are_digits[0] == are_digits[1] and rest[0] == rest[1]


def different_degrees(levels: Sequence[str]) -> bool:
    """Return whether the levels are distinct degrees, such as Mild and Severe, but not Medium and Moderate."""
    names = [re.sub(r"medium|mid|intermediate", "moderate", fold(level)) for level in levels]
    return len(set(names)) == len(names) and all(re.fullmatch(r"(very )?(mild|moderate|severe)", n) for n in names)


def same_but_for_punctuation(one: str, other: str) -> bool:
    """Return whether two labels have the same letters, signs and numbers."""
    return "".join(_words(one)) == "".join(_words(other)) != "" and (
        re.findall(r"\d+", one) == re.findall(r"\d+", other)
    )


def _common(one: str, other: str) -> int:
    """Return the length of the start that two texts share."""
    unequal = (place for place, (ours, theirs) in enumerate(zip(one, other, strict=False)) if ours != theirs)
    return next(unequal, min(len(one), len(other)))


def mistyped(one: str, other: str) -> bool:
    """Return whether two labels differ by one letter that is added, lost or changed, or by two that are swapped."""
    if _marks(one) != _marks(other):
        return False
    one, other = fold(one), fold(other)
    size, start = max(len(one), len(other)), _common(one, other)
    end = _common(one[start:][::-1], other[start:][::-1])
    one, other = one[start : len(one) - end], other[start : len(other) - end]
    swapped = len(one) == 2 and one == other[::-1]
    # A first letter makes another word: typical and atypical.
    return (swapped and size >= 4) or (max(len(one), len(other)) == 1 and size >= 5 and start > 0)


def resemblance(one: str, other: str) -> float:
    """Return how alike two labels are, from 0 to 1, which is for the same letters in any order."""
    one, other = fold(one), fold(other)
    return 1.0 if sorted(one) == sorted(other) else SequenceMatcher(None, one, other).ratio()


def abbreviated(one: str, other: str) -> bool:
    """Return whether one label is short for the other.

    Examples are F for Female, CR for Complete response, PBO for Placebo, and Low for Low dose.
    """
    short, long = sorted([one, other], key=len)
    few, many = _words(short), _words(long)
    if not few or not many:
        return False
    letters, initials = "".join(few), "".join(word[0] for word in many)
    # A remark in brackets need not be abbreviated: CR for Complete response (confirmed).
    if len(many) > 1 and letters in (initials, "".join(word[0] for word in _words(long.partition("(")[0]))):
        return True
    if _marks(short) != _marks(long) and not (len(few) == len(many) == 1 and not is_graded(short)):
        return False
    if len(few) == 1 < len(many) and short.isupper() and len(letters) == len(many) and letters != many[0]:
        return False  # other words' initials: PR is not Progressive disease
    if len(few) <= len(many) and all(whole.startswith(part) for part, whole in zip(few, many, strict=False)):
        return not (is_graded(short) or is_graded(long)) or _marks(short) == _marks(long)
    rest = iter(many[0])
    contracted = short.isupper() and len(few) == len(many) == 1 and 2 <= len(letters) <= len(many[0]) - 2
    return contracted and letters[0] == initials[0] and all(letter in rest for letter in letters)


def _within(one: str, other: str) -> bool:
    """Return whether one label's words occur, in order, in the other.

    Examples are Low in Xanomeline Low Dose, 65-80 in 65 to 80, A in Arm A, and II in Stage 2.
    """
    short, long = sorted([one, other], key=lambda level: len(_words(level)))
    few, many, marks = (
        [_ROMAN.get(word, word) for word in word_list] for word_list in (_words(short), _words(long), _marks(long))
    )
    rest = iter(many)
    return bool(few) and set(marks) <= set(few) and all(word in rest for word in few)


def _both_controls(one: str, other: str) -> bool:
    """Return whether both labels name a control arm."""
    plain = [named_like_control(level) for level in (one, other)]
    return all(plain) or (any(plain) and bool(_INERT.search(fold(other if plain[0] else one))))


def may_be(value: str, level: str) -> bool:
    """Return whether a value that no row has is likely to be a slip for this level."""
    return alike(value, level, arms=False) or (resemblance(value, level) >= 0.75 and not another_grade(value, level))


def alike(one: str, other: str, *, arms: bool) -> bool:
    """Return whether two labels are likely to be one level. If they are `arms`, any two names of a control are."""
    if arms and _both_controls(one, other):
        return True
    return any(test(one, other) for test in (same_but_for_punctuation, mistyped, abbreviated, _within))
