"""The arguments that the commands share."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jssm.cli import cache
from jssm.data.files import table_files
from jssm.data.tables.source import Source
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need
from jssm.progress import Bar, tell


def _in(panel: str, text: str, *names: str, **options: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, show_default=False, **options)


Data = Annotated[
    Path,
    Argument(
        help="CSV, TSV, columns of text, Parquet or xlsx, or - for standard input.",
        metavar="FILE",
    ),
]
ModelText = Annotated[
    str | None,
    Option(
        "--model",
        "-m",
        help='Such as "trend + seasonal(12) + noise". Left out, a pool is weighed for each series.',
    ),
]
Output = Annotated[
    Path | None,
    Option("--output", "-o", help="A .csv or .parquet file, in place of standard output."),
]
Plot = Annotated[Path | None, Option(help="Also draw a figure: .png, .svg or .pdf.")]


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to read and fit a table."""

    id_col: Annotated[
        list[str] | None, _in("Columns", "The column of series ids; repeat it for several.", "--id")
    ] = None
    time_col: Annotated[
        list[str] | None,
        _in("Columns", "The column of times; repeat it for a year and a month.", "--time"),
    ] = None
    target_col: Annotated[
        list[str] | None,
        _in("Columns", "The column of values; repeat it for several series.", "--target"),
    ] = None
    freq: Annotated[
        str | None,
        _in(
            "Columns",
            "day, business, week, month, quarter, year, hour, 15min, a number, or uneven.",
        ),
    ] = None
    decimal: Annotated[str | None, _in("Text", "The decimal mark: . or ,")] = None
    date_order: Annotated[str | None, _in("Text", "dmy, mdy or ymd.")] = None
    missing: Annotated[
        list[str] | None,
        _in("Text", "A code for a missing value, such as -99999; repeat it for several."),
    ] = None
    encoding: Annotated[str | None, _in("Text", "Such as cp1250.")] = None
    sheet: Annotated[str | None, _in("Text", "The sheet of a workbook.")] = None
    period: Annotated[
        list[float] | None,
        _in("Automatic", "A season in steps; repeat it for several. Else from the dates."),
    ] = None
    exog: Annotated[
        list[str] | None, _in("Automatic", "A column that is a regressor; repeat it for several.")
    ] = None
    holidays: Annotated[
        str | None, _in("Automatic", "Whose public holidays matter, such as US or AU-VIC.")
    ] = None
    allow_negative: Annotated[
        bool,
        _in("Automatic", "Even for a series that never was negative.", "--allow-negative"),
    ] = False
    transform: Annotated[str | None, _in("Fitting", "log, or a Box-Cox power.")] = None
    method: Annotated[str | None, _in("Fitting", "mle (the default), em or gibbs.")] = None
    dask: Annotated[
        str | None,
        _in("Fitting", "A Dask scheduler whose workers do the work.", metavar="ADDRESS"),
    ] = None
    no_cache: Annotated[
        bool,
        _in("Fitting", "Keep no programs on disk.", "--no-cache", envvar="JSSM_NO_CACHE"),
    ] = False

    executor: Executor | None = None  # the cluster's, once it has been reached; not a flag

    @property
    def style(self) -> Style:
        """How the files spell numbers and dates."""
        return Style(self.decimal, self.date_order, missing=tuple(self.missing or ()))

    def source(self, path: Path) -> Source:
        """Read a file."""
        return table_files.read(path, self.style, self.encoding, self.sheet)

    @property
    def columns(self) -> dict[str, Any]:
        """The arguments of `jssm.fit` that describe the table."""
        return {
            name: getattr(self, name) or None
            for name in ("id_col", "time_col", "target_col", "freq")
        }

    @property
    def automatic(self) -> dict[str, Any]:
        """Those arguments that only `jssm.auto` has, and that were given."""
        given = {"exog": self.exog, "holidays": self.holidays}
        given = {name: x for name, x in given.items() if x}
        return given | ({"nonnegative": False} if self.allow_negative else {})

    @property
    def fitting(self) -> dict[str, Any]:
        """Those of its other arguments that were given."""
        transform: Any = self.transform
        if transform is not None and transform.lstrip("-").replace(".", "", 1).isdigit():
            transform = float(transform)
        return {
            name: x
            for name, x in {"transform": transform, "method": self.method}.items()
            if x is not None
        }


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    distributed = need("distributed", "dask")
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"--dask: there is no scheduler at {address!r} ({error}).") from error
    with client:
        if not client.nthreads():
            tell(f"The scheduler at {address} has no worker yet. Waiting for one.")
        yield client.get_executor(pure=False)


def with_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `Reading`, which it receives as its first argument."""
    shared = {k: x for k, x in inspect.signature(Reading).parameters.items() if k != "executor"}

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        reading = Reading(**{name: arguments.pop(name) for name in shared})
        with Bar(f"jssm {command.__name__}"), _cluster(reading.dask) as executor:
            if not reading.no_cache:
                cache.enable()
            command(dataclasses.replace(reading, executor=executor), **arguments)

    own = list(inspect.signature(command).parameters.values())[1:]
    run.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in (*own, *shared.values())}
    return run
