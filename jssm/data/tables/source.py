"""A dataframe of any library: its columns by name, what each holds, and where its rows are."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dtypes import DType

from jssm.data import pandas_frames
from jssm.data.column_names import TIME_NAMES, key
from jssm.data.tables import column_kinds
from jssm.data.tables.column_kinds import Kind
from jssm.data.text.numerals import Place, Style
from jssm.errors import InputError
from jssm.typing import Table

_FEW_LEVELS = 10
_TEXT_TYPES = (nw.String, nw.Categorical, nw.Enum)


class Distinct(NamedTuple):
    """A column as its distinct values. The cells b, a, b give `(["b", "a"], [0, 1, 0])`."""

    values: list[Any]
    indices: np.ndarray  # each row's position in `values`


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A table, and where its rows came from."""

    frame: nw.DataFrame
    style: Style = Style()  # noqa: RUF009 (immutable)
    # A message names a row by a word and a number, as in "line 12". Without `lines`, the number is
    # the row's position.
    lines: np.ndarray | None = None
    unit: str = "row"
    # For headers that have several levels or are not text: each column's parts, such as
    # {"North 10": ("North", 10)}, and the names of those parts, such as ["shop", "item"].
    header_parts: Mapping[str, tuple[Hashable, ...]] = dataclasses.field(default_factory=dict)
    header_levels: Sequence[str | None] = ()

    @classmethod
    def of(cls, table: Table) -> Source | None:
        """Return a dataframe, or a Series with times, as a source; and None for anything else."""
        if isinstance(table, Source):
            return table
        if nw.dependencies.is_pandas_series(table):
            if table.index.nlevels == 1 and not pandas_frames.holds_times(table.index):
                return None
            has_own_name = isinstance(table.name, str) and table.name not in table.index.names
            table = table.to_frame(table.name if has_own_name else "y")
        if nw.dependencies.is_pandas_dataframe(table):
            table, parts, levels = pandas_frames.flattened(table)
            return cls(nw.from_native(table), header_parts=parts, header_levels=levels)
        frame = nw.from_native(table, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        return cls(frame) if isinstance(frame, nw.DataFrame) else None

    def __len__(self) -> int:
        return len(self.frame)

    @functools.cached_property
    def types(self) -> Mapping[str, DType]:
        """Each column's dtype, by name."""
        return dict(self.frame.schema)

    def name_row(self, index: int | np.integer) -> str:
        """Say where a row is, as in "line 12"."""
        return f"{self.unit} {index if self.lines is None else self.lines[index]}"

    def cell_namer(self, column: str, indices: np.ndarray) -> Place:
        """Return a function that names the first cell with one of a column's distinct values."""
        return lambda index: f"column {column!r}, {self.name_row((indices == index).argmax())},"

    def take(self, rows: np.ndarray, columns: Sequence[str] | None = None) -> Source:
        """Return some rows, which keep their numbers."""
        frame = self.frame if columns is None else self.frame.select(list(columns))
        lines = rows if self.lines is None else self.lines[rows]
        return dataclasses.replace(self, frame=nw.maybe_reset_index(frame[rows]), lines=lines)

    def lookup(self, name: object) -> str | None:
        """Return the column of a name, in any case and spacing, if there is just one."""
        if str(name) in self.types:
            return str(name)
        matches = [column for column in self.types if key(column) == key(name)]
        matches = matches or self._columns_under(name)
        return matches[0] if len(matches) == 1 else None

    def find(self, name: object, role: str) -> str:
        """Return the column of a name, which must be there."""
        column = self.lookup(name)
        if column is None:
            raise InputError(
                f"The {role} {name!r} is not one of the columns {self.frame.columns[:30]}."
            )
        return column

    def find_all(self, name: object, role: str) -> list[str]:
        """Return the column of a name, or all those under it in headers of several levels."""
        if self.lookup(name) is None and (columns := self._columns_under(name)):
            return columns
        return [self.find(name, role)]

    def _columns_under(self, name: object) -> list[str]:
        """Return the columns that have a name in one of several levels of headers.

        The text of a whole tuple matches too, since Parquet names such a column by that.
        """
        if len(self.header_levels) < 2:
            return []
        return [
            column
            for column, parts in self.header_parts.items()
            if column in self.types and key(name) in map(key, [*parts, parts])
        ]

    def is_text(self, column: str) -> bool:
        """Tell whether a column is of strings or categories."""
        return isinstance(self.types[column], _TEXT_TYPES)

    def kind(self, column: str) -> Kind:
        """Return what a column holds. For text, that is what most of its first values are."""
        if column not in self._known_kinds:
            self._known_kinds[column] = self._find_kind(column)
        return self._known_kinds[column]

    @functools.cached_property
    def _known_kinds(self) -> dict[str, Kind]:
        text_columns = [column for column in self.types if self.is_text(column)]
        return dict.fromkeys(column_kinds.evident_numbers(self.frame, text_columns), "number")

    def _find_kind(self, column: str) -> Kind:
        if self.is_text(column):
            has_few_levels = functools.partial(self.has_few_levels, column)
            return column_kinds.of_text(self.frame[column], self.style, has_few_levels)
        if self.types[column] == nw.Unknown and self.absent(column).all():
            return "empty"
        return column_kinds.of_type(self.types[column])

    def has_few_levels(self, column: str) -> bool:
        """Tell whether text has few values and no fractions, as the sizes 1, 2 and M have.

        A letter in such a column is one more level, and no mark for a missing value.
        """
        texts = [str(value) for value in self.distinct(column).values]
        return len(texts) <= _FEW_LEVELS and not any(re.search(r"[.,]\d", x) for x in texts)

    @property
    def has_times(self) -> bool:
        """Whether some column looks like one of times."""
        return any(key(name) in TIME_NAMES or self.kind(name) == "date" for name in self.types)

    def absent(self, column: str) -> np.ndarray:
        """Tell which cells are null."""
        return self.frame[column].is_null().to_numpy()

    def distinct(self, column: str) -> Distinct:
        """Return a column's distinct values in order of appearance, and each row's index.

        Text is stripped. An empty cell has the value None.
        """
        if column not in self._known_distinct:
            self._known_distinct[column] = self._find_distinct(column)
        return self._known_distinct[column]

    def distinct_without_gaps(self, column: str) -> Distinct:
        """Return `distinct` for a column in which no cell may be empty."""
        distinct = self.distinct(column)
        if None in distinct.values:
            is_empty = distinct.indices == distinct.values.index(None)
            raise InputError(f"Column {column!r} is empty in {self.name_row(is_empty.argmax())}.")
        return distinct

    @functools.cached_property
    def _known_distinct(self) -> dict[str, Distinct]:
        return {}

    def _find_distinct(self, column: str) -> Distinct:
        if not self.is_text(column) and self.kind(column) == "other":
            raise InputError(f"Column {column!r} holds {self.types[column]}, which cannot be read.")
        return _stripped(_factorised(self.frame[column], self.is_text(column)))


def _factorised(cells: nw.Series, is_text: bool) -> Distinct:
    """Return the distinct values that are not null. A null cell has the index -1.

    pandas and polars get their own calls, which are much faster than the general way.
    """
    if cells.implementation.is_pandas_like():
        indices, uniques = cells.to_native().factorize()
        return Distinct(uniques.tolist(), indices)
    if is_text:
        cells = cells.cast(nw.String)
    values = cells.drop_nulls().unique(maintain_order=True).to_list()
    if is_text and cells.implementation.is_polars():
        positions = cells.cast(nw.Enum(values)).to_native().to_physical()
        return Distinct(values, positions.cast(int).fill_null(-1).to_numpy())
    index_of = {value: i for i, value in enumerate(values)}
    indices = np.fromiter((index_of.get(cell, -1) for cell in cells.to_list()), int, len(cells))
    return Distinct(values, indices)


def _stripped(raw: Distinct) -> Distinct:
    """Merge the texts that differ only in the space around them. Blank and null become None."""
    values = [(x.strip() or None) if isinstance(x, str) else x for x in raw.values]
    if (raw.indices < 0).any():
        values.append(None)  # The index -1 of the null cells then points to it.
    index_of: dict[Hashable, int] = {}
    new_indices = np.array([index_of.setdefault(value, len(index_of)) for value in values], int)
    return Distinct(list(index_of), new_indices[raw.indices])
