"""The result of `jssm.auto`."""

import collections
import dataclasses
import os
from collections.abc import Sequence

import numpy as np

from jssm.analysis import mixtures
from jssm.analysis.distributions import Gaussian, Transformed
from jssm.batch import devices
from jssm.data.dataset import Dataset
from jssm.data.history import Changes, History
from jssm.data.later import Later
from jssm.data.reading import Extras
from jssm.estimation.status import Status
from jssm.forecasting import pool
from jssm.forecasting.pool import Member
from jssm.results import records, storage, tables
from jssm.results.fit import Fit, describe
from jssm.typing import ArrayLike, Table

_REASONS = {
    "converged": "The whole pool of models was weighed.",
    "no_logs": "The series holds zero or less, so only models without logs were weighed.",
    "no_season": "The series does not show two whole seasons, so only models without one were "
    "weighed.",
    "naive": "The series was too short or too plain for the pool, so the forecast is its last "
    "value.",
    "constant": "The series is constant, and the forecast continues it.",
    "empty": Status.EMPTY.reason,
    "infinite_data": Status.INFINITE_DATA.reason,
}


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
    _members: tuple[Member, ...]
    _status: np.ndarray
    _period: float
    _changes: Changes | None = None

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
        """A sentence on each status."""
        return self._out(np.array([_REASONS[status] for status in self._status], object))

    @property
    def converged(self) -> np.ndarray:
        """Whether the forecast comes from fits that reached their maxima."""
        return self._out(np.isin(self._status, ("converged", "no_logs", "no_season")))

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

    def select(self, series: object) -> "AutoFit":
        """Return the result for the one series that has this id, or this number."""
        row = self.history.find(series)
        places = [(member, np.flatnonzero(member.rows == row)) for member in self._members]
        members = tuple(Member(m.fit.take(i), 0 * i, m.weights[i]) for m, i in places if len(i))
        return AutoFit(
            self.history.subset(row, single=True), members, self._status[row], self._period
        )

    def best(self, series: object = None) -> Fit:
        """Return the `Fit` of one series' chosen model; of the first series by default."""
        row = 0 if series is None else self.history.find(series)[0]
        if not (weights := self._weights[:, row]).any():
            raise ValueError(f"The series has no model: its status is {self._status[row]}.")
        member = self._members[weights.argmax()]
        return member.fit.take(np.flatnonzero(member.rows == row), single=True)

    def forecast(self, steps: int | None = None, *, times: ArrayLike | None = None) -> Gaussian:
        """Forecast each series by the weighted mixture of its models.

        `mean` is the weighted mean of the models' medians, because a model in logs can have a mean
        far above its likely values. `interval` and `median` are the mixture's own.
        """
        return self._forecast(self.history.future(steps, Extras(times=times)))

    def _forecast(self, future: Dataset) -> Gaussian:
        steps, uneven = int(future.lengths[0]), future.columns.times is not None
        means, stds = np.zeros((2, len(self._members), len(future), steps))
        logs = np.array([member.fit.transform is not None for member in self._members], bool)
        for i, (fit, rows, _) in enumerate(self._members):
            own = fit.forecast(steps, times=future.times(rows) if uneven else None)
            normal = own.normal if isinstance(own, Transformed) else own
            means[i, rows], stds[i, rows] = (
                normal.mean,
                normal.std if fit.model.param_names else np.inf,
            )
        means, stds, weights = (
            x[:, 0] if self.history.single else x for x in (means, stds, self._weights)
        )
        return mixtures.of_models(means, stds, weights[..., None], logs)

    def update(self, y: ArrayLike | Table, *, times: ArrayLike | None = None) -> "AutoFit":
        """Return the result carried on through new data, with the same models and weights.

        The pool is weighed anew for a new series, and for one that was too short or too plain.
        """
        rows = self.history.new_rows(y, Extras(times=times))
        past, new, revised, changes = self.history.updated(rows)
        history, status = past.extended(new), np.full(len(past), "empty", "U20")
        status[: len(self._status)] = self._status
        again = np.isin(status, ("empty", "constant", "naive")) & (new.lengths > 0)
        again |= revised & np.isin(status, ("empty", "constant", "naive", "infinite_data"))
        status[rows.data.total(np.isinf(rows.data.columns.y)) > 0] = "infinite_data"
        members, none = [], np.zeros(0, int)
        for member in filter(None, (m.only(~again[m.rows]) for m in self._members)):
            own = Later(rows.data.subset(member.rows).repacked(), none, none, none)
            members.append(member._replace(fit=member.fit.update(own)))
        if len(chosen := np.flatnonzero(again)):
            fresh, status[chosen] = pool.weighed(
                history.whole.subset(chosen).repacked(), self._period
            )
            members += [member._replace(rows=chosen[member.rows]) for member in fresh]
        return AutoFit(history, tuple(members), status, self._period, changes)

    def update_table(self, *, backend: str | None = None) -> Table:
        """As `Fit.update_table`."""
        return tables.changes(self.history, self._changes, backend)

    def forecast_table(
        self,
        steps: int | None = None,
        *,
        level: float | Sequence[float] = 0.95,
        exog: Table = None,
        times: ArrayLike | None = None,
        backend: str | None = None,
    ) -> Table:
        """As `Fit.forecast_table`. `exog` is only for a table of uneven times."""
        future = self.history.future(steps, Extras(exog, times))
        return tables.forecast(self.history, future, self._forecast(future), level, backend)

    def params_table(self, *, backend: str | None = None) -> Table:
        """Return a row for each series, with its status, its chosen model and its weight."""
        columns = {
            "status": self._status.astype(object),
            "model": np.atleast_1d(self.chosen).astype(object),
            "weight": self._weights.max(0, initial=0),
        }
        return self.history.labels.frame(np.arange(len(self._status)), None, columns, backend)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its data, to one file that `jssm.load` reads."""
        # The members' labels follow from the whole's.
        members = [m._asdict() | {"fit": describe(m.fit) | {"labels": None}} for m in self._members]
        data = records.describe_history(self.history)
        storage.write(
            path, {"fit": data, "members": members, "status": self._status, "period": self._period}
        )

    def __repr__(self) -> str:
        def counted(values: np.ndarray) -> list[tuple[str, int]]:
            return collections.Counter(np.atleast_1d(values).tolist()).most_common()

        statuses = ", ".join(f"{count:,} {status}" for status, count in counted(self.status))
        lines = [f"Automatic fit to {len(self._status):,} series", f"Status: {statuses}. Chosen:"]
        return "\n".join(lines + [f"  {count:>7,}  {name}" for name, count in counted(self.chosen)])
