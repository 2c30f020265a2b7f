"""What a command tells on standard error: how it read a table, and how the fits ended."""

import collections
from typing import Self

import numpy as np
from typer import Exit

import jssm
from jssm.data.dataset import Dataset
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.source import Source
from jssm.progress import tell

NOTHING_FITTED = 3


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
