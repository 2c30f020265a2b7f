"""Numbers as people write them. Each function takes a column's distinct spellings."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

MISSING = [
    "",
    "na",
    "n/a",
    "#n/a",
    "#na",
    "<na>",
    "n.a.",
    "nan",
    "null",
    "none",
    "nat",
    "nil",
    "missing",
    "-",
    "--",
    ".",
    "..",
    "?",
]
MISSING += ["\N{EN DASH}", "\N{EM DASH}"]

# Says where a spelling, given by its position in the list, first stands.
Place = Callable[[int], str]


class Style(NamedTuple):
    """How a table's text is to be read. None leaves it to the evidence."""

    decimal: str | None = None
    date_order: str | None = None
    delimiter: str = ","


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", r"\.")}
PLAIN = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'", "\u2212": "-"})


def _number(text: str, mark: str) -> float | None:
    text = text.translate(PLAIN).strip().lower()
    if text in MISSING:
        return np.nan
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if not _GRAMMARS[mark].fullmatch(text):
        return None
    return float(re.sub("[ ',]" if mark == "." else "[ '.]", "", text).replace(",", "."))


def is_number(text: str) -> bool:
    """Tell whether some convention reads `text` as a number or as missing."""
    return any(_number(text, mark) is not None for mark in _GRAMMARS)


def numbers(texts: Sequence[str], style: Style, place: Place) -> np.ndarray:
    """Read numbers under the one decimal mark that suits them all."""
    readings = {mark: [_number(text, mark) for text in texts] for mark in style.decimal or ".,"}
    whole = {
        mark: np.array(reading, float) for mark, reading in readings.items() if None not in reading
    }
    if not whole:
        nearest = min(readings.values(), key=lambda reading: reading.count(None))
        i = nearest.index(None)
        problem = (
            "has another decimal mark than the rest" if is_number(texts[i]) else "is not a number"
        )
        raise ValueError(
            f"{texts[i]!r} in {place(i)} {problem}. Leave a missing value empty, or write NA."
        )
    first, last = next(iter(whole.values())), list(whole.values())[-1]
    differing = np.flatnonzero((first != last) & ~np.isnan(first)).tolist()
    if any(
        style.delimiter == ";" or ("," in texts[i] and style.delimiter != ",") for i in differing
    ):
        i = differing[0]
        raise ValueError(
            f"{texts[i]!r} in {place(i)} could be {first[i]:g} or {last[i]:g}, and no other value "
            "tells which. Settle it with --decimal . or --decimal ,"
        )
    return first
