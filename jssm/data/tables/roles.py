"""Which of a table's columns hold the ids, the times and the values."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jssm.data.column_names import key
from jssm.data.notes import note
from jssm.data.tables.reports import mixed_frequencies, time_headers, totals
from jssm.data.tables.source import Source
from jssm.data.tables.times import clock_changes, drift, time_columns, time_parts, time_values
from jssm.data.tables.times.time_values import Times
from jssm.data.text import marks
from jssm.data.time import frequency
from jssm.errors import InputError

Names = str | Sequence[str] | None

_ID_NAMES = ("uniqueid", "id", "seriesid", "series", "itemid")
_TARGET_NAMES = ("y", "value", "obsvalue", "target")
_ID_LIKE = r"(id|code|key|no|nr|nbr|number|name)$|^(store|shop|item|sku|product|dept|region|site)"
_CODE_NAMES = r"(?i)([\W_]|^)(id|code|no|nr|number)$|^(station|site)$"
_FLAG_NAMES = r"(?i)((flag|footnote)s?(.?codes)?|status|symbol|qualifiers?|_cd)$|^column\d+$"
_UNNAMED = "Unnamed: 0"  # what pandas calls a saved index when it reads that back
# A column counts as an id only if this share of the rows would repeat a time without it.
_REPEATS = 0.05


class Roles(NamedTuple):
    """What the user says of a table, as in `jssm.fit`. None leaves it to be found."""

    id_col: Names = None
    time_col: Names = None
    target_col: Names = None
    freq: object = None


class Found(NamedTuple):
    """A table without its totals, the columns of each role, and the times."""

    source: Source
    ids: list[str]
    time_cols: list[str]
    targets: list[str]
    times: Times


def listed(names: Any) -> list[Any]:
    """Return no name, one or several, as a list."""
    if names is None:
        return []
    return [names] if isinstance(names, str | int) else list(names)


def find(source: Source, roles: Roles, taken: Sequence[str], dated: bool | None = None) -> Found:
    """Return the roles of the columns, of which those `taken` are regressors or variances."""
    if roles.time_col is None and roles.target_col is None:
        source = time_headers.to_long(source, monthly=_months_in_step(roles.freq) == 1)
    ids, time_cols, targets = (
        list(dict.fromkeys(c for name in listed(names) for c in source.find_all(name, role)))
        for names, role in zip(roles, ("id column", "time column", "target column"), strict=False)
    )

    def rest(*others: str) -> list[str]:
        used = {*ids, *time_cols, *targets, *others}
        return [column for column in source.types if column not in used]

    def usual(names: Sequence[str]) -> list[str]:
        keys = {key(column): column for column in rest(*taken)[::-1]}
        return [keys[name] for name in names if name in keys][:1]

    given, ids = bool(ids), ids or usual(_ID_NAMES)
    if len(time_cols) < 2:
        among = rest(*(name for name in taken if key(name) not in time_parts.PART_OF))
        time_cols = time_columns.find(source, among, *time_cols)
    source = totals.without_totals(source, time_cols[0] if time_cols else None)
    source = mixed_frequencies.keep_one(source, time_cols, _months_in_step(roles.freq))
    stamps = time_values.read(source, time_cols, dated)
    if str(roles.freq) != "uneven":
        stamps = drift.removed(stamps)
    named = [] if targets else usual(_TARGET_NAMES)
    if ids and not given and time_cols and _numbers_rows(source, ids[0], stamps):
        note(f"Column {ids[0]!r} differs in every row, so it is no id of a series.")
        taken, ids = [*taken, *ids], []
    if not given:
        others = rest(*taken, *named)
        if not targets and not named:  # The last column of numbers is left for the values.
            last = next((c for c in others[::-1] if source.kind(c) == "number"), None)
            others = [column for column in others if column != last]
        ids = _ids(source, ids, others, stamps, time_cols, str(roles.freq) == "uneven")
        _refuse_years_as_ids(ids, time_cols)
    if named and (ids or key(named[0]) in ("y", "obsvalue")):
        targets = named
    targets = targets or _values(source, rest(*taken), bool(ids), named)
    _note_flags(source, rest(*taken))
    return Found(source, ids, time_cols, targets, stamps)


def _months_in_step(freq: object) -> float | None:
    """Return the months in a step that the user names, if it is a number of months."""
    if str(freq) == "1":  # Years are read as numbers.
        return 12
    try:
        calendar = None if freq is None else frequency.named(freq, True)
    except ValueError:  # It is refused later, when the kind of the times is known.
        return None
    return calendar.step if calendar and calendar.kind == "month" else None


def _flags_in(source: Source, column: str) -> list[str]:
    """Return a column's flags, if it has the name and the values of a column of flags."""
    if not re.search(_FLAG_NAMES, column) or not source.is_text(column):
        return []
    flags = [str(value) for value in source.distinct(column)[0] if value is not None]
    are_flags = all(re.fullmatch(r"[a-z]{1,3}|[A-Z]([: ,]+\w{1,3})*|\.{2,3}", x) for x in flags)
    return flags if are_flags and not {"yes", "no", "ok"} & set(flags) else []


