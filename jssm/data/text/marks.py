"""The marks that publishers write in place of a value, or beside one."""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jssm.data.notes import note
from jssm.data.text import dates, numerals
from jssm.data.text.numerals import Place, Style

Treatment = Literal["missing", "censored", "flagged", "bracketed", "minus_last"]

_LONGEST = 60  # characters
_MOST_LISTED = 8
_PLAIN_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+")
# A letter or a word in brackets, a numbered footnote, or stars and daggers.
_FOOTNOTE = (
    r"\[(?:[A-Za-z][\w ,]{0,20}|\d\d?)\]|\((?:[A-Za-z]{1,3}|\d\d?)\)|[*#†‡]+|[¹²³⁴⁵⁶⁷⁸⁹ᵉᵖʳᴱ]+"
    r"|(?<= )\d\d?\)"
)
# Letters that could be a unit of size, as in 1.2B, 3 m or 4 bn, are no flags.
_LETTERS = (
    r"(?<= )(?!bn)[bcdefinprsuz]{1,4}|(?<=[\d ])(?:[per]{1,2}|[sPERACD])"
    r"|(?i:provisional|preliminary|estimated?|revised)"
)
_FLAGGED = re.compile(rf"(.*?\d.*?) ?((?:(?:{_FOOTNOTE}|{_LETTERS})[ ,]?){{1,4}})")
_FLAG_FIRST = re.compile(r"(\([pePErR]\)|\[[per]\]|[pePErR](?= )|[*~]) ?(.*\d.*)")
_BOUND = re.compile(r"([<≤>≥])=? ?(.*\d.*)")
_NO_VALUE = re.compile(
    rf":(?: ?@?[A-Za-z]{{1,4}})?|[-:.…·/_\N{{EN DASH}}]+ ?(?:{_FOOTNOTE})?|(?:{_FOOTNOTE})|\\N"
)
# Offices' letters for a value that is withheld, and the words of weather stations and river gauges.
_NO_VALUE_WORDS = frozenset(
    "x f m mm nd n.d. n/d np n.p. n.a nr ice eqp ssn bkw dis dry fld mnt rat tst".split()  # noqa: SIM905
)
# Too little to measure or to print. In American tables (Z) is that; in British ones [z] is missing.
_TRACES = frozenset(["t", "tr", "trace", "[low]", "(z)", "zfl", "bdl", "<dl", "<lod", "<loq"])
_MEANINGS = {
    "p": "provisional",
    "e": "estimated or uncertain",
    "r": "revised",
    "b": "a break in the series",
    "f": "a forecast",
    "u": "unreliable",
}


class Mark(NamedTuple):
    """What a cell holds besides a plain number."""

    treatment: Treatment
    text: str  # as a note quotes it
    number: str = ""  # the spelling of the number that is left


def of(text: str) -> Mark | None:
    """Return a cell's mark; or None if it is empty, a plain number, or other text."""
    if not text or len(text) > _LONGEST or _PLAIN_NUMBER.fullmatch(text):
        return None
    plain = " ".join(text.translate(numerals.PLAIN).split())
    lower = plain.lower()
    if lower in numerals.MISSING or lower in _NO_VALUE_WORDS:
        return None if lower == "nan" else Mark("missing", text)
    if numerals.is_number(plain):
        if plain.endswith("-"):
            return Mark("minus_last", text, plain)
        return Mark("bracketed", text, plain) if plain.startswith("(") else None
    if lower in _TRACES:
        return Mark("censored", text, "0")
    if _NO_VALUE.fullmatch(plain):
        return Mark("missing", text)
    number, flag = _split_flag(plain)
    if (bound := _BOUND.fullmatch(number)) and numerals.is_number(bound[2]):
        return Mark("censored", number, bound[2])
    return Mark("flagged", flag, number) if flag and numerals.is_number(number) else None


def split_time(text: str) -> tuple[str, str]:
    """Return a time such as 2024 [p] without its flag, and the flag, which may be empty."""
    if text[-1:].isdecimal():
        return text, ""
    label, flag = _split_flag(text)
    is_time = flag and (re.fullmatch(r"\d{4}", label) or dates.is_period(label))
    return (label, flag) if is_time and not dates.is_date(text) else (text, "")


