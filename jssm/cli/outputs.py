"""The tables and figures that a command writes."""

import io
from pathlib import Path

from jssm import checks
from jssm.data.files import table_output
from jssm.data.files.atomic import replacing
from jssm.errors import InputError
from jssm.extras import need
from jssm.progress import hidden
from jssm.typing import Figure, Table

_DOTS_PER_INCH = 130


def check_paths(*paths: Path | None, plot: Path | None = None) -> None:
    """Refuse, before the work, the files that could not be written after it."""
    for path in paths:
        if path is not None:
            _check_folder(path)
            if path.suffix.lower() in (".xlsx", ".xls"):
                raise InputError(f"Cannot write {path}: tables are written as .csv or .parquet.")
    if plot is not None:
        _check_folder(plot)
        need("matplotlib", "plot").use("agg")  # which needs no screen
        checks.choice("The ending of --plot", plot.suffix.lower(), (".png", ".svg", ".pdf"))


def _check_folder(path: Path) -> None:
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder, or its folder does not exist.")


def write(
    table: Table, output: Path | None, figure: Figure | None = None, plot: Path | None = None
) -> None:
    """Write a table to the file `output`, or to standard output; and any figure to `plot`."""
    with hidden():
        table_output.write(table, output)
    if plot is not None:
        save_figure(figure, plot)


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure. It is drawn in memory, since matplotlib may hide why a write failed."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format=path.suffix.removeprefix(".").lower(), dpi=_DOTS_PER_INCH)
    with replacing(path) as file:
        file.write(drawn.getvalue())
