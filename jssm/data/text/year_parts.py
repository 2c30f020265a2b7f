"""Labels for the parts of a year, and the year in which each part of a fiscal year falls."""

import re
from collections.abc import Sequence

import numpy as np

from jssm.data.notes import note
from jssm.data.text import dates

# Climate indices average three months, and name them by their initials: DJF is around January.
_SEASONS = {"DJFMAMJJASONDJ"[i : i + 3]: i + 1 for i in range(12)}
_HALF_YEAR = re.compile(r"(?i)[sh]0?([12])")
# The Bureau of Labor Statistics lists a year's average as a thirteenth month, a fifth quarter or a
# third half.
WHOLE_YEAR = re.compile(r"M13|Q05|S03|(?i:annual)")
_WORDS = ("winter", "spring", "summer", "autumn", "fall")


def is_half_year(label: str) -> bool:
    """Tell whether a label is one such as H1 or S02."""
    return bool(_HALF_YEAR.fullmatch(label))


def month(label: str) -> int | None:
    """Return a month's number; a quarter's or half-year's first month; a season's middle one."""
    if match := _HALF_YEAR.fullmatch(label):
        return 6 * int(match[1]) - 5
    return _SEASONS.get(label) or dates.month(label)


def are_months(labels: Sequence[str]) -> bool:
    """Tell whether labels are months or overlapping seasons, and too many to be anything else."""
    months = [month(label) for label in labels if not WHOLE_YEAR.fullmatch(label)]
    return None not in months and len(set(months)) > 4


def note_seasons(labels: Sequence[str]) -> None:
    """Say how seasons such as DJF are dated, if the labels are those."""
    if labels[0] in _SEASONS:
        note("Each season of three months is dated by its middle one: DJF is January.")


def note_series_that_may_be_parts(names: Sequence[object]) -> None:
    """Point out yearly series whose names are those of months, quarters or seasons."""
    labels = list(dict.fromkeys(map(str, names[:100])))
    if not 2 <= len(labels) <= 20:
        return
    if {label.lstrip("0") for label in labels} >= set(map(str, range(1, 13))):
        parts = labels if len(labels) == 12 else []
    else:
        parts = [label for label in labels if month(label) or label.lower() in _WORDS]
    if len(parts) > len(labels) / 2:
        note(
            f"Each of {parts[0]!r} to {parts[-1]!r} is read as a yearly series. If they are parts "
            "of the year in one series, give a column of dates; or, for a column for each month "
            "from 1 to 12, give freq 'month'."
        )


def calendar_years(first_years: np.ndarray, months: np.ndarray, start: int) -> np.ndarray:
    """Return the years of some months, in fiscal years that begin in the month `start`."""
    return first_years + (months < start)


def start_of_fiscal_year(first_years: np.ndarray, months: np.ndarray) -> int | None:
    """Return the month in which fiscal years must begin for the rows to be in order of time."""
    seen = np.unique(months).tolist()
    if len(seen) < 2 or (np.ptp(first_years) == 0 and len(seen) < 12):
        return None
    step, in_order = np.diff(seen).min(), {}
    for start in seen:
        gaps = np.abs(np.diff(12 * calendar_years(first_years, months, start) + months))
        in_order[start] = (gaps == step).sum() / np.count_nonzero(gaps)
    second, best = sorted(seen, key=in_order.__getitem__)[-2:]
    # From the calendar's first month, the year would not span two.
    is_clear = best != seen[0] and in_order[best] > max(in_order[second], 0.6)
    return best if is_clear else None
