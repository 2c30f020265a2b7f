"""Checks of the table that `--future` gives."""

from typing import TYPE_CHECKING

from jssm.cli.reports import MOST_NAMES, given_regressors
from jssm.data.tables.source import Source
from jssm.errors import InputError
from jssm.notes import note

if TYPE_CHECKING:
    from jssm.results.result import Result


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


def note_unused(fit: "Result", future: Source) -> None:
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
