"""The columns of a dataframe of any library: what each holds, and its values in NumPy."""

import collections
import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data import dates, frames, numerals
from jssm.data.frames import key
from jssm.data.numerals import Style
from jssm.typing import Table

Kind = Literal["number", "date", "clock", "flag", "word", "empty", "other"]

FLAGS = {"true": 1, "yes": 1, "y": 1, "t": 1, "false": 0, "no": 0, "n": 0, "f": 0}
_DECIMAL = re.compile(r"-?[0-9]{1,30}([.,][0-9]+)?")
_SAMPLE = 40  # values, which tell what a column of text holds
_TEXT = (nw.String, nw.Categorical, nw.Enum)


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A table, and where its rows came from."""

    frame: nw.DataFrame
    style: Style = Style()  # noqa: RUF009 (immutable)
    lines: np.ndarray | None = None  # each row's number, if not its position
    unit: str = "row"  # what those numbers count
    # For headers of several levels, or that are not text: each column's parts, and their names.
    headers: Mapping[str, tuple[Any, ...]] = dataclasses.field(default_factory=dict)
    levels: Sequence[str | None] = ()

    @classmethod
    def of(cls, table: Table) -> "Source | None":
        """Return a dataframe, or a Series with times, as a source; and None for anything else."""
        if isinstance(table, Source):
            return table
        if nw.dependencies.is_pandas_series(table):
            if table.index.nlevels == 1 and not frames.holds_times(table.index):
                return None
            plain = isinstance(table.name, str) and table.name not in table.index.names
            table = table.to_frame(table.name if plain else "y")
        if nw.dependencies.is_pandas_dataframe(table):
            table, headers, levels = frames.flattened(table)
            return cls(nw.from_native(table), headers=headers, levels=levels)
        frame = nw.from_native(table, pass_through=True)
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        return cls(frame) if isinstance(frame, nw.DataFrame) else None

    def __len__(self) -> int:
        return len(self.frame)

    @functools.cached_property
    def types(self) -> Mapping[str, Any]:
        """Each column's dtype, by name."""
        return dict(self.frame.schema)

    def row(self, index: int | np.integer) -> str:
        """Say where a row is."""
        return f"{self.unit} {index if self.lines is None else self.lines[index]}"

    def take(self, rows: np.ndarray, columns: Sequence[str] | None = None) -> "Source":
        """Return some rows, which keep their numbers."""
        frame = self.frame if columns is None else self.frame.select(list(columns))
        lines = rows if self.lines is None else self.lines[rows]
        return dataclasses.replace(self, frame=nw.maybe_reset_index(frame[rows]), lines=lines)

    def lookup(self, name: object) -> str | None:
        """Return the column of a name, in any case and spacing, if there is just one."""
        if str(name) in self.types:
            return str(name)
        matches = [column for column in self.types if key(column) == key(name)]
        return matches[0] if len(matches) == 1 else None

    def find(self, name: object, role: str) -> str:
        """Return the column of a name, which must be there."""
        if (column := self.lookup(name)) is None:
            raise ValueError(
                f"The {role} {name!r} is not one of the columns {self.frame.columns[:30]}."
            )
        return column

    def is_text(self, column: str) -> bool:
        """Tell whether a column is of strings or categories."""
        return isinstance(self.types[column], _TEXT)

    @functools.cached_property
    def _kinds(self) -> dict[str, Kind]:
        """Those known so far. A glance at the first rows settles most of a wide table."""
        texts = [name for name in self.types if self.is_text(name)]
        top = self.frame.head(3).select(texts).rows() if len(self) >= 3 and texts else []
        columns = zip(texts, zip(*top, strict=True), strict=False)
        return {k: "number" for k, x in columns if all(map(_DECIMAL.fullmatch, map(str, x)))}

    @functools.cached_property
    def _codes(self) -> dict[str, tuple[list[Any], np.ndarray]]:
        return {}

    def kind(self, column: str) -> Kind:
        """Return what a column holds. For text, that is what most of its first values are."""
        if column not in self._kinds:
            self._kinds[column] = self._kind(column)
        return self._kinds[column]

    def _kind(self, column: str) -> Kind:
        dtype = self.types[column]
        if not self.is_text(column):
            plain: dict[Any, Kind] = {
                nw.Boolean: "flag",
                nw.Date: "date",
                nw.Datetime: "date",
                nw.Time: "clock",
            }
            other: Kind = "empty" if dtype == nw.Unknown and self.absent(column).all() else "other"
            return "number" if dtype.is_numeric() else plain.get(type(dtype), other)
        values, votes = self.frame[column], collections.Counter[Kind]()
        sample = values.head(_SAMPLE).to_list()
        if not any(map(_kind_of, sample)):
            sample = values.drop_nulls().unique(maintain_order=True).head(_SAMPLE).to_list()
        for kind in filter(None, map(_kind_of, sample)):
            votes[kind] += 1
            if votes.total() == votes["number"] == 3:
                break
        if votes["flag"] < votes.total():
            votes["word"] += votes.pop("flag", 0)
        return votes.most_common(1)[0][0] if votes.total() else "empty"

    @property
    def has_times(self) -> bool:
        """Whether some column looks like one of times."""
        return any(key(c) in frames.TIME_NAMES or self.kind(c) == "date" for c in self.types)

    def absent(self, column: str) -> np.ndarray:
        """Tell which cells are null."""
        return self.frame[column].is_null().to_numpy()

    def coded(self, column: str) -> tuple[list[Any], np.ndarray]:
        """Return a column's distinct values in order of appearance, and each row's index.

        Text is stripped. An empty cell has the value None.
        """
        if column not in self._codes:
            self._codes[column] = self._coded(column)
        return self._codes[column]

    def _coded(self, column: str) -> tuple[list[Any], np.ndarray]:
        values = self.frame[column]
        if not self.is_text(column) and self.kind(column) == "other":
            raise ValueError(f"Column {column!r} holds {self.types[column]}, which cannot be read.")
        if values.implementation.is_pandas_like():  # These two are much faster than narwhals.
            codes, found = values.to_native().factorize()
            distinct = found.tolist()
        elif values.implementation.is_polars() and self.is_text(column):
            values = values.cast(nw.String)
            distinct = values.drop_nulls().unique(maintain_order=True).to_list()
            codes = (
                values.cast(nw.Enum(distinct))
                .to_native()
                .to_physical()
                .cast(int)
                .fill_null(-1)
                .to_numpy()
            )
        else:
            values = values.cast(nw.String) if self.is_text(column) else values
            distinct = values.drop_nulls().unique(maintain_order=True).to_list()
            places = {x: i for i, x in enumerate(distinct)}
            codes = np.fromiter((places.get(x, -1) for x in values.to_list()), int, len(values))
        merged: dict[Any, int] = {}
        stripped = [(x.strip() or None) if isinstance(x, str) else x for x in distinct]
        stripped += [None] * bool((codes < 0).any())
        renumbered = np.array([merged.setdefault(x, len(merged)) for x in stripped], int)
        return list(merged), renumbered[codes]

    def distinct(self, column: str) -> tuple[list[Any], np.ndarray]:
        """The same, for a column in which no cell may be empty."""
        distinct, codes = self.coded(column)
        if None in distinct:
            row = self.row((codes == distinct.index(None)).argmax())
            raise ValueError(f"Column {column!r} is empty in {row}.")
        return distinct, codes

    def numbers(self, columns: Sequence[str]) -> np.ndarray:
        """Return columns as `(rows, columns)`. Text is read under one convention for them all."""
        texts = list(dict.fromkeys(filter(self.is_text, columns)))
        others = [column for column in dict.fromkeys(columns) if not self.is_text(column)]
        for column in (c for c in others if self.kind(c) not in ("number", "flag", "empty")):
            what = "dates" if self.kind(column) == "date" else self.types[column]
            raise ValueError(
                f"Column {column!r} holds {what}, not numbers. Name the target column."
            )
        parsed = self._cast(others)
        try:
            comma = self.style.decimal == "," or self.style.delimiter == ";"
            parsed |= {} if comma else self._cast(texts)
        except Exception:  # each library has its own error for a value that it cannot cast
            pass
        if texts and texts[0] not in parsed:
            parsed |= self._spelled(texts)
        table = [parsed[column] for column in columns]
        return np.array(table, float).reshape(len(columns), len(self)).T

    def _cast(self, columns: list[str]) -> dict[str, np.ndarray]:
        """Return columns as floats, by one call of the table's library, since they may be many."""
        if not columns:
            return {}
        table = self.frame.select(columns)
        if table.implementation.is_pandas_like():
            values = table.to_native().astype(float).to_numpy()
        elif table.implementation.is_polars():
            words = {c: str for c in columns if isinstance(self.types[c], nw.Categorical | nw.Enum)}
            values = table.to_native().cast(words).cast(float).to_numpy()
        else:
            values = table.select(nw.all().cast(nw.Float64).fill_null(np.nan)).to_numpy()
        return dict(zip(columns, values.T, strict=True))

    def _spelled(self, columns: list[str]) -> dict[str, np.ndarray]:
        known: dict[str, int] = {}
        rows = []
        for column in columns:
            distinct, codes = self.coded(column)
            texts = ["" if x is None else str(x) for x in distinct]
            if self.kind(column) == "flag":
                texts = [str(FLAGS.get(text.lower(), text)) for text in texts]
            rows.append(np.array([known.setdefault(x, len(known)) for x in texts], int)[codes])
        table = np.array(rows)

        def place(code: int) -> str:
            row, column = np.argwhere(code == table.T)[0]
            return f"column {columns[column]!r}, {self.row(row)},"

        return dict(
            zip(columns, numerals.numbers(list(known), self.style, place)[table], strict=True)
        )


def _kind_of(value: object) -> Kind | None:
    text = "" if value is None else str(value).strip().lower()
    if text in numerals.MISSING:
        return None
    if numerals.is_number(text):
        return "number"
    if text in FLAGS:
        return "flag"
    return "clock" if not dates.clock(text)[0] else "date" if dates.is_date(text) else "word"
