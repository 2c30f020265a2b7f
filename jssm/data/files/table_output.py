"""Writing a table as CSV or Parquet, to a file or to standard output."""

import functools
import io
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from jssm.data.files.atomic import naming_failures, replacing
from jssm.extras import need
from jssm.typing import Table

# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA = r"^[=+\-@\t\r]"


def _midnights(frame: Table) -> set[str]:
    """Return the columns of unzoned times that are all whole days."""
    unzoned = (x for x in frame if getattr(x.dtype, "time_zone", "") is None)
    return {x.name for x in unzoned if (x == x.dt.truncate("1d")).all()}


def write(frame: Table, path: Path | None) -> None:
    """Write a polars frame as Parquet or CSV, by the name's ending; with no name, print CSV."""
    if path is not None and _is_parquet(path):
        _write_parquet(frame.write_parquet, path)
    else:
        _write_text([frame], _midnights(frame), path)


def write_joined(parts: Sequence[Path], path: Path | None) -> None:
    """Write the tables of some Parquet files as one, without holding them all."""
    pl = need("polars", "cli")
    if path is not None and _is_parquet(path):
        _write_parquet(pl.scan_parquet(parts, glob=False).sink_parquet, path)
    else:
        read = functools.partial(pl.read_parquet, glob=False)
        _write_text(map(read, parts), set.intersection(*map(_midnights, map(read, parts))), path)


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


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


def _write_parquet(write_to: Callable[[_Sink], object], path: Path) -> None:
    with replacing(path) as file:
        write_to(sink := _Sink(file))
        if sink.error is not None:
            raise sink.error


def _write_text(frames: Iterable[Table], days: set[str], path: Path | None) -> None:
    separator = "\t" if path is not None and path.suffix.lower() == ".tsv" else ","
    texts = (_as_text(frame, days, separator, i == 0) for i, frame in enumerate(frames))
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
    rest = memoryview(text.encode())
    while rest:  # If it is unbuffered, it takes only what fits, and fails the next time.
        rest = rest[binary.write(rest) :]


def _as_text(frame: Table, days: set[str], separator: str, with_header: bool) -> str:
    pl = need("polars", "cli")
    words = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
    frame = frame.fill_nan(None).with_columns(words.str.replace(f"({_FORMULA})", "'$1"))
    frame = frame.cast(dict.fromkeys(days, pl.Date))
    frame = frame.rename(lambda name: "'" * bool(re.match(_FORMULA, name)) + name)
    zoned = any(getattr(kind, "time_zone", None) for kind in frame.dtypes)
    return frame.write_csv(
        separator=separator,
        include_header=with_header,
        datetime_format="%Y-%m-%dT%H:%M:%S%.f" + "%:z" * zoned,
    )
