"""Regressors as numbers: indicators for text and categories, and columns made from the dates."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm import checks
from jssm.data import arrays
from jssm.data.dataset import Dataset, Levels
from jssm.data.notes import note
from jssm.data.tables import cell_numbers
from jssm.data.tables.column_kinds import BOOLEANS
from jssm.data.tables.date_regressors import is_from_dates
from jssm.data.tables.source import Source
from jssm.data.text import marks, numerals
from jssm.errors import InputError
from jssm.typing import ArrayLike

MOST_LEVELS = 200

Words = tuple[Sequence[Any], np.ndarray]  # distinct values, and each entry's index among them


class Wanted(NamedTuple):
    """The regressors that a model names."""

    names: Sequence[str] = ()
    categorical: Sequence[str] = ()  # those that may hold categories
    every_level: bool = False  # whether the first level needs an indicator too
    levels: Levels = {}  # noqa: RUF012 (never changed); those that are known already

    @classmethod
    def of(cls, data: Dataset) -> "Wanted":
        """Return the regressors of a dataset that has been read."""
        return cls([x for x in data.columns.exog if x not in data.profiles], levels=data.levels)

    @property
    def given(self) -> list[str]:
        """The names of the columns that the user must give."""
        owners = {
            name: column for column in self.levels for name in indicators(column, self.levels)
        }
        return list(dict.fromkeys(owners.get(x, x) for x in self.names if not is_from_dates(x)))

    def without(self, columns: Collection[str]) -> "Wanted":
        """Return the regressors that do not come from these columns."""
        left = {
            x for c in columns for x in (indicators(c, self.levels) if c in self.levels else [c])
        }
        return self._replace(names=[name for name in self.names if name not in left])


def indicators(column: str, levels: Levels) -> list[str]:
    """Return the name of each level's indicator."""
    return [f"{column}={level}" for level in levels[column]]


def with_named_levels(source: Source, wanted: Wanted) -> Wanted:
    """Find the columns of indicators such as "weather=sun", which a fitted model names."""
    levels = dict(wanted.levels)
    for name in (x for x in wanted.given if source.lookup(x) is None):
        owner, _, level = name.partition("=")
        if level and owner not in wanted.names and (column := source.lookup(owner)):
            seen = levels.get(owner) or filter(None, map(_level, source.distinct(column)[0]))
            levels[owner] = _ordered(owner, {*seen, level})
    return wanted._replace(levels=levels)


def from_table(source: Source, wanted: Wanted) -> tuple[dict[str, np.ndarray], Levels]:
    """Return each regressor's value in each row, and the levels of the categorical ones."""

    def read(name: str) -> Words | np.ndarray:
        column = source.find(name, "regressor")
        category = isinstance(source.types[column], nw.Categorical | nw.Enum)
        if name in wanted.levels or (
            name in wanted.categorical and (category or _holds_words(source, column))
        ):
            levels, codes = source.distinct(column)
            named = source.style.missing_texts
            return [None if str(_level(x)).casefold() in named else x for x in levels], codes
        return cell_numbers.measurements(source, [column])[:, 0]

    return _coded(read, wanted)


