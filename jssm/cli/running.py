"""What the commands do in common: from a file to a fit, and from a fit to files."""

import collections
import io
from collections.abc import Callable
from pathlib import Path
from typing import Self

import numpy as np
from typer import Exit

import jssm
from jssm import checks
from jssm.cli.options import Reading
from jssm.data.dataset import Dataset
from jssm.data.files import table_output
from jssm.data.files.atomic import replacing
from jssm.data.notes import note
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.source import Source
from jssm.errors import InputError
from jssm.extras import need
from jssm.forecasting import refusals
from jssm.progress import hidden, tell
from jssm.typing import Figure, Table

NOTHING_FITTED = 3


def check_outputs(*paths: Path | None, plot: Path | None = None) -> None:
    """Refuse before the work what could not be written after it."""
    for path in (*paths, plot):
        if path is not None and (path.is_dir() or not path.resolve().parent.is_dir()):
            raise InputError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    for path in paths:
        if path is not None and path.suffix.lower() in (".xlsx", ".xls"):
            raise InputError(f"Cannot write {path}: tables are written as .csv or .parquet.")
    if plot is not None:
        need("matplotlib", "plot").use("agg")
        checks.choice("The ending of --plot", plot.suffix.lower(), (".png", ".svg", ".pdf"))


def model_of(reading: Reading, text: str | None) -> "jssm.Model | str":
    """Return the model of `--model`, or "auto" or "auto_arima", if it suits the other flags."""
    from jssm.cli import model_text

    text = "auto" if text is None else text
    is_automatic = text in ("auto", "auto_arima")
    forecaster = text if is_automatic else refusals.OWN_MODEL
    for option in reading.fit_options:
        if why := refusals.reason(forecaster, option):
            raise InputError(f"{forecaster} takes no {reading.flag_of(option)}: {why}")
    return text if is_automatic else model_text.parse(text)


def is_saved_fit(path: Path) -> bool:
    from jssm.results import storage

    return storage.is_saved_fit(path)


def fitted(
    reading: Reading, path: Path, model: str | None, new_rows: Path | None = None
) -> "jssm.Fit | jssm.AutoFit":
    """Return the fit of a table, or a saved fit; carried on through any new rows."""
    if str(path) != "-" and path.is_file() and (path.suffix == ".jssm" or is_saved_fit(path)):
        if model is not None or reading.fit_options:
            raise InputError(
                f"{path} is a saved fit, which has its model. Leave out --model and the other "
                "options of a fit."
            )
        if reading.period or any(reading.columns.values()):
            note(
                f"--id, --time, --target, --freq and --period are not used: {path} is a saved "
                "fit, which has its columns, calendar and seasons."
            )
        fit = jssm.load(path)
    else:
        parsed, source = model_of(reading, model), reading.source(path)
        fit = estimate(reading, parsed, source)
        tell(understood(source, fit.history.pieces[0]))
    if new_rows is not None:
        fit = fit.update(reading.source(new_rows))
        counts = collections.Counter(fit.update_table(library="polars")["action"]).items()
        tell(f"Rows of {new_rows}: {', '.join(f'{n:,} {action}' for action, n in counts)}.")
    return fit


def estimate(
    reading: Reading, model: "jssm.Model | str", source: Source
) -> "jssm.Fit | jssm.AutoFit":
    """Return the fit of a table."""
    if isinstance(model, str):
        forecaster = jssm.auto if model == "auto" else jssm.auto_arima
        return forecaster(source, reading.period or None, **reading.arguments)
    if reading.period:
        note("--period is not used: give the model its own seasons, as in seasonal(12).")
    return jssm.fit(model, source, **reading.arguments)


def require_future(fit: "jssm.Fit | jssm.AutoFit", future: Source | None) -> None:
    """Refuse a forecast that needs a table of the future, and has none."""
    labels, regressors = fit.history.labels, Wanted.of(fit.history.pieces[0]).given
    if future is None and (regressors or not labels.calendar.even):
        needed = labels.id_cols + labels.time_cols + regressors
        raise InputError(
            f"Give --future: a table with a row for each step ahead, and the columns {needed}."
            + " The times were read as uneven; if they lie on a grid, give --freq."
            * (not labels.calendar.even)
        )


