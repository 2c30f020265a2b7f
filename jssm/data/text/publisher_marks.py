"""The marks that publishers write in place of a value, or beside one.

| treatment | examples | value |
|---|---|---|
| "missing" | `:`, `...`, `[x]`, `ND` | NaN |
| "censored" | `<1`, `>100`, `trace` | half of an upper limit; a lower limit itself; 0 |
| "flagged" | `12.3 p`, `12.3*`, `(r) 12.3` | the number. The rest of the cell is its flag |
| "bracketed" | `(12)` | -12 |
| "minus_last" | `12-` | -12 |
"""

from __future__ import annotations

import collections
import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jssm.data.text import dates, numerals
from jssm.data.text.numerals import Place, Style
from jssm.notes import note

Treatment = Literal["missing", "censored", "flagged", "bracketed", "minus_last"]

_LONGEST = 60  # characters in a cell that has a mark
_MOST_LISTED = 8  # marks in one note

_UNMARKED_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+")
_FOOTNOTE = r"""
    \[ (?: [A-Za-z][\w ,]{0,20} | \d\d? ) \]    # [p], [note 4] or [12]
  | \( (?: [A-Za-z]{1,3} | \d\d? ) \)           # (P), (NA) or (1)
  | [*#†‡]+
  | [¹²³⁴⁵⁶⁷⁸⁹ᵉᵖʳᴱ]+
  | (?<=[ ]) \d\d? \)                           # 1), after a space
"""
# Letters that could be a unit of size, as in 1.2B, 3 m or 4 bn, are no flags.
_FLAG_LETTERS = r"""
    (?<=[ ]) (?!bn) [bcdefinprsuz]{1,4}         # Eurostat's, after a space: 12.3 bep
  | (?<=[\d ]) (?: [per]{1,2} | [sPERACD] )     # those that need no space: 12.3p or 12.3E
  | (?i: provisional | preliminary | estimated? | revised )
"""
_FLAG_LAST = re.compile(
    rf"""
    (?P<value> .*? \d .*? ) [ ]?
    (?P<flag> (?: (?: {_FOOTNOTE} | {_FLAG_LETTERS} ) [ ,]? ){{1,4}} )
    """,
    re.VERBOSE,
)
_FLAG_FIRST = re.compile(
    r"""
    (?P<flag> \([pePErR]\) | \[[per]\] | [pePErR](?=[ ]) | [*~] ) [ ]?
    (?P<value> .* \d .* )
    """,
    re.VERBOSE,
)
_LIMIT = re.compile(r"[<≤>≥]=? ?(?P<limit>.*\d.*)")  # as in <0.5 or >= 100
_GRADE_B = re.compile(r".*\d ?B")
_NO_VALUE = re.compile(
    rf"""
    : (?: [ ]? @? [A-Za-z]{{1,4}} )?                    # Eurostat's colon, perhaps with a flag
  | [-:.…·/_\N{{EN DASH}}]+ [ ]? (?: {_FOOTNOTE} )?     # ... or -(X)
  | (?: {_FOOTNOTE} )                                   # [x] or ***
  | \\N                                                 # from a database's dump
    """,
    re.VERBOSE,
)
# Statistics offices and weather stations write these for a value that is withheld or unknown.
_WITHHELD = {"x", "f", "m", "mm", "nd", "n.d.", "n/d", "np", "n.p.", "n.a", "nr"}
# River gauges name the cause: ice, a fault of the equipment, the season, backwater and so on.
_GAUGE_OUTAGES = {"ice", "eqp", "ssn", "bkw", "dis", "dry", "fld", "mnt", "rat", "tst"}
_NO_VALUE_WORDS = numerals.MISSING | _WITHHELD | _GAUGE_OUTAGES
# These stand for too little to measure or to print. American tables use (Z) for that, whereas the
# [z] of British ones is a missing value.
_TRACES = frozenset(["t", "tr", "trace", "[low]", "(z)", "zfl", "bdl", "<dl", "<lod", "<loq"])
_NONZERO_NUMBER = re.compile(r"-?[\d.,]*[1-9][\d.,]*")

