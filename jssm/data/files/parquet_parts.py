"""A long Parquet table, read in parts that each hold whole series."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jssm.data.files import parquet, table_files
from jssm.data.tables.source import Source
from jssm.data.text.numerals import Style
from jssm.extras import need
from jssm.typing import Table

_ROW, _KEY = "jssm row", "jssm key"


@dataclasses.dataclass(frozen=True)
class Parquet:
    """A file that has not been read yet."""

    scan: parquet.Scan
    rows: int
    style: Style

    @classmethod
    def of(cls, path: Path, style: Style) -> "Parquet | None":
        """Return the file, if it is sound Parquet."""
        pl = need("polars", "cli")
        if not path.is_file():
            return None
        with path.open("rb") as file:
            if file.read(4) != b"PAR1":
                return None
        try:
            scan = parquet.scan(path.resolve())
            return cls(
                scan, scan.table.select(pl.len()).collect().item(), table_files.checked(style)
            )
        except (ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return None  # `files.read` then names the cause.

    def head(self, rows: int) -> Source:
        """Return the first rows."""
        return self.scan.source(self.scan.table.head(rows).collect(), self.style)

    def parts(self, ids: Sequence[str], size: int) -> Iterator[Source]:
        """Yield parts of about `size` rows, with the series in their order of appearance.

        A part is gathered from the rows between its first and its last. So a file that keeps each
        series together is read twice, and any other once for each part.
        """
        pl, (keys, firsts, lasts, counts) = need("polars", "cli"), self._series(ids, size)
        equal = self.rows / -(-self.rows // size)
        edges = np.flatnonzero(np.diff((np.cumsum(counts) - counts) // equal)) + 1
        for own in np.split(np.arange(len(keys)), edges):
            pieces, end = [], lasts[own].max() + 1
            for begin in range(firsts[own[0]], end, size):
                piece = self.scan.table.slice(begin, min(size, end - begin)).collect()
                inside = np.isin(_keys(piece, ids), keys[own], kind="sort")
                piece = piece.with_columns(pl.Series(_ROW, begin + np.arange(len(piece))))
                pieces.append(piece.filter(inside))
            part = pl.concat(pieces)
            yield self.scan.source(part.drop(_ROW), self.style, part[_ROW].to_numpy())

    def _series(self, ids: Sequence[str], size: int) -> list[np.ndarray]:
        """Return each series' key, its first and last row, and its number of rows."""
        pl = need("polars", "cli")
        found: list[Table] = []
        merged = pl.col("first").min(), pl.col("last").max(), pl.col("count").sum()
        for begin in range(0, self.rows, size):
            keys = _keys(self.scan.table.slice(begin, size).select(ids).collect(), ids)
            firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
            counts, rows = np.diff(firsts, append=len(keys)), begin + firsts
            runs = {_KEY: keys[firsts], "first": rows, "last": rows + counts - 1, "count": counts}
            found = [pl.concat([*found, pl.DataFrame(runs)]).group_by(_KEY).agg(merged)]
        return [column.to_numpy() for column in found[0].sort("first")]


def _keys(table: Table, ids: Sequence[str]) -> np.ndarray:
    """Return a hash of each row's id. Two series that share one merely share a part."""
    pl = need("polars", "cli")
    texts = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String).str.strip_chars()
    return table.select(ids).with_columns(texts).hash_rows().to_numpy()
