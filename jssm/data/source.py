"""The columns of a dataframe of any library: which is which, and their values in NumPy."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data import dates, numerals
from jssm.data.numerals import Style
from jssm.typing import Table

_ID_NAMES = ("uniqueid", "id", "seriesid", "series", "itemid")
_TIME_NAMES = (
    "ds",
    "date",
    "datetime",
    "timestamp",
    "time",
    "times",
    "period",
    "day",
    "week",
    "month",
    "quarter",
    "year",
    "t",
)
_TARGET_NAMES = ("y", "value", "target")


def _key(name: object) -> str:
    return re.sub(r"[\s_-]", "", str(name)).casefold()


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A table. For a file, `lines` holds the line that each row came from."""

    frame: nw.DataFrame
    style: Style = Style()  # noqa: RUF009 (immutable)
    lines: np.ndarray | None = None

    @classmethod
    def of(cls, table: Table) -> "Source | None":
        """Return a dataframe, or a Series with dates, as a source; and None for anything else."""
        if isinstance(table, Source):
            return table
        if nw.dependencies.is_pandas_series(table):
            if _index_kind(table.index) != "dates":
                return None
            table = table.to_frame("y" if table.name is None else table.name)
        if nw.dependencies.is_pandas_dataframe(table):
            table = _with_index_as_columns(table)
        frame = nw.from_native(table, pass_through=True)
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        return cls(frame) if isinstance(frame, nw.DataFrame) else None

    def row(self, index: int | np.integer) -> str:
        """Say where a row is."""
        return f"row {index}" if self.lines is None else f"line {self.lines[index]}"

    def find(self, name: str, role: str) -> str:
        """Return the column of a name, in any case and spacing."""
        matches = (
            [name]
            if name in self.frame.columns
            else [c for c in self.frame.columns if _key(c) == _key(name)]
        )
        if len(matches) != 1:
            raise ValueError(
                f"The {role} {name!r} is not one of the columns {self.frame.columns[:30]}."
            )
        return matches[0]

    def _usual(self, names: Sequence[str], among: Sequence[str]) -> str | None:
        return next((column for name in names for column in among if _key(column) == name), None)

    def _sample(self, column: str) -> list[str]:
        values = self.frame[column].head(200).drop_nulls().to_list()
        return [
            str(value) for value in values if str(value).strip().lower() not in numerals.MISSING
        ]

    def _is_text(self, column: str) -> bool:
        return not (
            self.frame[column].dtype.is_numeric()
            or self.frame[column].dtype in (nw.Boolean, nw.Date, nw.Datetime)
        )

    def _is_dated(self, column: str) -> bool:
        sample = self._sample(column) if self._is_text(column) else []
        dated = [dates.is_date(value) and not numerals.is_number(value) for value in sample[:20]]
        return self.frame[column].dtype in (nw.Date, nw.Datetime) or sum(dated) > len(dated) / 2

    def roles(
        self,
        id_col: str | None,
        time_col: str | None,
        target_col: str | Sequence[str] | None,
        taken: Sequence[str | None],
    ) -> tuple[str | None, str | None, list[str]]:
        """Return the columns of ids, of times and of values. Either of the first may be None."""
        targets = [
            self.find(name, "target column")
            for name in ([target_col] if isinstance(target_col, str) else target_col or ())
        ]
        id_col, time_col = (
            id_col and self.find(id_col, "id column"),
            time_col and self.find(time_col, "time column"),
        )

        def rest() -> list[str]:
            return [c for c in self.frame.columns if c not in (id_col, time_col, *targets, *taken)]

        id_col = id_col or self._usual(_ID_NAMES, rest())
        if time_col is None:
            named = self._usual(_TIME_NAMES, rest())
            dated = (
                column for column in ([named] if named else []) + rest() if self._is_dated(column)
            )
            time_col = next(dated, named)
        if (
            not targets
            and (usual := self._usual(_TARGET_NAMES, rest()))
            and (id_col or _key(usual) == "y")
        ):
            targets = [usual]
        if id_col is None:
            words = [
                c
                for c in rest()
                if self._is_text(c)
                and (s := self._sample(c))
                and not any(map(numerals.is_number, s))
            ]
            id_col = words[0] if len(words) == 1 and (targets or len(rest()) > 1) else None
        if id_col is None and time_col is not None and len(rest()) == 2 - bool(targets):
            # Times that come again and again mean a long table, whatever its ids look like.
            repeated = max(self.frame[c].n_unique() for c in (time_col, rest()[0])) <= 0.6 * len(
                self.frame
            )
            id_col = rest()[0] if repeated else None
        if not targets and not rest():
            raise ValueError(f"There is no column of values among {self.frame.columns[:30]}.")
        return id_col, time_col, targets or rest()

    def distinct(self, column: str) -> tuple[list[Any], np.ndarray]:
        """Return a column's distinct values in order of appearance, and each row's index."""
        values = self.frame[column]
        if (absent := values.is_null().to_numpy()).any():
            raise ValueError(f"Column {column!r} is empty in {self.row(absent.argmax())}.")
        values = values.cast(nw.String) if self._is_text(column) else values
        distinct = values.unique(maintain_order=True).to_list()
        if values.implementation.is_polars() and self._is_text(column):
            codes = (
                values.cast(nw.Enum(distinct)).to_native().to_physical().to_numpy()
            )  # much faster
        else:
            codes = values.replace_strict(
                distinct, list(range(len(distinct))), return_dtype=nw.Int64
            ).to_numpy()
        merged: dict[Any, int] = {}
        places = [
            merged.setdefault(x.strip() if isinstance(x, str) else x, len(merged)) for x in distinct
        ]
        codes = np.array(places)[codes]
        if "" in merged:
            raise ValueError(
                f"Column {column!r} is empty in {self.row((codes == merged['']).argmax())}."
            )
        return list(merged), codes

    def numbers(self, columns: Sequence[str]) -> np.ndarray:
        """Return columns as `(rows, columns)`. Text is read under one convention for them all."""
        parsed: dict[str, Any] = {}
        for column in columns:
            values = self.frame[column]
            if values.dtype in (nw.Date, nw.Datetime):
                raise ValueError(
                    f"Column {column!r} holds dates, not numbers. Name the target column."
                )
            if self._is_text(column):
                values = values.cast(nw.String)
                if self.style.decimal == "," or self.style.delimiter == ";":
                    continue
            try:
                parsed[column] = values.cast(nw.Float64).fill_null(np.nan).to_numpy()
            except Exception:  # each library has its own error for a value that it cannot cast
                parsed.pop(column, None)
        if len(parsed) < len(columns):
            parsed |= self._spelled([column for column in columns if self._is_text(column)])
        return np.column_stack([parsed[column] for column in columns]).astype(float)

    def _spelled(self, columns: list[str]) -> dict[str, np.ndarray]:
        codes: dict[str, int] = {}
        table = np.array(
            [
                [
                    codes.setdefault(x, len(codes))
                    for x in self.frame[c].cast(nw.String).fill_null("").to_list()
                ]
                for c in columns
            ]
        )

        def place(code: int) -> str:
            row, column = np.argwhere(code == table.T)[0]
            return f"column {columns[column]!r}, {self.row(row)},"

        return dict(
            zip(columns, numerals.numbers(list(codes), self.style, place)[table], strict=True)
        )

    def stamps(self, column: str) -> tuple[np.ndarray, np.ndarray, str | None]:
        """Return wall-clock times, the same in UTC, and their zone; or numbers twice, and None."""
        values = self.frame[column]
        if values.dtype in (nw.Date, nw.Datetime):
            if (absent := values.is_null().to_numpy()).any():
                raise ValueError(f"Column {column!r} is empty in {self.row(absent.argmax())}.")
            zone = getattr(values.dtype, "time_zone", None)
            both = (
                [
                    values.dt.replace_time_zone(None),
                    values.dt.convert_time_zone("UTC").dt.replace_time_zone(None),
                ]
                if zone
                else [values] * 2
            )
            wall, instants = (x.to_numpy().astype("M8[us]") for x in both)
            return wall, instants, zone
        distinct, codes = self.distinct(column)
        spellings = list(map(str, distinct))

        def place(code: int) -> str:
            return f"column {column!r}, {self.row((codes == code).argmax())},"

        if dates.packed_dates(spellings) or (
            self._is_text(column) and not numerals.is_number(spellings[0])
        ):
            wall, offsets = dates.dates(spellings, self.style, place)
            return (
                wall[codes],
                (wall if offsets is None else wall - offsets)[codes],
                None if offsets is None else "UTC",
            )
        numbers = (
            numerals.numbers(spellings, self.style, place)
            if self._is_text(column)
            else np.array(distinct, float)
        )
        for code in np.flatnonzero(~np.isfinite(numbers))[:1]:
            raise ValueError(f"{spellings[code]!r} in {place(code)} is not a time.")
        return numbers[codes], numbers[codes], None


def _index_kind(index: Table) -> str:
    if index.dtype.kind == "M" or hasattr(index, "to_timestamp"):
        return "dates"
    return "named" if any(name is not None for name in index.names) else "plain"


def _with_index_as_columns(table: Table) -> Table:
    kind = _index_kind(table.index)
    if kind == "dates" and table.index.name is None:
        table = table.rename_axis("ds")
    table = table.reset_index(
        drop=kind == "plain" or any(name in table for name in table.index.names)
    )
    periods = {
        name: column.dt.to_timestamp()
        for name, column in table.items()
        if str(column.dtype).startswith("period")
    }
    return table.assign(**periods).rename(columns=str)
