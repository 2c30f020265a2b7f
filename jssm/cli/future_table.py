"""The table that `--future` gives, and checks of it."""

from pathlib import Path
from typing import TYPE_CHECKING

from jssm import checks
from jssm.cli.flags import Flags
from jssm.cli.reports import MOST_NAMES, given_regressors
from jssm.data.tables.source import Source
from jssm.errors import InputError
from jssm.notes import note
from jssm.typing import Table

if TYPE_CHECKING:
    from jssm.results.result import Result


def read(flags: Flags, steps: int | None, path: Path | None) -> Table:
    """Return the table, or None. Either it or the steps must say how far to forecast."""
    if steps is None and path is None:
        raise InputError("Give --steps, the number of steps to forecast.")
    if steps is not None:
        checks.horizon(steps)
    return None if path is None else flags.read(path)


def check(fit: "Result", future: Source | None) -> None:
    """Refuse a table that is needed and not given, and point out any columns that are not used."""
    require_if_needed(fit, future)
    if future is not None:
        _note_unused(fit, future)


def require_if_needed(fit: "Result", future: Source | None) -> None:
    """Refuse a forecast that needs future regressors or times, and has no table of them."""
    labels, regressors = fit.history.labels, given_regressors(fit)
    if future is not None or (labels.calendar.even and not regressors):
        return
    columns = labels.id_cols + labels.time_cols + regressors
    message = f"Give --future: a table with a row for each step ahead, and the columns {columns}."
    if not labels.calendar.even:
        message += " The times were read as uneven; if they lie on a grid, give --freq."
    raise InputError(message)


def _note_unused(fit: "Result", future: Source) -> None:
    """Name the columns that the forecast does not read."""
    labels = fit.history.labels
    roles = [*labels.id_cols, *labels.header_names, *labels.time_cols, *labels.targets]
    used = set(map(future.lookup, [*roles, labels.variance_col, *given_regressors(fit)]))
    unused = [name for name in future.types if name not in used and future.kind(name) != "date"]
    if unused:
        note(
            f"The fit has no regressors {unused[:MOST_NAMES]}, so those columns of --future have "
            "no effect. Name regressors with --exog, or with regression(...) in the model."
        )
