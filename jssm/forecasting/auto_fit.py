"""The result of `jssm.auto`."""

import collections
import dataclasses
import functools
import os
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from jssm import checks, fitting
from jssm.batch import devices
from jssm.data.dataset import Dataset
from jssm.data.history import Changes, History
from jssm.data.labels import chosen_library
from jssm.data.reading import Extras
from jssm.errors import InputError
from jssm.estimation.status import Status
from jssm.forecasting.arima_search import selection
from jssm.forecasting.auto import pool_fitting
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.pool import Dropped, Pool
from jssm.forecasting.auto.preparation import Seasons
from jssm.forecasting.auto_results import future
from jssm.forecasting.auto_results.combination import Combination
from jssm.forecasting.auto_results.future import AutoForecast
from jssm.models import description
from jssm.results import records, storage, tables
from jssm.results.fit import Fit, describe
from jssm.typing import ArrayLike, Regressors, Seed, Table

_REASONS = {
    "converged": "The whole pool of models was weighed.",
    "models_dropped": "Some models did not converge, or their forecasts exploded, and the others "
    "were weighed.",
    "no_logs": "The series holds zero or less, so only models without logs were weighed.",
    "no_season": "Neither the series nor its neighbours show enough of a season, so only models "
    "without one were weighed.",
    "naive": "The series was too short or too plain for the pool, so the forecast is its last "
    "value.",
    "constant": "The series is constant, and the forecast continues it.",
    "empty": Status.EMPTY.reason,
    "infinite_data": Status.INFINITE_DATA.reason,
}
_UNPOOLED = "naive", "constant", "empty", "infinite_data"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AutoFit:
    """A weighted pool of fitted models for each series. It is immutable.

    It forecasts, updates, saves and plots as a `Fit` does. `best` gives a `Fit` to look into.

    Example:
        >>> fit = jssm.auto([[1, 3, 2, 4, 6], [7, 7, 7]])
        >>> fit.status.tolist(), fit.best(0).model
        (['naive', 'constant'], Level())
    """

    history: History  # as in `Fit`
    _pool: Pool
    _seasons: Seasons
    _nonnegative: bool
    _changes: Changes | None = None
    _by_orders: bool = False  # whether it comes from `auto_arima`

    @property
    def _members(self) -> list[Member]:
        return self._pool.members

    @functools.cached_property
    def _status(self) -> np.ndarray:
        status = self._pool.status.copy()
        for _, rows, _ in self._broken:
            status[rows[status[rows] == "converged"]] = "models_dropped"
        return status

    @functools.cached_property
    def _broken(self) -> list[Dropped]:
        """The members that later data have broken, as a zero does one in logs."""
        pooled = ~np.isin(self._pool.status, _UNPOOLED)
        return [
            Dropped(member.name, member.rows[lost], member.fit.status[lost])
            for member in self._members
            if (lost := member.fit.failed & pooled[member.rows]).any()
        ]

    @property
    def backend(self) -> str:
        """As in `Fit`."""
        return next((member.fit.backend for member in self._members), devices.backend())

    @property
    def ids(self) -> np.ndarray:
        """Each series' id in the table that was fitted; or its number, from 0."""
        return self._out(self.history.ids)

    @property
    def status(self) -> np.ndarray:
        """The word "converged", or the name of the fallback that a series needed."""
        return self._out(self._status.astype(object))

    @property
    def reason(self) -> np.ndarray:
        """A sentence on each status, and one on each model that was dropped."""
        reasons = np.array([_REASONS[status] for status in self._status], object)
        for name, rows, why in self._pool.dropped + self._broken:
            reasons[rows] += f" Dropped: {name} (" + why.astype(object) + ")."
        return self._out(reasons)

    @property
    def converged(self) -> np.ndarray:
        """Whether the forecast comes from fits that reached their maxima."""
        return self._out(~np.isin(self._status, _UNPOOLED))

    @property
    def failed(self) -> np.ndarray:
        """Whether the series has no model, so that its forecast is NaN."""
        return self._out(np.isin(self._status, ("empty", "infinite_data")))

    def _out(self, values: np.ndarray) -> np.ndarray:
        return values[0] if self.history.single else values

    def _spread(self, member: Member, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        whole = np.full((len(self._status), *values.shape[1:]), fill)
        whole[member.rows] = values
        return whole

    @property
    def _weights(self) -> np.ndarray:
        """`(members, series)`. A member that later data have broken has lost its weight."""
        each = [self._spread(m, m.weights * ~m.fit.failed) for m in self._members]
        weights = np.reshape(each, (len(each), len(self._status)))
        return weights / np.where(weights.any(0), weights.sum(0), 1)

    @property
    def weights(self) -> dict[str, np.ndarray]:
        """The weight of each model in each series."""
        totals: dict[str, np.ndarray] = {}
        for member, weights in zip(self._members, self._weights, strict=True):
            totals[member.name] = totals.get(member.name, 0) + weights
        return {name: self._out(weights) for name, weights in totals.items()}

    @property
    def chosen(self) -> np.ndarray:
        """The model of most weight in each series, as text."""
        names = np.array(["none", *(member.name for member in self._members)], object)
        return self._out(names[np.vstack([np.zeros(len(self._status)), self._weights]).argmax(0)])

    @property
    def dropped(self) -> dict[str, np.ndarray]:
        """Each model that some series lost, and why: a status of `Fit`, "explodes", or else ""."""
        reasons: dict[str, np.ndarray] = {}
        for name, rows, why in self._pool.dropped + self._broken:
            reasons.setdefault(name, np.full(len(self._status), "", object))[rows] = why
        return {name: self._out(why) for name, why in reasons.items()}

    @property
    def periods(self) -> tuple[float, ...]:
        """The seasons that were looked for, in steps."""
        return self._seasons.periods

    def select(self, series: object) -> "AutoFit":
        """Return the result for the one series that has this id, or this number."""
        return self.take(self.history.find(series), single=True)

    def take(self, rows: np.ndarray, *, single: bool = False) -> "AutoFit":
        """As `Fit.take`."""
        rows = np.atleast_1d(np.arange(len(self.history))[rows])
        if len(rows) == 0:
            raise InputError("rows picks no series, and a fit needs one at least.")
        history = self.history.subset(rows, single and len(rows) == 1)
        return dataclasses.replace(
            self, history=history, _pool=self._pool.subset(rows), _changes=None
        )

    def best(self, series: object = None) -> Fit:
        """Return the `Fit` of one series' chosen model; of the first series by default."""
        row = 0 if series is None else self.history.find(series)[0]
        if not (weights := self._weights[:, row]).any():
            raise InputError(f"The series has no model: its status is {self._status[row]}.")
        return self._members[weights.argmax()].alone(row)

    def forecast(
        self,
        steps: int | None = None,
        *,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        executor: Executor | None = None,
    ) -> AutoForecast:
        """Forecast each series by the weighted mixture of its models. See `Fit.forecast`.

        `interval` and `median` are the mixture's own. `mean` is the weighted mean of the models'
        medians, because a model in logs can have a mean far above its likely values; for low
        counts it is the true mean.

        A model whose forecast explodes, at these steps and regressors, is set aside from there on,
        or is held within limits if no other is left. A warning is logged, and the result's
        `dropped` and `held` name the model and the step for each series.
        """
        return self._forecast(self.history.future(steps, Extras(exog, times)), executor)

    def sample_paths(
        self,
        steps: int | None = None,
        paths: int = 100,
        *,
        seed: Seed = 0,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        executor: Executor | None = None,
    ) -> np.ndarray:
        """As `Fit.sample_paths`. Each path is that of one model, which is drawn by its weight."""
        ahead = self.history.future(steps, Extras(exog, times))
        count = checks.whole_number("paths", paths, 1)
        executor = fitting.checked_settings(np.float64, None, executor).executor
        return future.paths(self._combination, ahead, count, seed, executor)

    def _forecast(self, ahead: Dataset, executor: Executor | None) -> AutoForecast:
        executor = fitting.checked_settings(np.float64, None, executor).executor
        return future.forecast(self._combination, ahead, executor)

    @property
    def _combination(self) -> Combination:
        return Combination(self.history, self._members, self._weights, self._nonnegative)

    def update(
        self,
        y: ArrayLike | Table,
        *,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
    ) -> "AutoFit":
        """Return the result carried on through new data, with the same models and weights.

        The pool is weighed anew for a series that is new or revised, that was too short or too
        plain, or whose models cannot take its new values.
        """
        past, new, revised, changes = self.history.updated(
            self.history.new_rows(y, Extras(exog, times))
        )
        history, status = past.extended(new), np.full(len(past), "empty", "U20")
        status[: len(self._status)] = self._pool.status
        again = revised | (np.isin(status, _UNPOOLED[:3]) & (new.lengths > 0))
        kept = filter(None, (x.only(~again[x.rows]) for x in self._members))
        members, alive = [member.extended(new) for member in kept], np.zeros(len(past), bool)
        for member in members:
            alive[member.rows] |= ~member.fit.failed
        again |= ~alive & (new.lengths > 0)
        members = list(filter(None, (x.only(~again[x.rows]) for x in members)))
        dropped = [
            Dropped(name, rows[~again[rows]], why[~again[rows]])
            for name, rows, why in self._pool.dropped
            if not again[rows].all()
        ]
        if len(rows := np.flatnonzero(again)):
            settings = fitting.checked_settings(np.float64, None, None)
            data = history.whole.subset(rows).repacked()
            if self._by_orders:
                fresh = selection.searched(data, int(min(self.periods, default=1)), settings)
            else:
                fresh = pool_fitting.weighed(data, self._seasons, settings)
            fresh = fresh.renumbered(rows)
            members, dropped, status[rows] = (
                members + fresh.members,
                dropped + fresh.dropped,
                fresh.status,
            )
        whole = Pool(members, dropped, status)
        return dataclasses.replace(self, history=history, _pool=whole, _changes=changes)

    def update_table(self, *, library: str | None = None, backend: str | None = None) -> Table:
        """As `Fit.update_table`."""
        return tables.changes(self.history, self._changes, chosen_library(library, backend))

    def forecast_table(
        self,
        steps: int | None = None,
        *,
        level: float | Sequence[float] = 0.95,
        alias: str | None = None,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        executor: Executor | None = None,
        library: str | None = None,
        backend: str | None = None,
    ) -> Table:
        """As `Fit.forecast_table`."""
        ahead = self.history.future(steps, Extras(exog, times))
        result = self._forecast(ahead, executor)
        return tables.forecast(
            self.history,
            ahead,
            result,
            tables.Naming(level, alias),
            chosen_library(library, backend),
        )

    def params_table(self, *, library: str | None = None, backend: str | None = None) -> Table:
        """Return a row for each series, with its status, its chosen model and its weight."""
        columns = {
            "status": self._status.astype(object),
            "model": np.atleast_1d(self.chosen).astype(object),
            "weight": self._weights.max(0, initial=0),
        }
        return self.history.labels.frame(
            np.arange(len(self._status)), None, columns, chosen_library(library, backend)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its data, to one file that `jssm.load` reads."""
        # The members' labels follow from the whole's.
        members = [
            x._asdict()
            | {"fit": describe(x.fit) | {"labels": None}, "model": description.describe(x.model)}
            for x in self._members
        ]
        content = {
            "fit": records.describe_history(self.history),
            "members": members,
            "dropped": self._pool.dropped,
            "status": self._pool.status,
            "periods": self.periods,
            "nonnegative": self._nonnegative,
            "by_orders": self._by_orders,
        }
        storage.write(path, content)

    def __repr__(self) -> str:
        def counted(values: np.ndarray) -> list[tuple[str, int]]:
            return collections.Counter(np.atleast_1d(values).tolist()).most_common()

        statuses = ", ".join(f"{count:,} {status}" for status, count in counted(self.status))
        lines = [f"Automatic fit to {len(self._status):,} series", f"Status: {statuses}. Chosen:"]
        lines += [f"  {count:>7,}  {name}" for name, count in counted(self.chosen)]
        lost = [
            f"  {count:>7,}  {name} ({reason})"
            for name, reasons in self.dropped.items()
            for reason, count in counted(reasons)
            if reason
        ]
        return "\n".join(lines + ["Dropped:"] * bool(lost) + lost)
