"""`total` and `total_table`, which are methods of `Result`."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm import checks
from jssm.batch.job import Job, Settings
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.data.labels import chosen_library
from jssm.data.reading import Extras
from jssm.distributions.drawn import Knots, Total
from jssm.errors import InputError
from jssm.kalman.timeline import index_tree
from jssm.notes import note
from jssm.results.tables import Naming
from jssm.results.totals import shared_shocks
from jssm.results.totals.drawing import Drawing
from jssm.results.totals.groups import By, Groups
from jssm.results.totals.joint_forecast import Support
from jssm.results.totals.summing import Summing, Sums
from jssm.typing import ArrayLike, Regressors, Seed, Table

if TYPE_CHECKING:
    from jssm.results.result import Result

PATHS = 1000
_FEWEST_PATHS = 10


def total(
    self: Result,
    steps: int | None = None,
    *,
    across: str = "time",
    by: By | None = None,
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    paths: int = PATHS,
    seed: Seed = 0,
    executor: Executor | None = None,
) -> Total:
    """Return the distribution of a sum of forecasts. Its mean is the sum of their means.

    A sum over time keeps the correlation of the steps. A sum over series allows for the shocks that
    they share, as their past errors show. If some series has no forecast, its total is NaN, and a
    warning names it.

    Args:
        steps, exog, times, relative_var, executor: as in `forecast`. A sum over the series of a
            table begins after the latest of their ends.
        across: "time", for each series' sum over the steps; "series", for each step's sum over the
            series; or "both".
        by: add up groups of series. It names one or more of the table's columns: parts of the id,
            or others that keep one value in each series. Or it gives each series' group, as a dict
            from ids, a table of ids and groups, or a list in the order of `ids`.
        paths, seed: of the draws, if the forecast is not Gaussian. A Gaussian total needs none.

    Returns:
        A `Distribution` of shape `(series,)`, `(steps,)` or `()`, for those three sums. `by` adds a
        first axis, whose sorted labels are in `groups`. Several outputs add a last axis.
    """
    request = _Request.of(self.history, across, by, paths, seed)
    return _added(self, request, steps, self._extras(exog, times, relative_var), executor).total


def total_table(
    self: Result,
    steps: int | None = None,
    *,
    across: str = "time",
    by: By | None = None,
    level: float | Sequence[float] = 0.95,
    quantiles: float | Sequence[float] = (),
    alias: str | None = None,
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    paths: int = PATHS,
    seed: Seed = 0,
    executor: Executor | None = None,
    library: str | None = None,
    backend: str | None = None,
) -> Table:
    """Return `total` as a table, with the columns of `forecast_table`.

    The groups take the place of the ids. In a sum over time, `start` and `end` take that of the
    times, and give its first and last step.
    """
    naming, library = Naming.of(level, quantiles, alias), chosen_library(library, backend)
    request = _Request.of(self.history, across, by, paths, seed)
    found, stamps = _added(self, request, steps, self._extras(exog, times, relative_var), executor)

    labels, outputs = self.history.labels, self.history.pieces[0].outputs
    if across != "time":
        labels = request.groups.as_series_of(labels)
    if request.over_time:
        stamps, last_stamps = stamps[:, :1], stamps[:, -1]
    groups = np.repeat(np.arange(len(stamps)), stamps.shape[1] * outputs)
    columns = {name: np.ravel(x) for name, x in naming.columns(found).items()}
    if outputs > 1:
        columns = {"output": np.tile(np.array(labels.targets, object), stamps.size)} | columns
    table = labels.frame(groups, np.repeat(stamps.ravel(), outputs), columns, library)
    if not request.over_time:
        return table
    ends = labels.frame(groups, np.repeat(last_stamps, outputs), {}, library)
    return _with_span(nw.from_native(table), nw.from_native(ends), labels.time_col)


def _with_span(table: nw.DataFrame, ends: nw.DataFrame, time_col: str) -> Table:
    """Return a table whose times are called `start`, and are followed by those of `ends`."""
    place = table.columns.index(time_col)
    before, after = table.columns[:place], table.columns[place + 1 :]
    if clashes := {"start", "end"} & {*before, *after}:
        raise InputError(f"The column {clashes.pop()!r} has the name of a result. Rename it.")
    span = table[time_col].alias("start"), ends[time_col].alias("end")
    return table.with_columns(*span).select(*before, "start", "end", *after).to_native()


class _Request(NamedTuple):
    """The arguments that say what is added up."""

    across: str
    groups: Groups
    paths: int
    seed: Seed

    @classmethod
    def of(cls, history: History, across: str, by: By | None, paths: int, seed: Seed) -> _Request:
        checks.choice("across", across, ("time", "series", "both"))
        if across == "time" and by is not None:
            raise InputError(
                "by groups the series, but across='time' adds up each series alone. Give "
                "across='series' for a total at each step, or 'both' for one over all the steps."
            )
        groups = Groups.of(history, by)
        if across == "time":
            groups = Groups(np.arange(len(history)), history.ids, [])
        return cls(across, groups, checks.whole_number("paths", paths, _FEWEST_PATHS), seed)

    @property
    def over_time(self) -> bool:
        return self.across != "series"


class _Added(NamedTuple):
    total: Total
    stamps: np.ndarray  # (groups, steps)


def _added(
    self: Result, request: _Request, steps: int | None, extras: Extras, executor: Executor | None
) -> _Added:
    if request.across != "time":
        self = _ending_together(self)
    history, groups = self.history, request.groups
    future = history.future(steps, extras)
    stamps = _stamps_of_groups(history, future, request)
    joint = self._joint(future, executor)
    forecast = joint.by_step()
    shape = len(history), int(future.lengths[0]), future.outputs
    mean, std = (
        np.reshape(x, shape).swapaxes(1, 2).astype(float) for x in (forecast.mean, forecast.std)
    )
    drawing = None
    if not joint.is_gaussian:
        drawing = Drawing.of(request.seed, shape[1], request.paths, request.over_time)
    with Job(len(history), "total", Settings()) as job:
        sums = Summing(joint, mean, std, groups, request.over_time, drawing, job).sums()
    _note_series_without_forecast(self, mean, std, request)
    if count := sums.lacks_correlation.any(axis=1).sum():
        note(
            f"In {count:,} total(s), the series have errors at fewer than "
            f"{shared_shocks.FEWEST_COMMON_STEPS} common steps. They count as independent, so "
            "those totals may be too narrow."
        )
    return _Added(_distribution(sums, joint.support(), drawing, request, history), stamps)


def _ending_together(self: Result) -> Result:
    """Return the result in which missing values carry every series on to the latest end."""
    history = self.history
    behind = history.steps_behind()
    if not behind.any():
        return self
    which = (
        f"{np.count_nonzero(behind):,} series end before the others, such as "
        f"{history.ids.item(behind.argmax())!r} by {behind.max():,} step(s)."
    )
    if self._has_lasting_regressors:
        raise InputError(
            f"{which} The model needs their regressors for those steps: update() it with them."
        )
    note(f"{which} They are forecast through that gap, and count in the totals after it.")
    return self._updated(history.missing_rows(behind))


def _stamps_of_groups(history: History, future: Dataset, request: _Request) -> np.ndarray:
    """Return the times of each group's steps. Of arrays, they are those of the longest series."""
    if request.across == "time":
        return history.stamps(future)
    longest, times = history.lengths.argmax(), future.columns.times
    if times is not None and np.ptp(times.reshape(len(future), -1), axis=0).any():
        raise InputError("A total across series needs the same future times for all of them.")
    rows = np.array([longest])
    stamps = history.subset(rows).stamps(future.subset(rows))
    return np.repeat(stamps, request.groups.size, axis=0)


