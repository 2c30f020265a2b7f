"""The columns of a dataframe of any library: what each holds, and its values in NumPy."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data import pandas_frames
from jssm.data.column_names import TIME_NAMES, key
from jssm.data.notes import note
from jssm.data.tables import thousands
from jssm.data.text import dates, marks, numerals
from jssm.data.text.numerals import Place, Style
from jssm.errors import InputError
from jssm.typing import Table

Kind = Literal["number", "date", "clock", "flag", "word", "empty", "other"]

FLAGS = {"true": 1, "yes": 1, "y": 1, "t": 1, "false": 0, "no": 0, "n": 0, "f": 0}
_DECIMAL = re.compile(r"-?[0-9]{1,30}([.,][0-9]+)?")
_SAMPLE = 40  # values, which tell what a column of text holds
_FEW_LEVELS = 10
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
            if table.index.nlevels == 1 and not pandas_frames.holds_times(table.index):
                return None
            plain = isinstance(table.name, str) and table.name not in table.index.names
            table = table.to_frame(table.name if plain else "y")
        if nw.dependencies.is_pandas_dataframe(table):
            table, headers, levels = pandas_frames.flattened(table)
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
        matches = matches or self._under(name)
        return matches[0] if len(matches) == 1 else None

    def _under(self, name: object) -> list[str]:
        """Return the columns that have a name in one of several levels of headers."""
        if len(self.levels) < 2:
            return []
        parts = self.headers.items()
        # In Parquet, the name is the text of the whole tuple.
        return [c for c, own in parts if c in self.types and key(name) in map(key, [*own, own])]

    def find_all(self, name: object, role: str) -> list[str]:
        """Return the column of a name, or all those under it in headers of several levels."""
        return (self.lookup(name) is None and self._under(name)) or [self.find(name, role)]

    def find(self, name: object, role: str) -> str:
        """Return the column of a name, which must be there."""
        if (column := self.lookup(name)) is None:
            raise InputError(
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
        values = self.frame[column]
        votes, marked = self._votes(values.head(_SAMPLE).to_list())
        if not votes:
            distinct = values.drop_nulls().unique(maintain_order=True)
            votes, marked = self._votes(distinct.head(_SAMPLE).to_list())
            if marked and not votes and _are_marked_values(marked, len(distinct), len(values)):
                return "number"
        # Marks count as values only beside plain numbers, since ids may look like them.
        if not votes["number"] or (any(map(str.isalpha, marked)) and self.has_few_levels(column)):
            votes.update(_kind_of(text) for text in marked)
        if votes["flag"] < votes.total():
            votes["word"] += votes.pop("flag", 0)
        return votes.most_common(1)[0][0] if votes.total() else "empty"

    def has_few_levels(self, column: str) -> bool:
        """Tell whether text has so few values, and no fractions, that M or X is no mark in it."""
        texts = [str(value) for value in self.coded(column)[0]]
        return len(texts) <= _FEW_LEVELS and not any(re.search(r"[.,]\d", x) for x in texts)

    def _votes(self, sample: Sequence[object]) -> tuple[collections.Counter[Kind], list[str]]:
        """Count the kinds of some cells, but for the blank ones; and set the marked ones apart."""
        votes, marked, named = collections.Counter[Kind](), [], self.style.missing_texts
        for text in (str(value).strip() for value in sample if value is not None):
            if marks.is_blank(text) or (text.casefold() in named and not numerals.is_number(text)):
                continue
            if (kind := _kind_of(text)) in ("word", "flag") and marks.of(text):
                marked.append(text)
                continue
            votes[kind] += 1
            if votes.total() == votes["number"] == 3:
                break
        return votes, marked

    @property
    def has_times(self) -> bool:
        """Whether some column looks like one of times."""
        return any(key(c) in TIME_NAMES or self.kind(c) == "date" for c in self.types)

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
            raise InputError(f"Column {column!r} holds {self.types[column]}, which cannot be read.")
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
            raise InputError(f"Column {column!r} is empty in {row}.")
        return distinct, codes

    def placer(self, column: str, codes: np.ndarray) -> Place:
        """Return a function that names the first cell of a column that has some code."""
        return lambda code: f"column {column!r}, {self.row((codes == code).argmax())},"

    def numbers(self, columns: Sequence[str]) -> np.ndarray:
        """Return columns as `(rows, columns)`. Text is read under one convention for them all."""
        return self._numbers(columns, self.style._replace(missing=()), noting=False)

    def values(self, columns: Sequence[str], noting: bool = True) -> np.ndarray:
        """The same for measurements, in which the user's codes are missing and marks get a note."""
        return self._numbers(columns, self.style, noting)

    def _numbers(self, columns: Sequence[str], style: Style, noting: bool) -> np.ndarray:
        texts = list(dict.fromkeys(filter(self.is_text, columns)))
        others = [column for column in dict.fromkeys(columns) if not self.is_text(column)]
        for column in (c for c in others if self.kind(c) not in ("number", "flag", "empty")):
            what = "dates" if self.kind(column) == "date" else self.types[column]
            raise InputError(
                f"Column {column!r} holds {what}, not numbers. Name the target column."
            )
        parsed = self._cast(others)
        try:
            comma = self.style.decimal == "," or self.style.delimiter == ";"
            parsed |= {} if comma else self._cast(texts)
        except Exception:  # each library has its own error for a value that it cannot cast
            pass
        if style.missing:
            parsed = self._without_codes(parsed, noting)
        if texts and texts[0] not in parsed:
            parsed |= self._spelled(texts, style, noting)
        table = np.array([parsed[column] for column in columns], float)
        table = table.reshape(len(columns), len(self))
        if texts and style.decimal is None:
            suspects = set(itertools.compress(columns, thousands.may_be_among(table)))
            thousands.refuse_doubtful(self, [c for c in texts if c in suspects], texts)
        return table.T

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

    def _without_codes(self, parsed: dict[str, np.ndarray], noting: bool) -> dict[str, np.ndarray]:
        table = np.array(list(parsed.values()), float)
        coded = self.style.is_missing(table)
        if noting and coded.any():
            codes = ", ".join(f"{code:.7g}" for code in np.unique(table[coded]))
            note(f"{coded.sum():,} cell(s) of {codes} are read as missing values.")
        return dict(zip(parsed, np.where(coded, np.nan, table), strict=True))

    def _spelled(self, columns: list[str], style: Style, noting: bool) -> dict[str, np.ndarray]:
        known: dict[str, int] = {}
        rows = []
        for column in columns:
            distinct, codes = self.coded(column)
            texts = ["" if x is None else str(x) for x in distinct]
            if noting:
                marks.note_mixed_percent(column, texts)
            # Beside other columns, an F with no T is a mark and does not say "false".
            if self.kind(column) == "flag" and not (len(columns) > 1 and _is_one_mark(texts)):
                texts = [str(FLAGS.get(text.lower(), text)) for text in texts]
            rows.append(np.array([known.setdefault(x, len(known)) for x in texts], int)[codes])
        table = np.array(rows)

        def place(code: int) -> str:
            row, column = np.argwhere(code == table.T)[0]
            return f"column {columns[column]!r}, {self.row(row)},"

        counts = np.bincount(table.ravel()) if noting else None
        values = marks.numbers(list(known), style, place, counts)
        return dict(zip(columns, values[table], strict=True))


def _is_one_mark(texts: Sequence[str]) -> bool:
    return {text for text in texts if not marks.is_blank(text)} in ({"F"}, {"T"})


def _are_marked_values(texts: Sequence[str], distinct: int, rows: int) -> bool:
    """Tell values that all have a mark, such as 12.3 p, from ids such as 1e or <18."""
    if set(texts) == {"<1"}:  # a term that was hardly ever searched for
        return True
    numbered = [text for text in texts if re.search(r"\d", text)]
    like_ids = all(re.fullmatch(r"\d+[A-Za-z]+", text) for text in numbered)
    return not like_ids and (3 * distinct > rows or distinct > _SAMPLE)


def _kind_of(text: str) -> Kind:
    text = text.lower()
    if numerals.is_number(text):
        return "number"
    if text in FLAGS:
        return "flag"
    return "clock" if not dates.clock(text)[0] else "date" if dates.is_date(text) else "word"
