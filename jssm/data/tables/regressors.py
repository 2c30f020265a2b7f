"""The regressors that the user gives, as numbers.

A regressor of text or categories becomes indicators: "weather" with the levels rain, snow and sun
gives "weather=snow" and "weather=sun", each of which is 0 or 1.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm import checks
from jssm.data import arrays
from jssm.data.dataset import Dataset, Levels
from jssm.data.tables import cell_numbers
from jssm.data.tables.column_kinds import BOOLEANS
from jssm.data.tables.date_regressors import is_from_dates
from jssm.data.tables.source import Distinct, Source
from jssm.data.text import numerals, publisher_marks
from jssm.errors import InputError
from jssm.notes import note
from jssm.typing import ArrayLike, PyTree

MOST_LEVELS = 200
_ZERO_OR_ONE = BOOLEANS | {"0": 0, "1": 1}
# "None" is a level as often as not, so only an empty cell and NA are missing.
_NO_LEVEL = ("", "na", "nan", "<na>", "n/a", "#n/a")


class Wanted(NamedTuple):
    """The regressors that a model names."""

    names: Sequence[str] = ()
    categorical: Sequence[str] = ()  # those that may hold categories
    every_level: bool = False  # whether the first level needs an indicator too
    levels: Levels = {}  # noqa: RUF012 (never changed); those that are known already

    @classmethod
    def of(cls, data: Dataset) -> Wanted:
        """Return the regressors of a dataset that has been read."""
        made = {name for name, profile in data.profiles.items() if profile.factor != name}
        names = [name for name in data.columns.exog if name not in made]
        return cls(names, levels=data.levels)

    @property
    def given(self) -> list[str]:
        """The columns that the user must give: "weather" for "weather=sun", none for a holiday."""
        column_of = {
            name: column for column in self.levels for name in indicators(column, self.levels)
        }
        columns = [column_of.get(name, name) for name in self.names if not is_from_dates(name)]
        return list(dict.fromkeys(columns))

    def without(self, columns: Collection[str]) -> Wanted:
        """Return the regressors that do not come from these columns."""
        dropped = set()
        for column in columns:
            dropped.update(indicators(column, self.levels) if column in self.levels else [column])
        return self._replace(names=[name for name in self.names if name not in dropped])


def indicators(column: str, levels: Levels) -> list[str]:
    """Return the name of each level's indicator."""
    return [f"{column}={level}" for level in levels[column]]


def with_named_levels(source: Source, wanted: Wanted) -> Wanted:
    """Find the column "weather" for a model that names "weather=sun", as a fitted model does."""
    levels = dict(wanted.levels)
    for name in wanted.given:
        if source.lookup(name) is not None:
            continue
        regressor, _, level = name.partition("=")
        if not level or regressor in wanted.names:
            continue
        if column := source.lookup(regressor):
            known = levels.get(regressor) or _levels_among(source.distinct(column).values)
            levels[regressor] = _sorted_levels(regressor, {*known, level})
    return wanted._replace(levels=levels)


def from_table(source: Source, wanted: Wanted) -> tuple[dict[str, np.ndarray], Levels]:
    """Return each regressor's value in each row, and the levels of the categorical ones."""

    def read(name: str) -> Distinct | np.ndarray:
        column = source.find(name, "regressor")
        if name in wanted.levels or (name in wanted.categorical and _holds_levels(source, column)):
            return _without_missing_codes(source.distinct(column), source.style.missing_texts)
        return cell_numbers.measurements(source, [column])[:, 0]

    return _as_numbers(read, wanted)


def from_arrays(
    exog: Mapping[str, ArrayLike] | None, lengths: np.ndarray, wanted: Wanted
) -> tuple[dict[str, np.ndarray], Levels]:
    """Return what `from_table` does, for arrays by name that are shared or one for each series."""
    if exog is not None and all(name in getattr(exog, "columns", exog) for name in wanted.names):
        wanted = wanted._replace(levels={})  # Any categories are given as their indicators.
    all_are_from_dates = bool(wanted.names) and not wanted.given
    given = {} if all_are_from_dates else checks.regressors(exog, wanted.given)

    def read(name: str) -> Distinct | np.ndarray:
        argument, values = f"exog[{name!r}]", given[name]
        if name in wanted.levels or (name in wanted.categorical and _are_levels(values)):
            return _distinct_in_arrays(argument, values, lengths)
        return arrays.column(argument, values, lengths)

    return _as_numbers(read, wanted)


def mask_incomplete_steps(data: Dataset) -> Dataset:
    """Return a packed dataset whose values are missing wherever a regressor is."""
    y = data.columns.y
    is_observed = ~np.isnan(y).reshape(len(y), data.outputs).all(axis=1)
    is_lost = is_observed & data.lacks_regressors()
    if not is_lost.any():
        return data
    _note_lost_values(data, is_lost)
    y = y.copy()
    y[is_lost] = np.nan
    return data.with_y(y)


def _note_lost_values(data: Dataset, is_lost: np.ndarray) -> None:
    row = is_lost.argmax()
    name = next(name for name, column in data.columns.exog.items() if np.isnan(column[row]))
    series, steps = data.positions()
    ids = None if data.labels is None else data.labels.ids
    series_name = series[row] if ids is None else ids[series[row]]
    note(
        f"{is_lost.sum():,} value(s) count as missing because a regressor is, such as {name!r} at "
        f"step {steps[row] + 1} of the series {series_name}."
    )