_FLAG_MEANINGS = {
    "p": "provisional",
    "e": "estimated or uncertain",
    "r": "revised",
    "b": "a break in the series",
    "f": "a forecast",
    "u": "unreliable",
}
_NOTE_OPENINGS: dict[Treatment, str] = {
    "missing": "These marks are read as missing values",
    "censored": "Censored values are replaced",
    "flagged": "Values with these flags are used as they stand",
    "bracketed": "A number in brackets is read as negative",
    "minus_last": "A minus after a number is read as its sign, as in accounts",
}


class Mark(NamedTuple):
    """What a cell holds besides a plain number."""

    treatment: Treatment
    text: str  # as a note quotes it
    number: str = ""  # the spelling of the number that is left


class Flagged(NamedTuple):
    """A cell such as "2024 [p]", in its two parts."""

    value: str
    flag: str  # empty if there is none


def mark_in(text: str) -> Mark | None:
    """Return a cell's mark; or None if it is empty, a plain number, or other text."""
    if not text or len(text) > _LONGEST or _UNMARKED_NUMBER.fullmatch(text):
        return None
    tidy = " ".join(text.translate(numerals.TO_ASCII).split())
    lower = tidy.lower()
    if lower == "nan":  # That needs no note.
        return None
    if lower in _NO_VALUE_WORDS:
        return Mark("missing", text)
    if numerals.is_number(tidy):
        if tidy.endswith("-"):
            return Mark("minus_last", text, tidy)
        if tidy.startswith("("):
            return Mark("bracketed", text, tidy)
        return None
    if lower in _TRACES:
        return Mark("censored", text, "0")
    if _NO_VALUE.fullmatch(tidy):
        return Mark("missing", text)
    value, flag = _split_flag(tidy)
    censored = _LIMIT.fullmatch(value)
    if censored and numerals.is_number(censored["limit"]):
        return Mark("censored", value, censored["limit"])
    if flag and numerals.is_number(value):
        return Mark("flagged", flag, value)
    return None


def split_time(text: str) -> Flagged:
    """Split the flag from a time such as "2024 [p]". Any other text stays whole."""
    if text[-1:].isdecimal():
        return Flagged(text, "")
    time, flag = _split_flag(text)
    is_flagged_time = flag and (re.fullmatch(r"\d{4}", time) or dates.is_period(time))
    if is_flagged_time and not dates.is_date(text):
        return Flagged(time, flag)
    return Flagged(text, "")


def _split_flag(text: str) -> Flagged:
    if len(text) <= _LONGEST:
        if match := _FLAG_LAST.fullmatch(text):
            return Flagged(match["value"].strip(), match["flag"])
        if match := _FLAG_FIRST.fullmatch(text):
            return Flagged(match["value"], match["flag"])
    return Flagged(text, "")


def is_blank(text: str) -> bool:
    """Tell whether a cell is empty, or has a mark for no value that could not be a name.

    "NA" and "..." are blank, but "X" and "Ice" may be the names of series.
    """
    lower = text.strip().lower()
    if lower in numerals.MISSING:
        return True
    if not _NO_VALUE.fullmatch(lower):
        return False
    # (Z) and (1) look like footnotes, but they are a trace and a negative number.
    return lower not in _TRACES and not numerals.is_number(lower)


def explained(flag: str) -> str:
    """Quote a flag, with its usual meaning if it has one: 'p' (provisional)."""
    letters = flag.strip("()[] ").lower()
    is_grade = flag == "B"
    if is_grade or len(letters) > 3 or not letters.isalpha():
        return repr(flag)
    meanings = [_FLAG_MEANINGS[letter] for letter in letters if letter in _FLAG_MEANINGS]
    return f"{flag!r} ({'; '.join(meanings)})" if meanings else repr(flag)


