"""Finding the columns that name a table's series, if the user does not.

A series has each time once. So the ids are the fewest columns that tell apart the rows of one time.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np

from jssm.data.column_names import key
from jssm.data.tables import flag_columns
from jssm.data.tables.ids import number_combinations
from jssm.data.tables.source import Source
from jssm.data.tables.times import clock_changes
from jssm.data.tables.times.time_parts import DAY_OF_YEAR_NAMES, PART_OF
from jssm.data.tables.times.time_values import Times
from jssm.errors import InputError
from jssm.notes import note

_ID_LIKE = re.compile(
    r"(id|code|key|no|nr|nbr|number|name)$|^(store|shop|item|sku|product|dept|region|site)"
)
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")
# A fault in less than this share of the rows is a slip, and says nothing of the table's design.
_SLIPS = 0.05
# Ids that make more series than this for each row, as an order number does, leave no time series.
_MOST_SERIES_PER_ROW = 0.6
_MOST_NUMBER_COLUMNS_TRIED = 20
_MOST_CONSTANTS = 5


def find(
    source: Source,
    usual: list[str],
    candidates: list[str],
    time_cols: list[str],
    times: Times,
    allows_ties: bool,
) -> list[str]:
    """Return the id columns. `usual` holds any column with a usual name, such as "unique_id"."""
    if usual and time_cols and _numbers_the_rows(source, usual[0], times):
        note(f"Column {usual[0]!r} differs in every row, so it is no id of a series.")
        usual = []
    ids = _choose(source, usual, candidates, time_cols, times, allows_ties) if candidates else usual
    _refuse_years_as_ids(ids, time_cols)
    return ids


def constants(source: Source, used: Collection[str]) -> dict[str, str]:
    """Return the value of each unused column that is named like an id and never changes.

    An example is a "shop" that is always 1. A later table of shop 2 must not pass for an update.
    """
    named_like_ids = [c for c in source.types if c not in used and _is_named_like_id(c)]
    found = {}
    for column in named_like_ids[:_MOST_CONSTANTS]:
        if clock_changes.names_zones(source, column):
            continue
        if source.kind(column) in ("number", "word", "boolean"):
            values = source.distinct(column).values
            if len(values) == 1:
                found[column] = str(values[0])
    return found


class _Repeats:
    """Counts the rows that would repeat a time in their series, under some choice of id columns."""

    def __init__(self, source: Source, time_cols: list[str], times: Times) -> None:
        self._source, self._times = source, times
        if len(time_cols) == 1 and source.is_text(time_cols[0]):
            # Distinct spellings are distinct times, and the source has numbered those already.
            spellings, self._time_numbers = source.distinct(time_cols[0])
            self._time_count = len(spellings)
        else:
            instants, self._time_numbers = np.unique(times.instants, return_inverse=True)
            self._time_count = len(instants)

    def series(self, id_cols: Sequence[str]) -> np.ndarray:
        """Return the number of each row's series."""
        indices = [self._source.distinct(column).indices for column in id_cols]
        return number_combinations(indices, len(self._source))

    def count(self, id_cols: Sequence[str]) -> int:
        """Return the number of rows that repeat a time."""
        pairs = self.series(id_cols) * self._time_count + self._time_numbers
        if (np.diff(pairs) > 0).all():  # A sorted table needs no sorting.
            return 0
        return int((np.diff(np.sort(pairs)) == 0).sum())

    def are_of_clock_changes(self, id_cols: Sequence[str]) -> bool:
        """Tell whether only the hour of an autumn's clock change is repeated."""
        if not self._times.dated or self._times.zone is not None:
            return False
        return clock_changes.explain_repeats(self._times.wall, self.series(id_cols))


def _choose(
    source: Source,
    usual: list[str],
    candidates: list[str],
    time_cols: list[str],
    times: Times,
    allows_ties: bool,
) -> list[str]:
    """Return the fewest columns, with the `usual` one, that give each series a time only once."""
    for column in usual:
        source.distinct_without_gaps(column)  # This refuses an empty id.
    repeats = _Repeats(source, time_cols, times)
    repeated = repeats.count(usual)
    if usual and repeated < _SLIPS * len(source):
        return usual
    texts = [column for column in candidates if source.is_text(column)]
    words = [column for column in texts if source.kind(column) in ("word", "boolean")]
    numbers = [column for column in candidates if source.kind(column) == "number"]
    if repeated == 0:
        # Beside the many numbers of a wide table, a word that never changes is mostly a remark.
        if numbers and all(len(source.distinct(column).values) == 1 for column in words):
            words = [column for column in words if _is_named_like_id(column)]
        return _lone_column_of_names(source, words, times if time_cols else None)
    # Ids such as ":" and ".." look like marks for no value.
    words += [column for column in texts if source.kind(column) == "empty"]
    if allows_ties:  # Repeated times then say nothing of the ids.
        return usual or _lone_column_of_names(source, words, None)
    ids, repeated = _add_helpful(source, repeats, usual, repeated, words, numbers)
    ids = _drop_needless(source, repeats, ids, repeated, added=ids[len(usual) :])
    return sorted(ids, key=list(source.types).index)


