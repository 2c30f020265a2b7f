"""Numbers as people write them. Each function takes a column's distinct spellings."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jssm.errors import InputError

MISSING = "|na|n/a|#n/a|#na|<na>|n.a.|nan|null|none|nat|nil|missing|-|--|.|..|?".split("|")  # noqa: SIM905
MISSING += ["\N{EN DASH}", "\N{EM DASH}"]
# What a spreadsheet shows where a formula has failed.
MISSING += ["#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"]
_SIMPLE = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
_CURRENCY = "[$€£¥₹]"

# Says where a spelling, given by its position in the list, first stands.
Place = Callable[[int], str]


class Style(NamedTuple):
    """How a table's text is to be read. None leaves it to the evidence."""

    decimal: str | None = None
    date_order: str | None = None
    delimiter: str = ","
    has_flags: bool = False  # whether it came through the command, which has options for these
    missing: tuple[str, ...] = ()  # the user's codes for a missing value: numbers or text

    @property
    def missing_texts(self) -> set[str]:
        """Those codes, to compare with a cell in any case."""
        return {code.strip().casefold() for code in self.missing}

    def is_missing(self, values: np.ndarray) -> np.ndarray:
        """Tell which numbers are among those codes, in double or in single precision."""
        found = np.zeros(values.shape, bool)
        for code in self.missing:
            readings = (_number(code, mark) for mark in (self.decimal or ".", ".", ","))
            if (number := next((x for x in readings if x is not None), None)) is not None:
                with np.errstate(over="ignore"):
                    found |= (values == number) | (values == float(np.float32(number)))
        return found

    def remedy(self, flags: str) -> str:
        """Say how to settle an ambiguity."""
        return f"Settle it with {flags}" if self.has_flags else "Convert that column first."


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", r"\.")}
PLAIN = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'", "\u2212": "-"})
PLAIN |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # the full-width forms


def _number(text: str, mark: str) -> float | None:
    if mark == "." and _SIMPLE.fullmatch(text):  # as most are
        return float(text)
    text = text.translate(PLAIN).strip().lower()
    if text in MISSING:
        return np.nan
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):  # as accounting programs write it
        text = "-" + text[:-1]
    if len(text) > 400:
        return None
    scale, text = (
        (100, text[:-1])
        if text.endswith("%")
        else (1, re.sub(f"^(-?){_CURRENCY} ?|{_CURRENCY}$", r"\1", text))
    )
    if not _GRAMMARS[mark].fullmatch(text := text.rstrip()):
        return None
    return float(re.sub("[ ',]" if mark == "." else "[ '.]", "", text).replace(",", ".")) / scale


def unambiguous(number: float) -> str:
    """Write a number so that it reads the same under either decimal mark."""
    whole, _, fraction = np.format_float_positional(number, trim="-").partition(".")
    return f"{whole}{fraction}e-{len(fraction)}" if fraction else whole


def is_plain(text: str) -> bool:
    """Tell whether `text` is digits, with at most a minus and a decimal point."""
    return bool(_SIMPLE.fullmatch(text))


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
        cell = f"{texts[i]!r} in {place(i)}"
        if is_number(texts[i]):
            raise InputError(f"{cell} has another decimal mark than the rest. Write all with one.")
        remedy = (
            "If it stands for a missing value, name it with --missing."
            if style.has_flags
            else "Leave a missing value empty, or write NA."
        )
        raise InputError(f"{cell} is not a number. {remedy}")
    first, last = next(iter(whole.values())), list(whole.values())[-1]
    differing = np.flatnonzero((first != last) & ~np.isnan(first)).tolist()
    if any(
        style.delimiter == ";" or ("," in texts[i] and style.delimiter != ",") for i in differing
    ):
        i = differing[0]
        raise InputError(
            f"{texts[i]!r} in {place(i)} could be {first[i]:g} or {last[i]:g}, and no other value "
            f"tells which. {style.remedy('--decimal . or --decimal ,')}"
        )
    return first