def note_mixed_percent(column: str, texts: Sequence[str]) -> None:
    """Say so if only some of a column's numbers have a percent sign, which divides them by 100."""
    percent = next((text for text in texts if text.endswith("%")), None)
    if percent is None:
        return
    plain = next((text for text in texts if _NONZERO_NUMBER.fullmatch(text)), None)
    if plain is not None:
        note(
            f"Column {column!r} holds both {percent!r}, which is divided by 100, and {plain!r}, "
            "which is not. If both are in percent, write all with the sign or all without it."
        )


def read_numbers(
    texts: Sequence[str], style: Style, place: Place, counts: np.ndarray | None = None
) -> np.ndarray:
    """Read the distinct spellings in a column of values, which may have marks.

    If `counts` says how often each spelling occurs, notes tell the user what the marks became.
    """
    marks = _marks_by_position(texts, style)
    unmarked = list(texts)
    for i, mark in marks.items():
        unmarked[i] = mark.number
    values = numerals.read_numbers(unmarked, style, place)

    censored = {i for i, mark in marks.items() if mark.treatment == "censored"}
    for i in censored:
        if marks[i].text.startswith(("<", "≤")) and values[i] > 0:
            values[i] /= 2  # It lies between zero and the limit.
    for i in np.flatnonzero(style.is_missing(values)).tolist():
        if i not in censored:  # A trace becomes 0, and is not missing even if 0 is a code for that.
            values[i] = np.nan
            marks[i] = Mark("missing", texts[i])

    if counts is not None:
        for treatment in _NOTE_OPENINGS:
            treated = {i: mark for i, mark in marks.items() if mark.treatment == treatment}
            if treated:
                first = min(treated)
                example = f"{texts[first]} in {place(first).rstrip(',')}"
                _note_treatment(treatment, _count_cells(treated, values, counts), example, style)
    return values


def _marks_by_position(texts: Sequence[str], style: Style) -> dict[int, Mark]:
    """Return the mark of each spelling that has one."""
    codes = style.missing_texts
    marks = [Mark("missing", text) if text.casefold() in codes else mark_in(text) for text in texts]
    # 1.2B may mean billions. But beside values that are graded A, C or D, the B is a grade too.
    if any(mark and mark.text in ("A", "C", "D") for mark in marks):
        for i, text in enumerate(texts):
            if marks[i] is None and _GRADE_B.fullmatch(text):
                marks[i] = Mark("flagged", "B", text.removesuffix("B"))
    return {i: mark for i, mark in enumerate(marks) if mark is not None}


def _count_cells(
    marks: Mapping[int, Mark], values: np.ndarray, counts: np.ndarray
) -> collections.Counter[str]:
    """Return how many cells have each mark, by the words in which a note shows that mark."""
    cells = collections.Counter[str]()
    for i, mark in marks.items():
        if mark.treatment == "missing":
            shown = repr(mark.text)
        elif mark.treatment == "flagged":
            shown = explained(mark.text)
        else:
            shown = f"{mark.text!r} by {values[i]:g}"
        cells[shown] += int(counts[i])
    return cells


def _note_treatment(
    treatment: Treatment, cells: collections.Counter[str], example: str, style: Style
) -> None:
    """Make the note for one treatment, which lists its most common marks."""
    # Each negative number is a mark of its own, and one of them shows the rule.
    most = 1 if treatment in ("bracketed", "minus_last") else _MOST_LISTED
    listed = [f"{shown} in {count:,} cell(s)" for shown, count in cells.most_common(most)]
    if len(cells) > most:
        listed.append("and others")
    message = f"{_NOTE_OPENINGS[treatment]}: {', '.join(listed)}. An example is {example}."
    if treatment == "censored" and style.from_command:
        message += " To read such a mark as missing, name it with --missing."
    if repr("-") in cells:
        message += " If '-' stands for zero, as in some offices' tables, write 0."
    note(message)
