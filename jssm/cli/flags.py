"""The flags that the commands share, and the arguments of the library that they give."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jssm import checks
from jssm.cli import cache
from jssm.data.files import table_files
from jssm.data.tables.source import Source
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need
from jssm.progress import Bar, tell

LARGEST_SEED = 2**32 - 1


def _flag(panel: str, text: str, *names: str, **options: Any) -> Any:
    """Return an option whose help `text` is shown under the heading `panel`."""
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
Levels = Annotated[
    list[float] | None,
    Option(help="An interval's probability in percent; repeat it for several. 95 if left out."),
]
Quantiles = Annotated[
    list[float] | None,
    Option(help="A quantile to add, as 90 or as 0.9; repeat it for several."),
]
Steps = Annotated[int | None, Option("--steps", "--horizon", "-n", help="How far to forecast.")]
NewRows = Annotated[
    Path | None, Option(help="A table of new or revised rows, to take in without refitting.")
]
Future = Annotated[Path | None, Option(help="A table of future regressors, or of uneven times.")]
Save = Annotated[Path | None, Option(help="Save the fit, for the other commands.")]
Output = Annotated[
    Path | None,
    Option("--output", "-o", help="A .csv or .parquet file, in place of standard output."),
]
Plot = Annotated[Path | None, Option(help="Also draw a figure: .png, .svg or .pdf.")]


@dataclasses.dataclass(frozen=True)
class Flags:
    """How to read and fit a table. Each field is a flag of every command that reads one."""

    id_col: Annotated[
        list[str] | None,
        _flag("Columns", "The column of series ids; repeat it for several.", "--id", "--id-col"),
    ] = None
    time_col: Annotated[
        list[str] | None,
        _flag(
            "Columns",
            "The column of times; repeat it for a year and a month.",
            "--time",
            "--time-col",
        ),
    ] = None
    target_col: Annotated[
        list[str] | None,
        _flag(
            "Columns",
            "The column of values; repeat it for several series.",
            "--target",
            "--target-col",
        ),
    ] = None
    exog: Annotated[
        list[str] | None, _flag("Columns", "A column that is a regressor; repeat it for several.")
    ] = None
    relative_var: Annotated[
        str | None, _flag("Columns", "A column of known factors on the variance of the noise.")
    ] = None
    freq: Annotated[
        str | None,
        _flag(
            "Columns",
            "day, business, week, month, quarter, year, hour, 15min, a number, or uneven.",
        ),
    ] = None
    decimal: Annotated[str | None, _flag("Text", "The decimal mark: . or ,")] = None
    date_order: Annotated[str | None, _flag("Text", "dmy, mdy or ymd.")] = None
    missing: Annotated[
        list[str] | None,
        _flag("Text", "A code for a missing value, such as -99999; repeat it for several."),
    ] = None
    encoding: Annotated[str | None, _flag("Text", "Such as cp1250.")] = None
    sheet: Annotated[str | None, _flag("Text", "The sheet of a workbook.")] = None
    period: Annotated[
        list[float] | None,
        _flag("Automatic", "A season in steps; repeat it for several. Else from the dates."),
    ] = None
    holidays: Annotated[
        str | None, _flag("Automatic", "Whose public holidays matter, such as US or AU-VIC.")
    ] = None
    allow_negative: Annotated[
        bool | None,
        _flag(
            "Automatic",
            "Whether a series that never was negative may get a negative forecast. Left out, it "
            "may under auto_arima, and may not under auto.",
            "--allow-negative/--nonnegative",
        ),
    ] = None
    transform: Annotated[str | None, _flag("Fitting", "log, log1p, or a Box-Cox power.")] = None
    shrink: Annotated[
        list[str] | None,
        _flag(
            "Fitting",
            "A regressor whose effect is drawn toward the batch's; repeat it for several.",
        ),
    ] = None
    method: Annotated[str | None, _flag("Fitting", "mle (the default), em or gibbs.")] = None
    fixed: Annotated[
        list[str] | None,
        _flag(
            "Fitting",
            "A parameter to hold, such as noise.var=9; repeat it for several.",
            metavar="NAME=VALUE",
        ),
    ] = None
    seed: Annotated[
        int | None, _flag("Fitting", "For the draws of --method gibbs.", min=0, max=LARGEST_SEED)
    ] = None
    dtype: Annotated[str | None, _flag("Fitting", "float64 (the default) or float32.")] = None
    progress: Annotated[
        bool | None,
        _flag(
            "Fitting",
            "Whether to show a bar. Left out, one appears on long work in a terminal.",
            "--progress/--no-progress",
        ),
    ] = None
    dask: Annotated[
        str | None,
        _flag("Fitting", "A Dask scheduler whose workers do the work.", metavar="ADDRESS"),
    ] = None
    no_cache: Annotated[
        bool,
        _flag("Fitting", "Keep no programs on disk.", "--no-cache", envvar="JSSM_NO_CACHE"),
    ] = False

    executor: Executor | None = None  # the cluster's, once it has been reached; not a flag

    @property
    def style(self) -> Style:
        """How the files spell numbers and dates."""
        return Style(self.decimal, self.date_order, missing=tuple(self.missing or ()))

    def read(self, path: Path) -> Source:
        """Return the table in a file."""
        return table_files.read(path, self.style, self.encoding, self.sheet)

    @property
    def columns(self) -> dict[str, Any]:
        """The arguments of `jssm.fit` that describe the table."""
        return {
            "id_col": self.id_col or None,
            "time_col": self.time_col or None,
            "target_col": self.target_col or None,
            "freq": self.freq or None,
        }

    @property
    def fit_options(self) -> dict[str, Any]:
        """The arguments that shape a fit, if they were given. Not every forecaster takes each."""
        options = {
            "exog": self.exog or None,
            "relative_var": self.relative_var,
            "holidays": self.holidays or None,
            "nonnegative": None if self.allow_negative is None else not self.allow_negative,
            "transform": None if self.transform is None else _name_or_power(self.transform),
            "shrink": self.shrink or None,
            "method": self.method,
            "fixed": dict(map(_name_and_value, self.fixed)) if self.fixed else None,
            "seed": self.seed,
        }
        if self.dtype is not None:
            options["dtype"] = checks.choice("--dtype", self.dtype, ("float64", "float32"))
        return {name: value for name, value in options.items() if value is not None}

    @property
    def arguments(self) -> dict[str, Any]:
        """All the keyword arguments for `fit`, `auto`, `auto_arima` or `backtest`."""
        how_to_run = {"progress": self.progress, "executor": self.executor}
        return self.columns | self.fit_options | how_to_run

    def flag_of(self, option: str) -> str:
        """Return the flag that gave one of `fit_options`."""
        if option == "nonnegative" and self.allow_negative:
            return "--allow-negative"
        return "--" + option.replace("_", "-")


def _name_or_power(transform: str) -> str | float:
    try:
        return float(transform)
    except ValueError:
        return transform


def _name_and_value(text: str) -> tuple[str, float | list[float]]:
    """Read one `--fixed`."""
    name, _, value = (part.strip() for part in text.partition("="))
    try:
        if value.startswith("[") and value.endswith("]"):
            return name, [float(entry) for entry in value[1:-1].split(",")]
        return name, float(value)
    except ValueError:
        raise InputError(
            "--fixed takes a parameter and its value, such as noise.var=9 or arima.ar=[0.5,0.2]; "
            f"got {text!r}."
        ) from None


def probabilities(percentages: list[float] | None) -> list[float]:
    """Return the levels that `--level` gave in percent, as the library takes them."""
    if not all(1 <= one < 100 for one in percentages or ()):
        raise InputError(
            f"--level is a percentage from 1 up to 100, such as 80; got {percentages}."
        )
    return [one / 100 for one in percentages or [95]]


def quantile_probabilities(given: list[float] | None) -> list[float]:
    """Return what `--quantile` gave as probabilities. A number from 1 on is a percentage."""
    if not all(0 < one < 100 for one in given or ()):
        raise InputError(f"--quantile lies between 0 and 100, as 90 and 0.9 do; got {given}.")
    return [one / 100 if one >= 1 else one for one in given or ()]


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
    """Give the executor of the Dask scheduler at an address, if there is an address."""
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


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the fields of `Flags` as options. It gets them as its first argument."""
    shared = dict(inspect.signature(Flags).parameters)
    del shared["executor"]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        flags = Flags(**{name: arguments.pop(name) for name in shared})
        # A clock in the terminal shows that the command is alive, unless a flag asks otherwise.
        clock = Bar(f"jssm {command.__name__}", wanted=None if flags.progress is None else False)
        with clock, _cluster(flags.dask) as executor:
            if not flags.no_cache:
                cache.enable()
            command(dataclasses.replace(flags, executor=executor), **arguments)

    # Typer makes the options from a function's signature and its annotations.
    _, *own = inspect.signature(command).parameters.values()
    parameters = [*own, *shared.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