def _holds_words(source: Source, column: str) -> bool:
    """Tell levels such as 2, 3 and XL from numbers with a stray word among them."""
    if not source.is_text(column) or source.kind(column) != "number":
        return source.kind(column) == "word"
    values, codes = source.distinct(column)
    if len(values) > MOST_LEVELS:
        return False
    marks_are_levels, named = source.has_few_levels(column), source.style.missing_texts

    def is_word(text: str) -> bool:
        if numerals.is_number(text) or marks.is_blank(text) or text.casefold() in named:
            return False
        return marks_are_levels or marks.of(text) is None

    words = np.array([is_word(x or "") for x in values])
    return bool(words[codes].sum() > max(1, len(codes) // 20))


def from_arrays(
    exog: Mapping[str, ArrayLike] | None, lengths: np.ndarray, wanted: Wanted
) -> tuple[dict[str, np.ndarray], Levels]:
    """The same for values by name, each shared or given for each series."""
    if exog is not None and all(name in getattr(exog, "columns", exog) for name in wanted.names):
        wanted = wanted._replace(levels={})  # They are indicators already.
    given = checks.regressors(exog, wanted.given) if wanted.given or not wanted.names else {}

    def read(name: str) -> Words | np.ndarray:
        values, known = given[name], dict[Any, int]()
        rows = [values] if arrays.depth(values) < 2 else list(values)  # type: ignore[arg-type]
        category = (
            str(getattr(values, "dtype", ""))
            .lower()
            .startswith(("category", "categorical", "enum"))
        )
        if name in wanted.levels or (
            name in wanted.categorical and (category or any(map(_has_text, rows)))
        ):
            codes = [
                [known.setdefault(x, len(known)) for x in arrays.in_time_order(row)] for row in rows
            ]
            each = codes[0] if arrays.depth(values) < 2 else codes
            return list(known), arrays.column(f"exog[{name!r}]", each, lengths).astype(int)
        return arrays.column(f"exog[{name!r}]", values, lengths)

    return _coded(read, wanted)


def _has_text(row: ArrayLike) -> bool:
    array = np.asarray(row)
    return array.dtype.kind == "U" or (
        array.dtype == object and any(isinstance(x, str) for x in array.flat)
    )


def _level(value: object) -> str | None:
    text = f"{value:g}" if isinstance(value, float) and value % 1 == 0 else str(value).strip()
    # "None" is a level as often as not, so only an empty cell and NA are missing.
    return (
        None if value is None or text.lower() in ("", "na", "nan", "<na>", "n/a", "#n/a") else text
    )


def _coded(
    read: Callable[[str], Words | np.ndarray], wanted: Wanted
) -> tuple[dict[str, np.ndarray], Levels]:
    columns, levels = {}, dict(wanted.levels)
    for name in wanted.given:
        if isinstance(values := read(name), np.ndarray):
            columns[name] = np.where(np.isinf(values), np.nan, values)
            continue
        texts, codes = list(map(_level, values[0])), values[1]
        seen, flags = {x for x in texts if x is not None}, BOOLEANS | {"0": 0, "1": 1}
        if name not in levels and all(x.lower() in flags for x in seen):
            columns[name] = np.array([flags.get(str(x).lower(), np.nan) for x in texts])[codes]
            continue
        if name not in levels:
            levels[name] = _ordered(name, seen)
        for level in sorted(seen - set(levels[name]))[:1]:
            raise InputError(
                f"The regressor {name!r} has the level {level!r}, but the fit knows only "
                f"{list(levels[name])[:30]}. Use one of those, or fit again on data that hold it."
            )
        first = not wanted.every_level and len(levels[name]) > 1
        for i, (level, indicator) in enumerate(
            zip(levels[name], indicators(name, levels), strict=True)
        ):
            if indicator in wanted.names if name in wanted.levels else i >= first:
                columns[indicator] = np.array(
                    [np.nan if x is None else x == level for x in texts], float
                )[codes]
    return columns, levels


def _ordered(name: str, levels: set[str]) -> tuple[str, ...]:
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"The regressor {name!r} has {len(levels):,} levels, over the limit of {MOST_LEVELS}. "
            "Group them, or convert the column if it holds numbers."
        )
    numbers = all(level.lstrip("-").isdecimal() for level in levels)
    return tuple(sorted(levels, key=int if numbers else str))


def masked(data: Dataset) -> Dataset:
    """Return a packed dataset whose values are missing wherever a regressor is."""
    y, unknown = data.columns.y, data.lacks_regressors()
    lost = unknown & ~np.isnan(y).reshape(len(y), data.outputs).all(1)
    if not lost.any():
        return data
    name = next(name for name, x in data.columns.exog.items() if np.isnan(x[lost.argmax()]))
    series, step = (x[lost.argmax()] for x in data.positions())
    which = series if data.labels is None or data.labels.ids is None else data.labels.ids[series]
    note(
        f"{lost.sum():,} value(s) count as missing because a regressor is, such as {name!r} at "
        f"step {step + 1} of the series {which}."
    )
    y = y.copy()
    y[lost] = np.nan
    return data.with_y(y)