def _note_flags(source: Source, unused: Sequence[str]) -> None:
    found = {column: flags for column in unused if (flags := _flags_in(source, column))}
    if found:
        flags = list(dict.fromkeys(flag for own in found.values() for flag in own))
        note(
            f"The flags in the column(s) {list(found)[:6]} change no value: "
            f"{', '.join(map(marks.explained, flags[:8]))}."
        )


def _numbers_rows(source: Source, column: str, stamps: Times) -> bool:
    if len(source) < 4 or len(set(source.frame[column].head(4).to_list())) < 4:
        return False
    return source.frame[column].n_unique() == len(source) and len(np.unique(stamps.wall)) > 3


def _refuse_years_as_ids(ids: list[str], time_cols: list[str]) -> None:
    parts = [c for c in time_cols if time_parts.PART_OF.get(key(c), "year") != "year"]
    for column in (
        c for c in ids if re.search("year|^fy$", key(c)) and len(parts) == len(time_cols) == 1
    ):
        raise InputError(
            f"Column {column!r} could name series, or be part of the time. Give id_col or --id; or "
            f"if its years are the calendar's, time_col={[column, *time_cols]}."
        )


def constant_ids(source: Source, used: Collection[str]) -> dict[str, str]:
    """Return the one value of each further column that has the name of an id."""
    like = [c for c in source.types if c not in used and re.search(_ID_LIKE, key(c))][:5]
    like = [column for column in like if not clock_changes.names_zones(source, column)]
    values = {
        c: source.distinct(c)[0] for c in like if source.kind(c) in ("number", "word", "boolean")
    }
    return {column: str(own[0]) for column, own in values.items() if len(own) == 1}


def regressor_columns(source: Source, main: Source | None) -> list[str]:
    """Return the columns of a table of regressors, without its times and what `main` has too."""
    keys = time_columns.find(source, list(source.types)) if source.has_times else []
    return [c for c in source.types if c not in keys and not (main and main.lookup(c))]


def _values(source: Source, columns: list[str], long: bool, named: list[str]) -> list[str]:
    """Return the columns of numbers. Failing those, any, so that a message names what is wrong."""
    if not columns:
        raise InputError(f"There is no column of values among {source.frame.columns[:30]}.")
    numbers = [c for c in columns if source.kind(c) == "number" and c != _UNNAMED]
    # A year beside the date is no series, and an empty column is one only among many.
    numbers = [c for c in numbers if key(c) not in time_parts.PART_OF] or numbers
    # Nor is the number of the only station, or a constant beside the column that is named "value".
    codes = [c for c in numbers if named or re.search(_CODE_NAMES, c)]
    codes = [c for c in codes if c not in named and source.frame[c].n_unique() == 1]
    numbers = [c for c in numbers if c not in codes] or numbers
    if long or len(numbers) < 3:
        chosen = [c for c in numbers if not source.absent(c).all()] or numbers
    else:
        kept = set(numbers)
        chosen = [c for c in columns if c in kept or source.kind(c) == "empty"]
    chosen = chosen or [c for c in columns if source.kind(c) == "boolean"] or columns
    if 1 < len(chosen) < len(columns) and not long:
        note(f"These columns are not read as series: {sorted(set(columns) - set(chosen))[:30]}.")
    return chosen


