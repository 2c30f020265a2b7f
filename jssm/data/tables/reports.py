"""Tables that were laid out to be read: with totals and footnotes, or with times across the top."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.column_names import TIME_NAMES, key
from jssm.data.notes import note
from jssm.data.tables import cell_numbers
from jssm.data.tables.source import Source
from jssm.data.tables.times.time_parts import PART_OF
from jssm.data.text import dates, marks, numerals, year_parts
from jssm.errors import InputError

_TOTAL = re.compile(r"(?i)\b((sub|grand)?totals?|sum|summe|gesamt\w*|totale|all|average|mean)\b")
_ONLY_TOTAL = re.compile(rf"(?i)\W*(grand |sub-?)?{_TOTAL.pattern[4:]}( (all|for|of)\b.*)?\W*")
_YEAR = re.compile(r"(1[6-9]|2[01])\d\d")
_YEAR_HEADER = re.compile(r"year|season|saison|winter|jahr|^[fwc]y$")
_MONTH_HEADER = re.compile(r"yyyymm|(year)?month")
_MONTH_OR_YEAR = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-3])")
_WATER_YEAR = re.compile(r"wateryear|wateryr|^wy$")
_QUARTER = re.compile(r"(?i)q0?[1-4]")
_HALF_YEAR = re.compile(r"(?i)\d[-/ ]?[sh][12]$")
# More rows than this without a time are a fault, not a report's totals.
_MOST_TOTALS = 100_000


def without_totals(source: Source, time_col: str | None) -> Source:
    """Drop the rows that have no time and are blank, totals, or notes below the table."""
    column = time_col or next(iter(source.types), None)
    if column is None or len(source) == 0 or (not time_col and source.kind(column) != "word"):
        return source
    suspect = source.absent(column) & bool(time_col)
    if source.is_text(column):
        labels = source.frame[column].unique().drop_nulls().to_list()
        odd = [x for x in labels if time_col or _TOTAL.search(str(x))]
        odd = [x for x in odd if not str(x)[:1].isdigit() and not dates.is_period(str(x))]
        if odd:
            suspect = suspect | source.frame[column].is_in(odd).fill_null(False).to_numpy().astype(
                bool
            )
    rows = np.flatnonzero(suspect)
    if not 0 < len(rows) <= min(_MOST_TOTALS, len(source) - 1):
        return source
    below, dropped = np.flatnonzero(~suspect)[-1] if not suspect.all() else 0, {}
    for row, cells in zip(rows, source.frame[rows].rows(), strict=True):
        texts = [x for x in map(str, cells) if not marks.is_blank(x)]
        words = [x for x in texts if not numerals.is_number(x)]
        if (
            not texts
            or any(map(_TOTAL.search if time_col else _ONLY_TOTAL.fullmatch, words))
            or (not time_col and _adds_up(source, int(row)))
            or (
                row > below
                and (
                    (len(words) == len(texts) == 1 and len(cells) > 1)
                    or (not words and _adds_up(source, int(row)))
                )
            )
        ):
            dropped[row] = texts
    if said := [row for row, texts in dropped.items() if texts]:
        note(
            f"Leaving out {len(said):,} row(s) of totals or notes, such as {source.name_row(said[0])}: "
            f"{' '.join(dropped[said[0]])[:60]!r}."
        )
    return source.take(np.delete(np.arange(len(source)), list(dropped))) if dropped else source


def of_one_frequency(source: Source, time_cols: Sequence[str], months: float | None) -> Source:
    """Where years, quarters and months are listed together, keep those of so many `months`.

    If that is None, or the table has none such, keep the shortest.
    """
    if len(time_cols) == 1:
        source = _without_thirteenth_months(source, time_cols[0])
    if not time_cols or not source.is_text(time_cols[-1]):
        return source
    labels, codes = source.distinct(time_cols[-1])
    lengths = np.array(list(itertools.takewhile(bool, map(_months_in, map(str, labels)))))
    if not 0 < len(labels) == len(lengths):
        return source
    kinds, counts = np.unique(lengths[codes], return_counts=True)
    # Where times repeat, some series may be quarterly and others monthly.
    summed = 12 in kinds or len(labels) == len(codes)
    if len(kinds) == 1 or not summed:
        return source
    chosen = next((kind for kind in kinds if kind == months), kinds[0])
    words = {1: "month", 3: "quarter", 6: "half-year", 12: "year"}
    note(
        f"The times mix {' and '.join(words[kind] + 's' for kind in kinds)}, so only the "
        f"{counts[kinds == chosen][0]:,} rows of {words[chosen]}s are read."
        + " For others, give freq."
        * (len(time_cols) == 1)
    )
    return source.take(np.flatnonzero(lengths[codes] == chosen))


def _without_thirteenth_months(source: Source, column: str) -> Source:
    """Drop the rows of whole years, such as 202013, from a column whose header says months."""
    if not _MONTH_HEADER.fullmatch(key(column)) or source.kind(column) != "number":
        return source
    labels, codes = source.distinct(column)
    texts = [str(label).removesuffix(".0") for label in labels]
    is_year = np.array([text.endswith("13") for text in texts])[codes]
    if not is_year.any() or not all(map(_MONTH_OR_YEAR.fullmatch, texts)):
        return source
    row = is_year.argmax()
    note(
        f"Leaving out {is_year.sum():,} row(s) of a thirteenth month, which stands for a whole "
        f"year, such as {source.name_row(row)}: {texts[codes[row]]}."
    )
    return source.take(np.flatnonzero(~is_year))


def _months_in(label: str) -> int:
    """Return how many months a time names, or 0 if it is no year, quarter or month."""
    label = marks.split_time(label)[0]
    if _YEAR.fullmatch(label.removesuffix(" Annual")) or year_parts.WHOLE_YEAR.fullmatch(label):
        return 12
    if year_parts.is_half_year(label):
        return 6
    is_month = dates.month(label) or (dates.is_date(label) and len(re.findall(r"\w+", label)) < 3)
    if not is_month or numerals.is_number(label):  # 2000.5 is half a year later.
        return 0
    if _HALF_YEAR.search(label):
        return 6
    return 3 if _QUARTER.search(label) else 1


def _adds_up(source: Source, row: int) -> bool:
    """Tell whether a row's numbers are the sums of those above."""
    values = cell_numbers.measurements(
        source, [c for c in source.types if source.kind(c) == "number"], quiet=True
    )
    given = ~np.isnan(values[row])
    return bool(
        given.any() and np.allclose(np.nansum(values[:row], 0)[given], values[row, given], 1e-3)
    )


