"""Writing a table as CSV or Parquet, to a file or to standard output."""

from __future__ import annotations

import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from jssm.data.files.atomic import naming_failures, replacing
from jssm.extras import need

if TYPE_CHECKING:
    from polars import DataFrame

# A spreadsheet runs a cell that begins with one of these as a formula, unless a ' comes first.
_FORMULA_START = r"^[=+\-@\t\r]"
_TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%.f"


def write(frame: DataFrame, path: Path | None) -> None:
    """Write a polars frame as Parquet or CSV, by the name's ending; with no name, print CSV."""
    if path is not None and _is_parquet(path):
        _write_parquet(frame.write_parquet, path)
    else:
        _write_text([frame], _columns_of_whole_days(frame), path)


def write_joined(parts: Sequence[Path], path: Path | None) -> None:
    """Write the tables of some Parquet files as one, without holding them all in memory."""
    pl = need("polars", "cli")
    if path is not None and _is_parquet(path):
        _write_parquet(pl.scan_parquet(parts, glob=False).sink_parquet, path)
        return

    def frames() -> Iterator[DataFrame]:
        return (pl.read_parquet(part, glob=False) for part in parts)

    # A column is written as dates only if it has whole days in every part.
    date_columns = set.intersection(*map(_columns_of_whole_days, frames()))
    _write_text(frames(), date_columns, path)


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def _columns_of_whole_days(frame: DataFrame) -> set[str]:
    """Return the columns of times that have no zone and are all at midnight."""
    pl = need("polars", "cli")
    unzoned = frame.select(pl.selectors.datetime(time_zone=None))
    return {column.name for column in unzoned if (column == column.dt.truncate("1d")).all()}


class _Sink(io.RawIOBase):
    """Passes bytes on to a file, and keeps the system's error, which polars would not raise."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: OSError | None = None

    def write(self, content: Any) -> int:
        if self.error is None:
            try:
                self._file.write(content)
            except OSError as error:
                self.error = error
        return len(content)


def _write_parquet(write_to: Callable[..., object], path: Path) -> None:
    with replacing(path) as file:
        sink = _Sink(file)
        write_to(sink)
        if sink.error is not None:
            raise sink.error


def _write_text(frames: Iterable[DataFrame], date_columns: set[str], path: Path | None) -> None:
    separator = "\t" if path is not None and path.suffix.lower() == ".tsv" else ","
    texts = (
        _as_text(frame, date_columns, separator, with_header=i == 0)
        for i, frame in enumerate(frames)
    )
    if path is not None and str(path) != "-":
        with replacing(path) as file:
            file.writelines(text.encode() for text in texts)
        return
    with naming_failures("to standard output"):
        for text in texts:
            _print(text)
        sys.stdout.flush()


def _print(text: str) -> None:
    binary = getattr(sys.stdout, "buffer", None)
    if binary is None:
        sys.stdout.write(text)
        return
    # On a full disk, an unbuffered stream takes what fits, and fails only at the next write.
    rest = memoryview(text.encode())
    while rest:
        written = binary.write(rest)
        rest = rest[written:]


def _as_text(frame: DataFrame, date_columns: set[str], separator: str, with_header: bool) -> str:
    pl = need("polars", "cli")
    frame = frame.fill_nan(None).cast(dict.fromkeys(date_columns, pl.Date))
    frame = _without_formulas(frame)
    has_zone = any(getattr(dtype, "time_zone", None) for dtype in frame.dtypes)
    return frame.write_csv(
        separator=separator,
        include_header=with_header,
        datetime_format=_TIME_FORMAT + "%:z" if has_zone else _TIME_FORMAT,
    )


def _without_formulas(frame: DataFrame) -> DataFrame:
    """Put a ' before any cell or name that a spreadsheet would run, such as "=1+1"."""
    pl = need("polars", "cli")
    texts = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
    frame = frame.with_columns(texts.str.replace(f"({_FORMULA_START})", "'$1"))
    return frame.rename(lambda name: "'" + name if re.match(_FORMULA_START, name) else name)