def combined(codes: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Number the distinct combinations of `count` rows' codes, in order of appearance."""
    if len(codes) < 2:
        return codes[0] if codes else np.zeros(count, int)
    whole = codes[0]
    for more in codes[1:]:
        _, first, whole = np.unique(whole * (more.max() + 1) + more, True, True)
    return np.argsort(np.argsort(first))[whole]


def _ids(
    source: Source,
    ids: list[str],
    columns: list[str],
    stamps: Times,
    time_cols: list[str],
    ties: bool,
) -> list[str]:
    """Return the fewest columns, with the usual `ids`, that give each series a time only once."""
    if not columns:
        return ids
    count, known = len(source), {column: source.distinct_without_gaps(column)[1] for column in ids}
    # Distinct spellings are distinct times, and have been counted already.
    spelled = len(time_cols) == 1 and source.is_text(time_cols[0])
    distinct, moments = (
        source.distinct(time_cols[0])
        if spelled
        else np.unique(stamps.instants, return_inverse=True)
    )

    def repeats(names: Sequence[str]) -> int:
        pairs = combined([known[name] for name in names], count) * len(distinct) + moments
        return 0 if (np.diff(pairs) > 0).all() else int((np.diff(np.sort(pairs)) == 0).sum())

    def only_a_clock_change_repeats(names: Sequence[str]) -> bool:
        if not stamps.dated or stamps.zone is not None:
            return False
        series = combined([known[name] for name in names], count)
        return clock_changes.explain_repeats(stamps.wall, series)

    left = repeats(ids)
    if ids and left < _REPEATS * count:
        return ids
    words = [c for c in columns if source.kind(c) in ("word", "boolean") and source.is_text(c)]
    numbers, chosen = [c for c in columns if source.kind(c) == "number"], list(ids)
    if left == 0:
        # Beside several columns of numbers, one repeated word needs the name of an id.
        if numbers and all(len(source.distinct(column)[0]) == 1 for column in words):
            words = [column for column in words if re.search(_ID_LIKE, key(column))]
        return _label(source, words, stamps, bool(time_cols))
    words += [c for c in columns if source.kind(c) == "empty" and source.is_text(c)]  # as : and ..
    candidates = sorted(words + numbers[:20], key=lambda c: not re.search(_ID_LIKE, key(c)))
    candidates.sort(key=lambda column: clock_changes.names_zones(source, column))
    for column in candidates:
        values, known[column] = source.distinct(column)
        whole = column in words or not any(
            re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", str(x)) for x in values
        )
        if (
            left == 0
            or not whole
            or key(column) in (*time_parts.PART_OF, *time_parts.DAY_OF_YEAR_NAMES)
            or (None in values and column not in words)
        ):
            continue
        if None in values and (known[column] == values.index(None)).mean() > _REPEATS:
            continue
        series = combined([known[name] for name in (*chosen, column)], count)
        if series.max() < 0.6 * count and (now := repeats([*chosen, column])) < left:
            chosen, left = [*chosen, column], now
    for column in chosen[len(ids) :][::-1]:
        others = [name for name in chosen if name != column]
        without = repeats(others)
        needless = without - left < (_REPEATS * count if others else 1)
        if needless or (without < count / 3 and only_a_clock_change_repeats(others)):
            chosen, left = others, without
    if ties:  # Times may repeat then, so only a lone column of words is taken for ids.
        return ids or _label(source, words, stamps, False)
    return sorted(chosen, key=list(source.types).index)


def _label(source: Source, words: list[str], stamps: Times, timed: bool) -> list[str]:
    """Return the column of ids in a table whose times do not repeat, unless its words are notes."""
    words = [c for c in words if key(c) == "symbol" or not _flags_in(source, c)]
    words = [column for column in words if not clock_changes.names_zones(source, column)]
    full = {c: values for c in words if None not in (values := source.distinct(c)[0])}
    full = {c: values for c, values in full.items() if len(values) <= max(len(source) / 2, 1)}
    like = [column for column in full if re.search(_ID_LIKE, key(column))]
    if len(candidates := like or list(full)) != 1:
        return []
    gaps = np.diff(np.sort(stamps.instants)).astype(float)
    one_grid = timed and len(gaps) > 0 and (gaps <= 1.2 * gaps.min()).mean() > 0.7
    return [] if one_grid and not like and len(full[candidates[0]]) > 1 else candidates