def is_time_header(names: Sequence[str]) -> bool:
    """Tell whether some headers are dates, or years in order."""
    if all(re.fullmatch(r"1[7-9]\d\d|20\d\d", name) for name in names):
        return (
            len(names) > 2
            and len(set(np.diff(list(map(int, names))))) == 1
            and names[0] != names[1]
        )
    # A number such as 1185.5 reads as a month, but not beside dates that are spelled otherwise.
    if len(numbers := set(map(numerals.is_number, names))) > 1:
        return False
    if numbers == {True} and not all(re.match(r"1[7-9]\d\d|20\d\d", name) for name in names):
        return False
    return len(set(names)) > 1 and all(map(dates.is_period, names))


def _months_across(source: Source, monthly: bool) -> dict[str, int]:
    """Return the month of each header, if they are the months or quarters of a whole year.

    Numbers are months only under that name, or if the series are known to be `monthly`.
    """
    names = list(source.types)
    months = {name: month for name in names if (month := dates.month(name))}
    if not months and (monthly or [PART_OF.get(key(x)) for x in source.header_levels] == ["month"]):
        months = {name: int(name) for name in names if re.fullmatch("0?[1-9]|1[012]", name)}
    if not months:
        seasons = {name: month for name in names if (month := year_parts.month(name))}
        months = seasons if len(set(seasons.values())) == 12 else {}
    return months if len(months) in (4, 12) else {}


