"""A long Parquet table, read in parts that each hold whole series."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jssm.data.files import parquet, table_files
from jssm.data.tables.source import Source
from jssm.data.text.numerals import Style
from jssm.extras import need

if TYPE_CHECKING:
    from polars import DataFrame

_ROW = "jssm row"  # the name of a passing column, which has each row's position in the file


class _Catalogue(NamedTuple):
    """Where each series lies in the file. The series are in their order of appearance."""

    id_hashes: np.ndarray
    first_rows: np.ndarray
    last_rows: np.ndarray
    lengths: np.ndarray


@dataclasses.dataclass(frozen=True)
class Parquet:
    """A Parquet file that can be read a part at a time, and how many `rows` it has."""

    scan: parquet.Scan
    rows: int
    style: Style

    @classmethod
    def of(cls, path: Path, style: Style) -> Parquet | None:
        """Return the file, if it is sound Parquet."""
        pl = need("polars", "cli")
        if not path.is_file():
            return None
        with path.open("rb") as file:
            if file.read(len(parquet.SIGNATURE)) != parquet.SIGNATURE:
                return None
        try:
            scan = parquet.scan(path.resolve())
            return cls(scan, parquet.count_rows(scan.table), table_files.style_for_command(style))
        except (ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return None  # The caller then tries `table_files.read`, which names the cause.

    def head(self, rows: int) -> Source:
        """Return the first rows."""
        return self.scan.source(self.scan.table.head(rows).collect(), self.style)

    def parts(self, ids: Sequence[str], size: int) -> Iterator[Source]:
        """Yield parts of about `size` rows, with the series in their order of appearance.

        `ids` are the columns that name a series. A part is gathered from the rows between its first
        and its last. So a file that keeps each series together is read twice, and any other once
        for each part.
        """
        catalogue = self._catalogue(ids, size)
        even_size = self.rows / math.ceil(self.rows / size)  # so that the last part is not small
        rows_before = np.cumsum(catalogue.lengths) - catalogue.lengths
        part_of_series = rows_before // even_size
        part_starts = np.flatnonzero(np.diff(part_of_series)) + 1
        for series in np.split(np.arange(len(part_of_series)), part_starts):
            span = range(catalogue.first_rows[series].min(), catalogue.last_rows[series].max() + 1)
            part = self._gather(span, ids, catalogue.id_hashes[series], size)
            yield self.scan.source(part.drop(_ROW), self.style, part[_ROW].to_numpy())

    def _gather(
        self, span: range, ids: Sequence[str], id_hashes: np.ndarray, size: int
    ) -> DataFrame:
        """Return the rows of some series, reading those in `span` at most `size` at a time."""
        pl = need("polars", "cli")
        pieces = []
        for start in range(span.start, span.stop, size):
            piece = self.scan.table.slice(start, min(size, span.stop - start)).collect()
            is_wanted = np.isin(_hash_ids(piece, ids), id_hashes, kind="sort")
            piece = piece.with_columns(pl.Series(_ROW, start + np.arange(len(piece))))
            pieces.append(piece.filter(is_wanted))
        return pl.concat(pieces)

    def _catalogue(self, ids: Sequence[str], size: int) -> _Catalogue:
        """Find where each series lies, reading the ids of `size` rows at a time."""
        pl = need("polars", "cli")
        found = None
        for start in range(0, self.rows, size):
            piece = self.scan.table.slice(start, size).select(ids).collect()
            runs = _runs_of_one_id(_hash_ids(piece, ids), start)
            if found is not None:
                runs = pl.concat([found, runs])
            found = runs.group_by("id_hashes").agg(
                pl.col("first_rows").min(), pl.col("last_rows").max(), pl.col("lengths").sum()
            )
        assert found is not None, "Only a table that has rows is read in parts."
        return _Catalogue(**{column.name: column.to_numpy() for column in found.sort("first_rows")})


def _runs_of_one_id(id_hashes: np.ndarray, first_row: int) -> DataFrame:
    """Return the columns of a `_Catalogue`, with a row for each run of rows that have one id."""
    starts = np.flatnonzero(np.r_[True, id_hashes[1:] != id_hashes[:-1]])
    lengths = np.diff(starts, append=len(id_hashes))
    first_rows = first_row + starts
    runs = _Catalogue(id_hashes[starts], first_rows, first_rows + lengths - 1, lengths)
    return need("polars", "cli").DataFrame(runs._asdict())


def _hash_ids(table: DataFrame, ids: Sequence[str]) -> np.ndarray:
    """Return a hash of each row's id. Two series that share one merely share a part."""
    pl = need("polars", "cli")
    texts = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String).str.strip_chars()
    return table.select(ids).with_columns(texts).hash_rows().to_numpy()
