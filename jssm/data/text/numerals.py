"""Numbers as people write them: 1,234.5, 1.234,5, (12), 5%, $3 or NA.

"1.234" alone does not show whether its point is a decimal one. So `read_numbers` takes all the
distinct spellings in a column, and reads them under one convention.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jssm.errors import InputError

# The spellings of a missing value, in lower case.
_MISSING_WORDS = {"na", "n/a", "#n/a", "#na", "<na>", "n.a.", "nan", "nat"}
_MISSING_WORDS |= {"null", "none", "nil", "missing"}
_MISSING_SIGNS = {"", "-", "--", ".", "..", "?", "\N{EN DASH}", "\N{EM DASH}"}
_FAILED_FORMULAS = {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}
MISSING = frozenset(_MISSING_WORDS | _MISSING_SIGNS | _FAILED_FORMULAS)

# For `str.translate`: typographic spaces and signs, and the full-width forms of East Asian text.
_FULL_WIDTH_OFFSET = 0xFEE0
TO_ASCII = str.maketrans(
    {
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{MINUS SIGN}": "-",
    }
    | {chr(_FULL_WIDTH_OFFSET + code): chr(code) for code in range(ord("!"), ord("~") + 1)}
)

_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
_CURRENCY_SIGN = re.compile("^(?P<minus>-?)[$€£¥₹] ?|[$€£¥₹]$")  # as in -$5 or 5€
_LONGEST = 400  # characters

# Given the position of a spelling in a list, this says where it first stands in the table. An
# example is "column 'y', line 2,".
Place = Callable[[int], str]


class Style(NamedTuple):
    """How a table's text is to be read. What is None is decided from the text itself."""

    decimal: str | None = None  # "." or ","
    date_order: str | None = None  # "ymd", "dmy" or "mdy"
    delimiter: str = ","
    from_command: bool = False  # If so, messages name the command's options.
    missing: tuple[str, ...] = ()  # the user's codes for a missing value: numbers or text

    @property
    def missing_texts(self) -> set[str]:
        """The codes for a missing value, to compare with a cell's `casefold()`."""
        return {code.strip().casefold() for code in self.missing}

    def is_missing(self, values: np.ndarray) -> np.ndarray:
        """Tell which values equal a code for a missing value, in double or in single precision."""
        is_code = np.zeros(values.shape, bool)
        for code in self.missing:
            number = self._read_code(code)
            if number is not None:
                with np.errstate(over="ignore"):
                    is_code |= (values == number) | (values == float(np.float32(number)))
        return is_code

    def _read_code(self, code: str) -> float | None:
        """Read a code as the table's numbers are written, or else in either way."""
        for decimal in (self.decimal or ".", ".", ","):
            number = _read_number(code, decimal)
            if number is not None:
                return number
        return None

    def remedy(self, options: str) -> str:
        """Say how to settle an ambiguity, given the command's options that do so."""
        return f"Settle it with {options}" if self.from_command else "Convert that column first."


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of numbers with these separators. The examples have a decimal point."""
    return re.compile(
        rf"""
        [-+]?
        (?:
            (?:
                \d+                                                 # 1234567
              | [1-9]\d{{0,2}} (?:[{thousands} ']\d{{3}})+          # 1,234,567 or 1'234'567
              | [1-9]\d? (?:[{thousands}]\d\d)+ [{thousands}]\d{{3}}  # 12,34,567, as in India
            )
            (?:[{decimal}]\d*)?
          | [{decimal}]\d+                                          # .5
        )
        (?:e[-+]?\d+)?
        | [-+]? inf(?:inity)?
        """,
        re.VERBOSE,
    )


# Both of these go by the decimal separator.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_THOUSANDS_SEPARATOR = {".": re.compile("[ ',]"), ",": re.compile("[ '.]")}


def _read_number(text: str, decimal: str) -> float | None:
    """Read text under one decimal separator. A missing value is NaN, and other text is None."""
    if decimal == "." and _PLAIN_NUMBER.fullmatch(text):  # Most are, and this is quicker.
        return float(text)
    text = text.translate(TO_ASCII).strip().lower()
    if text in MISSING:
        return np.nan
    text = _with_minus_first(text)
    if len(text) > _LONGEST:
        return None
    is_percent = text.endswith("%")
    text = text.removesuffix("%") if is_percent else _CURRENCY_SIGN.sub(r"\g<minus>", text)
    text = text.rstrip()
    if not _NUMBER[decimal].fullmatch(text):
        return None
    number = float(_THOUSANDS_SEPARATOR[decimal].sub("", text).replace(",", "."))
    return number / 100 if is_percent else number


def _with_minus_first(text: str) -> str:
    """Rewrite the negative numbers of accounts, (12) and 12-, as -12."""
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    if text.endswith("-"):
        return "-" + text[:-1]
    return text


def unambiguous(number: float) -> str:
    """Write a number so that it reads the same under either decimal separator: 1.25 as 125e-2."""
    whole, _, fraction = np.format_float_positional(number, trim="-").partition(".")
    return f"{whole}{fraction}e-{len(fraction)}" if fraction else whole


def is_plain(text: str) -> bool:
    """Tell whether `text` is digits, with at most a minus and a decimal point."""
    return bool(_PLAIN_NUMBER.fullmatch(text))


def is_number(text: str) -> bool:
    """Tell whether some convention reads `text` as a number or as missing."""
    return _read_number(text, ".") is not None or _read_number(text, ",") is not None


def read_numbers(texts: Sequence[str], style: Style, place: Place) -> np.ndarray:
    """Read a column's distinct spellings under the one decimal separator that suits them all."""
    decimals = [style.decimal] if style.decimal else [".", ","]
    readings = [[_read_number(text, decimal) for text in texts] for decimal in decimals]
    complete = [np.array(reading, float) for reading in readings if None not in reading]
    if not complete:
        best = min(readings, key=lambda reading: reading.count(None))
        i = best.index(None)
        raise _unreadable(texts[i], place(i), style)
    if len(complete) == 2:
        with_point, with_comma = complete
        _refuse_ambiguous(texts, with_point, with_comma, style, place)
    return complete[0]


def _unreadable(text: str, where: str, style: Style) -> InputError:
    cell = f"{text!r} in {where}"
    if is_number(text):
        return InputError(f"{cell} has another decimal mark than the rest. Write all with one.")
    if style.from_command:
        remedy = "If it stands for a missing value, name it with --missing."
    else:
        remedy = "Leave a missing value empty, or write NA."
    return InputError(f"{cell} is not a number. {remedy}")


def _refuse_ambiguous(
    texts: Sequence[str], with_point: np.ndarray, with_comma: np.ndarray, style: Style, place: Place
) -> None:
    """Refuse numbers that differ under the two separators, unless the point is the likely one."""
    ambiguous = np.flatnonzero((with_point != with_comma) & ~np.isnan(with_point)).tolist()
    if any(_may_have_decimal_comma(texts[i], style.delimiter) for i in ambiguous):
        i = ambiguous[0]
        raise InputError(
            f"{texts[i]!r} in {place(i)} could be {with_point[i]:g} or {with_comma[i]:g}, and no "
            f"other value tells which. {style.remedy('--decimal . or --decimal ,')}"
        )


def _may_have_decimal_comma(text: str, delimiter: str) -> bool:
    """Tell whether a cell such as 1.234 or 1,234 may well come from a file with decimal commas.

    Such files usually have semicolons between their cells, and hardly ever commas.
    """
    return delimiter == ";" or (delimiter != "," and "," in text)