def _first_month(months: dict[str, int]) -> int:
    """Return the month with which each row's year begins, by the order of the headers."""
    order = list(months.values())
    return order[0] if (np.diff(order) % 12 == 12 // len(order)).all() else 1


def _column_of_years(source: Source, months: dict[str, int], timed: list[str]) -> str | None:
    """Return the column that gives the year of a row of months."""
    if len(timed) == 1 and source.kind(timed[0]) == "number":
        return timed[0]
    others = timed or [name for name in source.types if name not in months]
    for name in others if len(timed) < 2 else []:
        if source.kind(name) not in ("number", "date", "word"):
            continue
        cells = (marks.split_time(str(cell))[0] for cell in source.distinct(name)[0])
        labels = [cell for cell in cells if re.search(r"\d", cell)]
        if labels and all(map(dates.fiscal_year, labels)):
            # From January, or from a fiscal first quarter, the headers do not tell the two apart.
            return name if _first_month(months) > 1 else None
        if labels and _YEAR_HEADER.search(key(name)) and all(map(_YEAR.fullmatch, labels)):
            return name
    return None


def _years_across(source: Source, year_col: str, months: dict[str, int]) -> np.ndarray:
    """Return the calendar's year of each cell, where a row's year begins after January."""
    start, header = _first_month(months), next(iter(months))
    cells, codes = source.distinct_without_gaps(year_col)
    labels = [marks.split_time(str(cell))[0] for cell in cells]
    years = [dates.fiscal_year(label) for label in labels]
    if all(years):
        first_years = np.array(years)[codes]
    elif _WATER_YEAR.search(key(year_col)) and all(map(_YEAR.fullmatch, labels)):
        first_years = np.array(labels, int)[codes] - 1
        note(
            f"A water year has the number of the year in which it ends, so {labels[0]} begins in "
            f"{header} {first_years[0]}. If yours do not, write them as 2020-21."
        )
    else:
        raise InputError(
            f"Each row begins in {header}, so its year could be that of its first months or of "
            "its last. Write the years as 2020-21, or give a long table with a column of dates."
        )
    return year_parts.calendar_years(first_years[:, None], np.array(list(months.values())), start)


def _under_their_dates(source: Source) -> Source:
    """Name columns by their dates, if those are the lowest level under a single header."""
    parts = {
        name: own for name, own in source.header_parts.items() if len(own) > 1 and own[-1] != ""
    }
    days = {name: str(own[-1]) for name, own in parts.items()}
    if len({own[:-1] for own in parts.values()}) != 1 or not days.keys() <= source.types.keys():
        return source
    if any(numerals.is_number(day) or not dates.is_date(day) for day in days.values()):
        return source
    return dataclasses.replace(
        source, frame=source.frame.rename(days), header_parts={}, header_levels=()
    )


def with_times_down(source: Source, fewest: int = 2, monthly: bool = False) -> Source:
    """Return a long table, if a row holds a series or a year and `fewest` headers are times.

    If the series are known to be `monthly`, the headers 1 to 12 are months.
    """
    if len(source.header_levels) > 1 and not source.has_times:
        source = _under_their_dates(source)
    names = list(source.types)
    timed = [name for name in names if key(name) in TIME_NAMES or key(name) in PART_OF]
    months = _months_across(source, monthly) if len(names) < 30 else {}
    year_col = _column_of_years(source, months, timed) if months else None
    if year_col:
        timed, label = [year_col], "month"
        across = (
            list(months) if _first_month(months) > 1 else sorted(months, key=months.__getitem__)
        )
    else:
        bare = {name: marks.split_time(name)[0] for name in names if re.search(r"\d\d", name)}
        times, label = list(bare.values()), "ds"
        lone = fewest == len(times) == 1 and dates.is_date(times[0])
        if timed or not times or not (lone or is_time_header(times[:3])):
            return source
        across = [k for k, x in bare.items() if dates.is_period(x) or re.fullmatch(r"\d{4}", x)]
    others = [name for name in names if name not in set(across)]
    if any(source.kind(name) == "date" for name in others if name != year_col):
        return source
    source = without_totals(source, timed[0] if timed else None)
    keys = [name for name in others if name in timed or not _TOTAL.search(name)]
    values, count = cell_numbers.measurements(source, across), len(source)
    rows, place = np.divmod(np.arange(values.size), len(across))
    # A series runs from its first value to its last.
    seen = ~np.isnan(values)
    inside = np.logical_or.accumulate(seen, 1) & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
    inside = (inside | ~seen.any(1, keepdims=True)).ravel()
    long = source.take(rows[inside], keys or across[:1])
    added = {label: np.array(across)[place[inside]], "y": values.ravel()[inside]}
    if year_col and _first_month(months) > 1:
        added[year_col] = _years_across(source, year_col, months).ravel()[inside]
    if not keys:
        added = {"unique_id": rows[inside]} | added if count > 1 else added
    library = source.frame.implementation
    columns = [nw.new_series(name, x, backend=library) for name, x in added.items()]
    frame = long.frame.with_columns(*columns).drop([] if keys else across[:1])
    if year_col and PART_OF.get(key(year_col)) != "year":
        frame = frame.rename({year_col: "year"})
    return dataclasses.replace(long, frame=frame, header_parts={}, header_levels=())
