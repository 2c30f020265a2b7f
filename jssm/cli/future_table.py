"""Checks of the table that `--future` gives."""

import jssm
from jssm.data.notes import note
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.source import Source
from jssm.errors import InputError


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
