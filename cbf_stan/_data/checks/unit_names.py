"""Units of measurement are read here from the ways in which data sets spell them."""

import re
import unicodedata
from typing import NamedTuple

from ..cells import fold, squeeze


class Unit(NamedTuple):
    """A unit is `size` times the base unit of its `dimension`. Units of one dimension differ by a factor."""

    dimension: str
    size: float


_DAY = 86_400
_PREFIXES = {"": 1, "k|kilo": 1e3, "d|deci": 0.1, "c|centi": 0.01, "m|milli": 1e-3, "u|μ|mc|micro": 1e-6}
_PREFIXES |= {"n|nano": 1e-9, "p|pico": 1e-12, "f|femto": 1e-15}
# Only the case tells millimolar (mM) from millimetres (mm). "mM/L" is a common way to write mmol/L.
_MOLAR = re.compile(r"(?:(?<=\b[muμnpf])M|(?i:molar))\b(?![*^])(?:/[lL]\b)?")
_METRIC = {
    "mass": "g|gm|gram|gramme",
    "length": "m|meter|metre",
    "volume": "l|liter|litre",
    "amount": "mol|mole",
    "charge": "eq",
    "activity": "i?u|unit",
    "time": "s|sec|second",
}
"""For each dimension, a pattern for the names of its base unit, which may take the `_PREFIXES`."""
_SPELLINGS = {
    "kilo": Unit("mass", 1000),
    "lb|pound": Unit("mass", 453.59237),
    "oz|ounce": Unit("mass", 28.349523125),
    "in|inch|inche": Unit("length", 0.0254),
    "ft|foot|feet": Unit("length", 0.3048),
    "m2|sqm": Unit("area", 1),
    "173(m2|sqm)": Unit("area", 1.73),
    "cm2": Unit("area", 1e-4),
    "mm2": Unit("area", 1e-6),
    "cc|cm3": Unit("volume", 1e-3),
    "mm3|cumm": Unit("volume", 1e-6),
    "min|minute": Unit("time", 60),
    "h|hr|hour": Unit("time", 3600),
    "d|day": Unit("time", _DAY),
    "wk|week": Unit("time", 7 * _DAY),
    "mo|mon|mth|month": Unit("time", 365.25 / 12 * _DAY),
    "y|yr|year": Unit("time", 365.25 * _DAY),
    "mmhg|torr": Unit("pressure", 133.322),
    "kpa": Unit("pressure", 1000),
    "(°|deg|degree|degrees)?(c|celsius|centigrade)": Unit("Celsius", 1),
    "(°|deg|degree|degrees)?(f|fahrenheit)": Unit("Fahrenheit", 1),
    "%|percent|percentage|pct": Unit("proportion", 0.01),
    "fraction|proportion": Unit("proportion", 1),
    "bpm": Unit("count/time", 1 / 60),
    "|1|beat|breath|cell|count": Unit("count", 1),
    "gi": Unit("count", 1e9),
    "ti": Unit("count", 1e12),
    **{
        f"({prefix})({names})": Unit(dimension, size)
        for dimension, names in _METRIC.items()
        for prefix, size in _PREFIXES.items()
    },
}
"""The unit that each pattern names, in lower case and without spaces or points. The first match counts."""


def read_unit(text: str, *, allow_unknown: bool = False) -> Unit | None:
    """Return the unit that text such as "Kg", "DAYS" or "mg/dL" names, or None if it names no known one.

    With `allow_unknown`, an unknown part, such as the last of "mg/dose", is a dimension of its own.
    """
    text = _MOLAR.sub("mol/L", unicodedata.normalize("NFKC", text))
    plain = re.sub(r"[ ._{}]", "", fold(text).replace(" per ", "/").replace("(s)", ""))
    if not plain.strip("1"):
        return None
    parts = [
        _simple_unit(part) or (Unit(squeeze(part.replace("^", "")).removesuffix("s"), 1) if allow_unknown else None)
        for part in plain.split("/")
    ]
    units = [part for part in parts if part]
    if len(units) < len(parts):
        return None
    size = units[0].size
    for denominator in units[1:]:
        size /= denominator.size
    # Rounding makes mg/L and ug/mL one unit.
    return Unit("/".join(unit.dimension for unit in units), float(f"{size:.12g}"))


def _simple_unit(text: str) -> Unit | None:
    """Return the unit that folded text without a "/" names, such as "mg" or "10^9", or None if it is not known."""
    if power := re.fullmatch(r"x?10(?:\^|\*{1,2}|e)?([1-9]|1[0-2])(?:cells)?", text):
        return Unit("count", 10.0 ** int(power[1]))
    text = re.sub(r"\^|\*\*", "", text)
    # The plural comes second, so that "ms" is not metres.
    for spelling in (text, text.removesuffix("s")):
        for pattern, unit in _SPELLINGS.items():
            if re.fullmatch(pattern, spelling):
                return unit
    return None