def _note_series_without_forecast(
    self: Result, mean: np.ndarray, std: np.ndarray, request: _Request
) -> None:
    """Name the series that make totals NaN or boundless, and say why."""
    is_lacking, is_failed = np.isnan(mean).any(axis=(1, 2)), np.atleast_1d(self.failed)
    causes = [
        (
            is_lacking & is_failed,
            "lack a forecast",
            "are NaN. They failed, as fit.reason tells. fit.take(~fit.failed) or --without-failed "
            "leaves them out.",
        ),
        (
            is_lacking & ~is_failed,
            "lack a forecast",
            "are NaN. They did not fail, so look for missing future values of their regressors.",
        ),
        (
            np.isinf(std).any(axis=(1, 2)) & ~is_lacking,
            "have an infinite variance",
            "have one too. Their forecasts rest on what their data never showed, such as the "
            "effect of a first promotion.",
        ),
    ]
    for is_affected, what, consequence in causes:
        if len(series := np.flatnonzero(is_affected)) > 0:
            totals = len(np.unique(request.groups.of_series[series]))
            named = ", ".join(map(repr, self.history.ids[series[:3]].tolist()))
            note(
                f"{len(series):,} series {what}, such as {named}, so {totals:,} total(s) "
                f"{consequence}"
            )


def _distribution(
    sums: Sums, support: Support, drawing: Drawing | None, request: _Request, history: History
) -> Total:
    """Return the totals, with only the axes that a user expects."""
    groups = request.groups
    has_groups = not history.single if request.across == "time" else groups.labels is not None
    index = (
        np.s_[:] if has_groups else 0,
        0 if request.over_time else np.s_[:],
        np.s_[:] if history.pieces[0].outputs > 1 else 0,
    )

    def shaped(values: np.ndarray) -> np.ndarray:
        return index_tree(values.swapaxes(1, 2), index)

    knots = None
    if drawing is not None:
        assert sums.knots is not None
        floor, is_whole = np.zeros(groups.size), np.ones(groups.size, bool)
        # Below zero there is no floor to speak of, but that of log1p.
        np.minimum.at(floor, groups.of_series, np.where(support.floor < 0, -np.inf, 0))
        np.logical_and.at(is_whole, groups.of_series, support.is_whole)
        of_groups = (np.broadcast_to(x[:, None, None], sums.mean.shape) for x in (floor, is_whole))
        knots = Knots(drawing.scores_of_knots, shaped(sums.knots), *map(shaped, of_groups))
    labels = None if request.across == "time" else groups.labels
    return Total(shaped(sums.mean), shaped(sums.std), knots, labels)
