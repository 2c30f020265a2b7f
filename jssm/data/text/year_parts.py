"""Labels for the parts of a year, and the year in which each part of a fiscal year falls."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from jssm.data.text import dates
from jssm.notes import note

# Climate indices average three months, and name them by their initials: DJF is around January.
_INITIALS = "DJFMAMJJASONDJ"  # from December to the second January after it
_MIDDLE_MONTH_OF_SEASON = {_INITIALS[month - 1 : month + 2]: month for month in range(1, 13)}
_SEASON_WORDS = ("winter", "spring", "summer", "autumn", "fall")
_MONTH_NUMBERS = {str(month) for month in range(1, 13)}
_HALF_YEAR = re.compile(r"[sh]0?(?P<half>[12])", re.IGNORECASE)
# The Bureau of Labor Statistics lists a year's average as a thirteenth month, a fifth quarter or a
# third half.
WHOLE_YEAR = re.compile(r"M13|Q05|S03|(?i:annual)")

_NAMES_SEEN = 100  # of series
_MOST_PARTS = 20  # distinct names that may be the parts of a year, with some totals
_LEAST_IN_ORDER = 0.6  # the share of rows that must follow each other, to show a fiscal year


def is_half_year(label: str) -> bool:
    """Tell whether a label is one such as H1 or S02."""
    return bool(_HALF_YEAR.fullmatch(label))


def month_number(label: str) -> int | None:
    """Return the month by which a part of the year is dated: 3 for "Mar", "FMA" or "M03".

    A quarter or a half-year is dated by its first month, and a season by its middle one.
    """
    if match := _HALF_YEAR.fullmatch(label):
        return 1 if match["half"] == "1" else 7
    return _MIDDLE_MONTH_OF_SEASON.get(label) or dates.month_number(label)


def are_months(labels: Sequence[str]) -> bool:
    """Tell whether labels are months or overlapping seasons, and too many to be anything else."""
    months = [month_number(label) for label in labels if not WHOLE_YEAR.fullmatch(label)]
    return None not in months and len(set(months)) > 4


def note_seasons(labels: Sequence[str]) -> None:
    """Say how seasons such as DJF are dated, if the labels are those."""
    if labels[0] in _MIDDLE_MONTH_OF_SEASON:
        note("Each season of three months is dated by its middle one: DJF is January.")


def note_series_that_may_be_parts(names: Sequence[object]) -> None:
    """Point out yearly series whose names are mostly those of months, quarters or seasons."""
    labels = list(dict.fromkeys(map(str, names[:_NAMES_SEEN])))
    if not 2 <= len(labels) <= _MOST_PARTS:
        return
    if _MONTH_NUMBERS.issubset(label.lstrip("0") for label in labels):
        # Numbers that go on past 12 are ids.
        parts = labels if len(labels) == 12 else []
    else:
        parts = [label for label in labels if month_number(label) or label.lower() in _SEASON_WORDS]
    if len(parts) > len(labels) / 2:
        note(
            f"Each of {parts[0]!r} to {parts[-1]!r} is read as a yearly series. If they are parts "
            "of the year in one series, give a column of dates; or, for a column for each month "
            "from 1 to 12, give freq 'month'."
        )


def calendar_years(first_years: np.ndarray, months: np.ndarray, start: int) -> np.ndarray:
    """Return the calendar years of some months, in fiscal years that begin in the month `start`.

    If 2020/21 begins in April, its first year is 2020, and its February falls in 2021.
    """
    return np.where(months < start, first_years + 1, first_years)


def start_of_fiscal_year(first_years: np.ndarray, months: np.ndarray) -> int | None:
    """Return the month in which fiscal years must begin for the rows to be in order of time."""
    candidates = np.unique(months).tolist()
    is_part_of_one_year = len(candidates) < 12 and len(np.unique(first_years)) == 1
    if len(candidates) < 2 or is_part_of_one_year:
        return None
    step = np.diff(candidates).min()
    share_in_order = {}
    for start in candidates:
        gaps = np.abs(np.diff(12 * calendar_years(first_years, months, start) + months))
        share_in_order[start] = (gaps == step).sum() / np.count_nonzero(gaps)
    runner_up, best = sorted(candidates, key=lambda start: share_in_order[start])[-2:]
    if best == candidates[0]:  # Such a year would lie within one calendar year.
        return None
    is_clear = share_in_order[best] > max(share_in_order[runner_up], _LEAST_IN_ORDER)
    return best if is_clear else None
