"""What a command tells on standard error: how it read a table, and how the fits ended."""

import collections
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from typer import Exit

import jssm
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.source import Source
from jssm.data.updates.revision import ACTIONS
from jssm.progress import tell

if TYPE_CHECKING:
    from jssm.results.result import Result

NOTHING_FITTED = 3  # an exit code
MOST_NAMES = 6  # of columns, in one message


def tell_columns(source: Source, fit: "Result", rows: int) -> None:
    """Say what each column was taken for. `source` may be the first part of a table of `rows`."""
    labels = fit.history.labels
    headers_are_times = not set(labels.targets) <= source.types.keys()
    ids = _listed(labels.id_cols) or "none"
    if headers_are_times:
        times, values, unused = "the headers", "the cells", []
    else:
        times = _listed(labels.time_cols) or "the order of the rows"
        values = _listed(labels.targets)
        used = {*labels.id_cols, *labels.time_cols, *labels.targets, labels.variance_col}
        used.update(map(source.lookup, given_regressors(fit)))
        unused = [name for name in source.types if name not in used]
    text = f"Read {rows:,} rows. Id: {ids}. Time: {times}, {labels.calendar}. Values: {values}."
    tell(f"{text} Not used: {_listed(unused)}." if unused else text)


def given_regressors(fit: "Result") -> list[str]:
    """Return the names of the regressors that a table must hold, since no date gives them."""
    return Wanted.of(fit.history.pieces[0]).given


def _listed(names: list[str]) -> str:
    shown = ", ".join(names[:MOST_NAMES])
    return f"{shown}, ..." if len(names) > MOST_NAMES else shown


def tell_update(fit: "Result", new_rows: Path) -> None:
    """Say what an update did with the rows of a file."""
    from jssm.results.monitoring.new_values import changes_of  # imports JAX

    actions = collections.Counter(ACTIONS[changes_of(fit).actions])
    counts = ", ".join(f"{count:,} {action}" for action, count in actions.items())
    tell(f"Rows of {new_rows}: {counts}.")


def tell_statuses(fit: "Result") -> None:
    """Count the statuses of a fit, and end the command if no series could be fitted."""
    tally = Tally()
    tally.add(fit)
    tally.tell()


class Tally:
    """The statuses of one or more fits, with the id and the reason of the first series of each."""

    def __init__(self) -> None:
        self._counts: collections.Counter[str] = collections.Counter()
        self._examples: dict[str, tuple[object, str]] = {}
        self._dropped: collections.Counter[tuple[str, str]] = collections.Counter()
        self._all_failed = True

    def add(self, fit: "Result") -> None:
        """Count the series of a fit."""
        statuses, ids, reasons = map(np.atleast_1d, (fit.status, fit.ids, fit.reason))
        self._counts.update(statuses)
        for status in self._counts.keys() - self._examples.keys():
            first = (statuses == status).argmax()
            self._examples[status] = ids[first], reasons[first]
        if isinstance(fit, jssm.AutoFit):
            for model, causes in fit.dropped.items():
                self._dropped.update((model, cause) for cause in np.atleast_1d(causes) if cause)
        self._all_failed &= bool(np.all(fit.failed))

    def tell(self) -> None:
        """Tell the counts, and end the command if no series could be fitted."""
        counts, total = self._counts.most_common(), self._counts.total()
        tell(f"{total:,} series: " + ", ".join(f"{count:,} {status}" for status, count in counts))
        for status, _ in counts:
            if status != "converged":
                example, reason = self._examples[status]
                heading = f"{status} (such as {example})" if total > 1 else status
                tell(f"  {heading}: {reason}")
        if total > 1:  # The reason of a single series has already named the models that it lost.
            for (model, cause), count in self._dropped.most_common():
                tell(f"  Dropped in {count:,} series: {model} ({cause}).")
        if self._all_failed:
            raise Exit(NOTHING_FITTED)