def _holds_levels(source: Source, column: str) -> bool:
    """Tell whether a table's column is one of categories, by its type or by its words."""
    if isinstance(source.types[column], nw.Categorical | nw.Enum):
        return True
    if source.is_text(column) and source.kind(column) == "number":
        return _has_many_words(source, column)
    return source.kind(column) == "word"


def _has_many_words(source: Source, column: str) -> bool:
    """Tell levels such as 2, 3 and XL from numbers with a stray word among them."""
    values, indices = source.distinct(column)
    if len(values) > MOST_LEVELS:
        return False
    marks_are_levels, missing_texts = source.has_few_levels(column), source.style.missing_texts

    def is_word(text: str) -> bool:
        if (
            numerals.is_number(text)
            or publisher_marks.is_blank(text)
            or text.casefold() in missing_texts
        ):
            return False
        return marks_are_levels or publisher_marks.mark_in(text) is None

    are_words = np.array([is_word(value or "") for value in values])
    most_strays = max(1, len(indices) // 20)
    return bool(are_words[indices].sum() > most_strays)


def _without_missing_codes(column: Distinct, missing_texts: set[str]) -> Distinct:
    """Return a column with None for each level that the user names as a missing value."""
    values = [None if str(_as_level(x)).casefold() in missing_texts else x for x in column.values]
    return Distinct(values, column.indices)


def _are_levels(values: PyTree) -> bool:
    """Tell whether an array, or a list of them, holds categories or text."""
    dtype = str(getattr(values, "dtype", "")).lower()
    if dtype.startswith(("category", "categorical", "enum")):
        return True
    return _has_text(values) if arrays.depth(values) < 2 else any(map(_has_text, values))


def _has_text(series: ArrayLike) -> bool:
    array = np.asarray(series)
    if array.dtype == object:
        return any(isinstance(value, str) for value in array.flat)
    return array.dtype.kind == "U"


def _distinct_in_arrays(argument: str, values: PyTree, lengths: np.ndarray) -> Distinct:
    """Return the distinct levels in a regressor's arrays, and an index for each step."""
    index_of: dict[Hashable, int] = {}

    def indices_in(series: ArrayLike) -> list[int]:
        return [index_of.setdefault(x, len(index_of)) for x in arrays.in_time_order(series)]

    is_shared = arrays.depth(values) < 2
    indices = indices_in(values) if is_shared else [indices_in(series) for series in values]
    return Distinct(list(index_of), arrays.column(argument, indices, lengths).astype(int))


def _as_numbers(
    read: Callable[[str], Distinct | np.ndarray], wanted: Wanted
) -> tuple[dict[str, np.ndarray], Levels]:
    """Read each regressor that the user gives, and turn those of levels into indicators."""
    columns, levels = {}, dict(wanted.levels)
    for name in wanted.given:
        column = read(name)
        if isinstance(column, np.ndarray):
            columns[name] = np.where(np.isinf(column), np.nan, column)
            continue
        present = _levels_among(column.values)
        column = Distinct([_as_level(value) for value in column.values], column.indices)
        if name in levels:
            _refuse_unknown_levels(name, present, levels[name])
        elif all(level.lower() in _ZERO_OR_ONE for level in present):
            columns[name] = _zeros_and_ones(column)
            continue
        else:
            levels[name] = _sorted_levels(name, present)
        for indicator, level in _chosen_indicators(name, levels, wanted).items():
            columns[indicator] = _indicator(column, level)
    return columns, levels


def _as_level(value: object) -> str | None:
    """Return a cell as the text of its level, or None if it is missing. 2.0 is the level "2"."""
    if value is None:
        return None
    text = f"{value:g}" if isinstance(value, float) and value % 1 == 0 else str(value).strip()
    return None if text.lower() in _NO_LEVEL else text


def _levels_among(values: Sequence[object]) -> set[str]:
    return {level for level in map(_as_level, values) if level is not None}


def _sorted_levels(name: str, levels: set[str]) -> tuple[str, ...]:
    """Return levels in the alphabet's order, or by size if all are whole numbers."""
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"The regressor {name!r} has {len(levels):,} levels, over the limit of {MOST_LEVELS}. "
            "Group them, or convert the column if it holds numbers."
        )
    are_numbers = all(level.lstrip("-").isdecimal() for level in levels)
    return tuple(sorted(levels, key=int if are_numbers else str))


def _refuse_unknown_levels(name: str, present: set[str], known: Sequence[str]) -> None:
    if unknown := present - set(known):
        raise InputError(
            f"The regressor {name!r} has the level {min(unknown)!r}, but the fit knows only "
            f"{list(known)[:30]}. Use one of those, or fit again on data that hold it."
        )


def _chosen_indicators(name: str, levels: Levels, wanted: Wanted) -> dict[str, str]:
    """Return the level of each indicator that a categorical regressor gets."""
    pairs = list(zip(indicators(name, levels), levels[name], strict=True))
    if name in wanted.levels:  # A fit has chosen already.
        return {indicator: level for indicator, level in pairs if indicator in wanted.names}
    if wanted.every_level or len(pairs) == 1:
        return dict(pairs)
    return dict(pairs[1:])  # The model's own level or constant stands for the first.


def _zeros_and_ones(column: Distinct) -> np.ndarray:
    """Return a column of yes and no, or of true and false, as numbers."""
    numbers = [np.nan if text is None else _ZERO_OR_ONE[text.lower()] for text in column.values]
    return np.array(numbers, float)[column.indices]


def _indicator(column: Distinct, level: str) -> np.ndarray:
    numbers = [np.nan if text is None else float(text == level) for text in column.values]
    return np.array(numbers, float)[column.indices]