def _add_helpful(
    source: Source,
    repeats: _Repeats,
    ids: list[str],
    repeated: int,
    words: list[str],
    numbers: list[str],
) -> tuple[list[str], int]:
    """Add to `ids` each column that leaves fewer rows `repeated`; return both as they end up."""

    def unlikeliness(column: str) -> tuple[bool, bool]:
        return clock_changes.names_zones(source, column), not _is_named_like_id(column)

    for column in sorted(words + numbers[:_MOST_NUMBER_COLUMNS_TRIED], key=unlikeliness):
        if repeated == 0:
            break
        if not _may_be_id(source, column, holds_words=column in words):
            continue
        extended = [*ids, column]
        if repeats.series(extended).max() >= _MOST_SERIES_PER_ROW * len(source):
            continue
        still_repeated = repeats.count(extended)
        if still_repeated < repeated:
            ids, repeated = extended, still_repeated
    return ids, repeated


def _may_be_id(source: Source, column: str, holds_words: bool) -> bool:
    """Rule out parts of the time, numbers with gaps or fractions, and words with many gaps."""
    if key(column) in PART_OF or key(column) in DAY_OF_YEAR_NAMES:
        return False
    values, indices = source.distinct(column)
    if None in values:
        return holds_words and (indices == values.index(None)).mean() <= _SLIPS
    return holds_words or not any(_FRACTION.fullmatch(str(value)) for value in values)


def _drop_needless(
    source: Source, repeats: _Repeats, ids: list[str], repeated: int, added: list[str]
) -> list[str]:
    """Drop each of the `added` columns that the other ids can do without, the latest first.

    A note that tells apart one duplicate row is no id, and nor is a column of EDT and EST.
    """
    for column in reversed(added):
        others = [name for name in ids if name != column]
        repeated_without = repeats.count(others)
        least_gain = _SLIPS * len(source) if others else 1
        gains_little = repeated_without - repeated < least_gain
        few_repeat = repeated_without < len(source) / 3
        if gains_little or (few_repeat and repeats.are_of_clock_changes(others)):
            ids, repeated = others, repeated_without
    return ids


def _lone_column_of_names(source: Source, words: list[str], times: Times | None) -> list[str]:
    """Return the id column of a table whose times do not point to one, or none.

    An example is a table of one shop, or of two whose dates do not overlap. Just one column of
    words must be fit to name series. If `times` are given and form one series, its words are notes.
    """
    columns = [column for column in words if _may_hold_names(source, column)]
    named_like_ids = [column for column in columns if _is_named_like_id(column)]
    if named_like_ids:
        return named_like_ids if len(named_like_ids) == 1 else []
    if len(columns) != 1:
        return []
    varies = len(source.distinct(columns[0]).values) > 1
    are_notes = varies and times is not None and _form_one_grid(times)
    return [] if are_notes else columns


def _may_hold_names(source: Source, column: str) -> bool:
    """Tell whether words have no gap, recur, and are neither flags nor time zones."""
    # Under "symbol", a letter may be a share's ticker as well as a flag.
    if key(column) != "symbol" and flag_columns.flags_in(source, column):
        return False
    if clock_changes.names_zones(source, column):
        return False
    values = source.distinct(column).values
    return None not in values and len(values) <= max(len(source) / 2, 1)


def _form_one_grid(times: Times) -> bool:
    """Tell whether most gaps between the times are about the shortest, as months' are."""
    gaps = np.diff(np.sort(times.instants)).astype(float)
    return len(gaps) > 0 and (gaps <= 1.2 * gaps.min()).mean() > 0.7


def _is_named_like_id(column: str) -> bool:
    return bool(_ID_LIKE.search(key(column)))


def _numbers_the_rows(source: Source, column: str, times: Times) -> bool:
    """Tell whether a column differs in every row, as the "id" of a database's table does."""
    cells = source.frame[column]
    if len(set(cells.head(4).to_list())) < 4:  # This quick look settles nearly every true id.
        return False
    return cells.n_unique() == len(source) and len(np.unique(times.wall)) > 3


def _refuse_years_as_ids(ids: list[str], time_cols: list[str]) -> None:
    """Refuse an id such as "fiscal_year" beside a time that is only a "month" or the like."""
    if len(time_cols) != 1 or PART_OF.get(key(time_cols[0])) in (None, "year"):
        return
    for column in ids:
        if re.search("year|^fy$", key(column)):
            raise InputError(
                f"Column {column!r} could name series, or be part of the time. Give id_col or "
                f"--id; or if its years are the calendar's, time_col={[column, *time_cols]}."
            )
