"""Tables that were laid out to be read: with totals and footnotes, or with times across the top."""

import dataclasses
import re
from collections.abc import Sequence

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data import dates, marks, numerals
from jssm.data.frames import TIME_NAMES, key
from jssm.data.notes import note
from jssm.data.source import Source
from jssm.data.times import PART_OF

_TOTAL = re.compile(r"(?i)\b((sub|grand)?totals?|sum|summe|gesamt\w*|totale|all|average|mean)\b")
_ONLY_TOTAL = re.compile(rf"(?i)\W*(grand |sub-?)?{_TOTAL.pattern[4:]}( (all|for|of)\b.*)?\W*")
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
        odd = [x for x in labels if not str(x)[:1].isdigit() and not dates.is_date(str(x))]
        odd = [x for x in odd if time_col or _TOTAL.search(str(x))]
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
            f"Leaving out {len(said):,} row(s) of totals or notes, such as {source.row(said[0])}: "
            f"{' '.join(dropped[said[0]])[:60]!r}."
        )
    return source.take(np.delete(np.arange(len(source)), list(dropped))) if dropped else source


def _adds_up(source: Source, row: int) -> bool:
    """Tell whether a row's numbers are the sums of those above."""
    values = source.values([c for c in source.types if source.kind(c) == "number"], noting=False)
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
    return len(names) > 1 and all(map(dates.is_date, names))


def _months_across(source: Source) -> list[str]:
    """Return the headers that are the months or quarters of a year, in order, or none."""
    months = {name: month for name in source.types if (month := dates.month(name))}
    if [PART_OF.get(key(level)) for level in source.levels] == ["month"] and not months:
        months = {name: int(name) for name in source.types if re.fullmatch("0?[1-9]|1[012]", name)}
    if len(months) not in (4, 12):
        return []
    order = list(months.values())
    if order[0] > 1 and (np.diff(order) % 12 == 12 // len(order)).all():
        raise ValueError(
            f"Each row begins in {next(iter(months))}, so its year could be that of its first "
            "months or of its last. Give a long table with a column of dates."
        )
    return sorted(months, key=months.__getitem__)


def with_times_down(source: Source, fewest: int = 2) -> Source:
    """Return a long table, if a row holds a series or a year and `fewest` headers are times."""
    names = list(source.types)
    timed = [name for name in names if key(name) in TIME_NAMES or key(name) in PART_OF]
    yearly = len(timed) == 1 and len(names) < 30 and source.kind(timed[0]) == "number"
    if yearly and (across := _months_across(source)):
        if PART_OF.get(key(timed[0])) != "year":
            source = dataclasses.replace(source, frame=source.frame.rename({timed[0]: "year"}))
            names, timed = list(source.types), ["year"]
        label = "month"
    else:
        across, label = [name for name in names if re.search(r"\d\d", name)], "ds"
        lone = fewest == len(across) == 1 and dates.is_date(across[0])
        if timed or not across or not (lone or is_time_header(across[:3])):
            return source
        across = [x for x in across if dates.is_date(x) or re.fullmatch(r"\d{4}", x)]
    others = [name for name in names if name not in set(across)]
    if any(source.kind(name) == "date" for name in others):
        return source
    source = without_totals(source, timed[0] if timed else None)
    keys = [name for name in others if name in timed or not _TOTAL.search(name)]
    values, count = source.numbers(across), len(source)
    rows, place = np.divmod(np.arange(values.size), len(across))
    # A series runs from its first value to its last.
    seen = ~np.isnan(values)
    inside = np.logical_or.accumulate(seen, 1) & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
    inside = (inside | ~seen.any(1, keepdims=True)).ravel()
    long = source.take(rows[inside], keys or across[:1])
    added = {label: np.array(across)[place[inside]], "y": values.ravel()[inside]}
    if not keys:
        added = {"unique_id": rows[inside]} | added if count > 1 else added
    backend = source.frame.implementation
    columns = [nw.new_series(name, x, backend=backend) for name, x in added.items()]
    frame = long.frame.with_columns(*columns).drop([] if keys else across[:1])
    return dataclasses.replace(long, frame=frame, headers={}, levels=())