def _split_flag(text: str) -> tuple[str, str]:
    if len(text) <= _LONGEST:
        if match := _FLAGGED.fullmatch(text):
            return match[1].strip(), match[2]
        if match := _FLAG_FIRST.fullmatch(text):
            return match[2], match[1]
    return text, ""


def is_blank(text: str) -> bool:
    """Tell whether a cell is empty, or has a mark for no value that could not be a name."""
    lower = text.strip().lower()
    return lower in numerals.MISSING or bool(
        _NO_VALUE.fullmatch(lower) and lower not in _TRACES and not numerals.is_number(lower)
    )


def explained(flag: str) -> str:
    """Quote a flag, with its usual meaning if it has one."""
    letters = flag.strip("()[] ").lower()
    known = len(letters) <= 3 and letters.isalpha() and flag != "B"
    meanings = [_MEANINGS[x] for x in letters if x in _MEANINGS] if known else []
    return repr(flag) + f" ({'; '.join(meanings)})" * bool(meanings)


def note_mixed_percent(column: str, texts: Sequence[str]) -> None:
    """Say so if only some of a column's numbers have a percent sign, which divides them by 100."""
    percent = next((text for text in texts if text.endswith("%")), None)
    if percent is None:
        return
    plain = next((text for text in texts if re.fullmatch(r"-?[\d.,]*[1-9][\d.,]*", text)), None)
    if plain is not None:
        note(
            f"Column {column!r} holds both {percent!r}, which is divided by 100, and {plain!r}, "
            "which is not. If both are in percent, write all with the sign or all without it."
        )


def numbers(
    texts: Sequence[str], style: Style, place: Place, counts: np.ndarray | None = None
) -> np.ndarray:
    """Read distinct spellings of values. Given how often each occurs, say what the marks became."""
    named = style.missing_texts
    found = [Mark("missing", x) if x.casefold() in named else of(x) for x in texts]
    if any(mark and mark.text in ("A", "C", "D") for mark in found):  # B is then a grade too.
        found = [mark or _graded_b(text) for text, mark in zip(texts, found, strict=True)]
    marks = {i: mark for i, mark in enumerate(found) if mark is not None}
    bare = [text if mark is None else mark.number for text, mark in zip(texts, found, strict=True)]
    values = numerals.numbers(bare, style, place)
    for i, mark in marks.items():
        if mark.treatment == "censored" and mark.text[0] in "<≤" and values[i] > 0:
            values[i] /= 2  # It lies between nothing and the limit.
    for i in np.flatnonzero(style.is_missing(values)).tolist():
        if i not in marks or marks[i].treatment != "censored":
            values[i], marks[i] = np.nan, Mark("missing", texts[i])
    if counts is not None:
        _tell(texts, marks, values, counts, style, place)
    return values


def _graded_b(text: str) -> Mark | None:
    return Mark("flagged", "B", text[:-1]) if re.fullmatch(r".*\d ?B", text) else None


def _tell(
    texts: Sequence[str],
    marks: Mapping[int, Mark],
    values: np.ndarray,
    counts: np.ndarray,
    style: Style,
    place: Place,
) -> None:
    """Make one note for each treatment, which lists its marks."""
    openings: dict[Treatment, str] = {
        "missing": "These marks are read as missing values",
        "censored": "Censored values are replaced",
        "flagged": "Values with these flags are used as they stand",
        "bracketed": "A number in brackets is read as negative",
        "minus_last": "A minus after a number is read as its sign, as in accounts",
    }
    for treatment, opening in openings.items():
        own = {i: mark for i, mark in marks.items() if mark.treatment == treatment}
        if not own:
            continue
        cells = collections.Counter[str]()
        for i, mark in own.items():
            shown = {
                "missing": repr(mark.text),
                "flagged": explained(mark.text),
            }.get(treatment, f"{mark.text!r} by {values[i]:g}")
            cells[shown] += int(counts[i])
        most = 1 if treatment in ("bracketed", "minus_last") else _MOST_LISTED
        listed = [f"{shown} in {n:,} cell(s)" for shown, n in cells.most_common(most)]
        first = min(own)
        message = f"{opening}: {', '.join(listed)}{', and others' * (len(cells) > most)}."
        message += f" An example is {texts[first]} in {place(first).rstrip(',')}."
        if treatment == "censored" and style.has_flags:
            message += " To read such a mark as missing, name it with --missing."
        if "'-'" in cells:
            message += " If '-' stands for zero, as in some offices' tables, write 0."
        note(message)
