"""The tables and figures that a command writes."""

import io
from collections.abc import Callable
from pathlib import Path

import jssm
from jssm import checks
from jssm.cli.reports import Tally
from jssm.data.files import table_output
from jssm.data.files.atomic import replacing
from jssm.errors import InputError
from jssm.extras import need
from jssm.progress import hidden
from jssm.typing import Figure, Table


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
