"""What the commands do in common: from a file to a fit, and from a fit to files."""

import collections
from collections.abc import Callable
from pathlib import Path

import numpy as np
from typer import Exit

import jssm
from jssm import checks
from jssm.cli.options import Reading
from jssm.data import files
from jssm.data.atomic import replacing
from jssm.data.dataset import Dataset
from jssm.data.regressors import Wanted
from jssm.data.source import Source
from jssm.extras import need
from jssm.progress import hidden, tell
from jssm.typing import Figure, Table

NOTHING_FITTED = 3


def check_outputs(*paths: Path | None, plot: Path | None = None) -> None:
    """Refuse before the work what could not be written after it."""
    for path in (*paths, plot):
        if path is not None and (path.is_dir() or not path.resolve().parent.is_dir()):
            raise ValueError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    for path in paths:
        if path is not None and path.suffix.lower() in (".xlsx", ".xls"):
            raise ValueError(f"Cannot write {path}: tables are written as .csv or .parquet.")
    if plot is not None:
        need("matplotlib", "plot").use("agg")
        checks.choice("The ending of --plot", plot.suffix.lower(), (".png", ".svg", ".pdf"))


def model_of(reading: Reading, text: str | None) -> "jssm.Model | str":
    from jssm.cli import model_text

    if text not in (None, "auto") and reading.automatic:
        raise ValueError("--exog, --holidays and --allow-negative are for use without --model.")
    if text not in (None, "auto", "auto_arima"):
        return model_text.parse(str(text))
    if reading.fitting:
        raise ValueError("--method and --transform need --model: the automatic pool sets its own.")
    return text or "auto"


def is_saved_fit(path: Path) -> bool:
    from jssm.results import storage

    return storage.is_saved_fit(path)


def fitted(
    reading: Reading, path: Path, model: str | None, new_rows: Path | None = None
) -> "jssm.Fit | jssm.AutoFit":
    """Return the fit of a table, or a saved fit; carried on through any new rows."""
    if str(path) != "-" and path.is_file() and (path.suffix == ".jssm" or is_saved_fit(path)):
        if model is not None or reading.fitting or reading.automatic:
            raise ValueError(
                f"{path} is a saved fit, which has its model. Leave out --model and the other "
                "options of a fit."
            )
        fit = jssm.load(path)
    else:
        parsed, source = model_of(reading, model), reading.source(path)
        if parsed == "auto_arima":
            period = round(min(reading.period)) if reading.period else None
            fit = jssm.auto_arima(source, period, **reading.columns)
        elif isinstance(parsed, str):
            fit = jssm.auto(source, reading.period or None, **reading.columns, **reading.automatic)
        else:
            fit = jssm.fit(parsed, source, **reading.columns, **reading.fitting)
        tell(_understood(source, fit.history.pieces[0]))
    if new_rows is not None:
        fit = fit.update(reading.source(new_rows))
        counts = collections.Counter(fit.update_table(backend="polars")["action"]).items()
        tell(f"Rows of {new_rows}: {', '.join(f'{n:,} {action}' for action, n in counts)}.")
    return fit


def _understood(source: Source, data: Dataset) -> str:
    """Say what each column was taken for."""
    labels, regressors = data.labels, map(source.lookup, Wanted.of(data).given)
    assert labels is not None
    used = {*labels.id_cols, *labels.time_cols, *labels.targets, *regressors}

    def listed(names: list[str], otherwise: str = "") -> str:
        return ", ".join(names[:6]) + ", ..." * (len(names) > 6) or otherwise

    turned = not set(labels.targets) <= source.types.keys()  # The headers were times.
    unused = [] if turned else [name for name in source.types if name not in used]
    return (
        f"Read {len(source):,} rows. Id: {listed(labels.id_cols, 'none')}. Time: "
        f"{'the headers' if turned else listed(labels.time_cols, 'the order of the rows')}, "
        f"{labels.calendar}. Values: {'the cells' if turned else listed(labels.targets)}."
        + f" Not used: {listed(unused)}."
        * bool(unused)
    )


def finish(
    fit: "jssm.Fit | jssm.AutoFit",
    table: Callable[[], Table],
    output: Path | None,
    plot: Path | None,
    draw: Callable[[], Figure],
) -> None:
    """Count the statuses, and write the results unless there are none."""
    statuses, reasons = np.atleast_1d(fit.status), np.atleast_1d(fit.reason)
    counts = collections.Counter(statuses).most_common()
    tell(
        f"{len(statuses):,} series: " + ", ".join(f"{count:,} {status}" for status, count in counts)
    )
    for status, _ in counts:
        if status != "converged":
            first = int((statuses == status).argmax())
            tell(
                f"  {status}"
                + f" (such as {np.atleast_1d(fit.ids)[first]})" * (len(statuses) > 1)
                + f": {reasons[first]}"
            )
    if np.all(fit.failed):
        raise Exit(NOTHING_FITTED)
    frame, figure = table(), plot and draw()
    with hidden():
        files.write(frame, output)
    if plot is not None:
        with replacing(plot) as file:
            figure.savefig(file, format=plot.suffix[1:].lower(), dpi=130)  # type: ignore[union-attr]