def note_unused(fit: "jssm.Fit | jssm.AutoFit", future: Source) -> None:
    """Name the columns in a table of the future that the forecast does not read."""
    labels, regressors = fit.history.labels, Wanted.of(fit.history.pieces[0]).given
    roles = [*labels.id_cols, *labels.header_names, *labels.time_cols, *labels.targets]
    used = set(map(future.lookup, [*roles, labels.variance_col, *regressors]))
    unused = [name for name in future.types if name not in used and future.kind(name) != "date"]
    if unused:
        note(
            f"The fit has no regressors {unused[:6]}, so those columns of --future have no "
            "effect. Name regressors with --exog, or with regression(...) in the model."
        )


def understood(source: Source, data: Dataset, rows: int | None = None) -> str:
    """Say what each column was taken for, in a table or in a part of one of `rows`."""
    labels, regressors = data.labels, map(source.lookup, Wanted.of(data).given)
    assert labels is not None
    used = {*labels.id_cols, *labels.time_cols, *labels.targets, *regressors, labels.variance_col}

    def listed(names: list[str], otherwise: str = "") -> str:
        return ", ".join(names[:6]) + ", ..." * (len(names) > 6) or otherwise

    turned = not set(labels.targets) <= source.types.keys()  # The headers were times.
    unused = [] if turned else [name for name in source.types if name not in used]
    return (
        f"Read {rows or len(source):,} rows. Id: {listed(labels.id_cols, 'none')}. Time: "
        f"{'the headers' if turned else listed(labels.time_cols, 'the order of the rows')}, "
        f"{labels.calendar}. Values: {'the cells' if turned else listed(labels.targets)}."
        + f" Not used: {listed(unused)}."
        * bool(unused)
    )


class Tally:
    """The statuses of one or more fits, with the id and the reason of the first of each."""

    def __init__(self) -> None:
        self._counts: collections.Counter[str] = collections.Counter()
        self._examples: dict[str, tuple[object, str]] = {}
        self._dropped: collections.Counter[tuple[str, str]] = collections.Counter()
        self._all_failed = True

    def add(self, fit: "jssm.Fit | jssm.AutoFit") -> Self:
        """Count the series of a fit."""
        statuses, ids, reasons = (np.atleast_1d(x) for x in (fit.status, fit.ids, fit.reason))
        self._counts.update(statuses)
        for status in self._counts.keys() - self._examples.keys():
            first = (statuses == status).argmax()
            self._examples[status] = ids[first], reasons[first]
        for name, causes in fit.dropped.items() if isinstance(fit, jssm.AutoFit) else ():
            self._dropped.update((name, cause) for cause in np.atleast_1d(causes) if cause)
        self._all_failed &= bool(np.all(fit.failed))
        return self

    def report(self) -> None:
        """Tell the counts, and end the command if no series could be fitted."""
        counts, total = self._counts.most_common(), self._counts.total()
        tell(f"{total:,} series: " + ", ".join(f"{n:,} {status}" for status, n in counts))
        for status in (status for status, _ in counts if status != "converged"):
            example, reason = self._examples[status]
            tell(f"  {status}" + f" (such as {example})" * (total > 1) + f": {reason}")
        if total > 1:  # The reason of a single series names them.
            for (name, cause), count in self._dropped.most_common():
                tell(f"  Dropped in {count:,} series: {name} ({cause}).")
        if self._all_failed:
            raise Exit(NOTHING_FITTED)


def finish(
    fit: "jssm.Fit | jssm.AutoFit",
    table: Callable[[], Table],
    output: Path | None,
    plot: Path | None,
    draw: Callable[[], Figure],
) -> None:
    """Count the statuses, and write the results unless there are none."""
    Tally().add(fit).report()
    frame, figure = table(), plot and draw()
    with hidden():
        table_output.write(frame, output)
    if plot is not None:
        save_figure(figure, plot)


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure. It is drawn in memory, since matplotlib may hide why a write failed."""
    figure.savefig(drawn := io.BytesIO(), format=path.suffix[1:].lower(), dpi=130)
    with replacing(path) as file:
        file.write(drawn.getvalue())
