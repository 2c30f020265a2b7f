"""The result of `jssm.auto`."""

import collections
import dataclasses
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jssm.analysis import mixtures
from jssm.analysis.distributions import Gaussian
from jssm.data.dataset import last_times
from jssm.estimation.status import Status
from jssm.results import storage
from jssm.results.fit import Fit
from jssm.results.tables import forecast_columns, stamps_of, through_time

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


class Member(NamedTuple):
    """One model's fit to the series `rows`, in which it has `weights`."""

    fit: Fit
    rows: np.ndarray
    weights: np.ndarray

    @property
    def name(self) -> str:
        """The model, as text."""
        return f"{self.fit.model!r}" + ", in logs" * (self.fit._transform is not None)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AutoFit:
    """A weighted pool of fitted models for each series. It is immutable.

    It forecasts, updates, saves and plots as a `Fit` does. `best` gives a `Fit` to look into.
    """

    _base: Fit  # holds the data and its labels
    _members: tuple[Member, ...]
    _status: np.ndarray

    @property
    def ids(self) -> Any:
        """Each series' id in the table that was fitted; or its number, from 0."""
        return self._base.ids

    @property
    def status(self) -> Any:
        """The word "converged", or the name of the fallback that a series needed."""
        return self._base._out(self._status.astype(object))

    @property
    def reason(self) -> Any:
        """A sentence on each status."""
        return self._base._out(np.array([_REASONS[status] for status in self._status], object))

    @property
    def converged(self) -> Any:
        """Whether the forecast comes from fits that reached their maxima."""
        return self._base._out(np.isin(self._status, ("converged", "no_logs", "no_season")))

    @property
    def _failed(self) -> np.ndarray:
        return np.isin(self._status, ("empty", "infinite_data"))

    def _spread(self, member: Member, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        whole = np.full((len(self._status), *values.shape[1:]), fill)
        whole[member.rows] = values
        return whole

    @property
    def _weights(self) -> np.ndarray:
        """`(members, series)`. A member that later data have broken has lost its weight."""
        each = [self._spread(m, m.weights * ~m.fit._failed) for m in self._members]
        weights = np.reshape(each, (len(each), len(self._status)))
        return weights / np.where(weights.any(0), weights.sum(0), 1)

    @property
    def weights(self) -> dict[str, Any]:
        """The weight of each model in each series."""
        return {
            m.name: self._base._out(w) for m, w in zip(self._members, self._weights, strict=True)
        }

    @property
    def chosen(self) -> Any:
        """The model of most weight in each series, as text."""
        names = np.array(["none", *(member.name for member in self._members)], object)
        return self._base._out(names[np.vstack([0 * self._failed, self._weights]).argmax(0)])

    def select(self, series: Any) -> Self:
        """Return the result for the one series that has this id, or this number."""
        base, row = self._base.select(series), np.flatnonzero(np.atleast_1d(self.ids) == series)
        places = [(member, np.flatnonzero(member.rows == row)) for member in self._members]
        members = tuple(Member(m.fit._subset(i), 0 * i, m.weights[i]) for m, i in places if len(i))
        return type(self)(base, members, self._status[row])

    def best(self, series: Any = None) -> Fit:
        """Return the `Fit` of one series' chosen model; of the first series by default."""
        one = self.select(np.atleast_1d(self.ids)[0] if series is None else series)
        if not one._weights.any():
            raise ValueError(f"The series has no model: its status is {one.status}.")
        member = one._members[one._weights.argmax()]
        return dataclasses.replace(member.fit, _single=True, _labels=one._base._labels)

    def forecast(self, steps: int | None = None, *, times: Any = None) -> Gaussian:
        """Forecast each series by the weighted mixture of its models.

        `mean` is the weighted mean of the models' medians, because a model in logs can have a mean
        far above its likely values. `interval` and `median` are the mixture's own.
        """
        return self._forecast(*self._base._future(steps, None, times, None))

    def _forecast(self, future: Any, steps: int) -> Gaussian:
        shape = len(self._members), len(self._status), steps
        means, stds, logs = np.zeros(shape), np.zeros(shape), np.zeros(len(self._members), bool)
        for i, (fit, rows, _) in enumerate(self._members):
            found = fit._forecast(future.subset(rows), steps)
            normal, logs[i] = getattr(found, "_normal", found), fit._transform is not None
            means[i, rows], stds[i, rows] = (
                normal.mean,
                normal.std if fit.model.param_names else np.inf,
            )
        means, stds, weights = (
            x[:, 0] if self._base._single else x for x in (means, stds, self._weights)
        )
        return mixtures.of_models(means, stds, weights[..., None], logs)

    def update(self, y: Any, *, times: Any = None) -> Self:
        """Return the result carried on through new data, with the same models and weights."""
        base, new = self._base, self._base._new_rows(y, None, times, None)
        members = tuple(
            m._replace(fit=m.fit._updated(new.subset(m.rows).repacked())) for m in self._members
        )
        grown = dataclasses.replace(
            base,
            _pieces=(*base._pieces, new),
            _lengths=base._lengths + new.lengths,
            _last_times=last_times(base._bridged(new)),
        )
        status, waited = self._status.astype("U16"), np.isin(self._status, ("empty", "constant"))
        for fit, rows, _ in members:
            status[rows[waited[rows] & fit._estimate.converged]] = "naive"
            status[rows[waited[rows] & (fit._estimate.status == Status.DEGENERATE)]] = "constant"
        status[new.total(np.isinf(new.columns.y)) > 0] = "infinite_data"
        return type(self)(grown, members, status)

    def _ahead(
        self, steps: int | None, level: Any, exog: Any = None, times: Any = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        base = self._base
        future, steps = base._future(steps, exog, times, None)
        ahead = future.times(slice(None), int(future.lengths[0]))[:, -steps:]
        return stamps_of(base._named, base._lengths, ahead), base._batched(
            forecast_columns(self._forecast(future, steps), level)
        )

    def forecast_table(
        self,
        steps: int | None = None,
        *,
        level: float | Sequence[float] = 0.95,
        exog: Any = None,
        times: Any = None,
        backend: str | None = None,
    ) -> Any:
        """As `Fit.forecast_table`. `exog` is only for a table of uneven times."""
        stamps, columns = self._ahead(steps, level, exog, times)
        return through_time(
            self._base._named, np.full(len(stamps), stamps.shape[1]), stamps, columns, backend
        )

    def params_table(self, *, backend: str | None = None) -> Any:
        """Return a row for each series, with its status, its chosen model and its weight."""
        columns = {
            "status": self._status.astype(object),
            "model": np.atleast_1d(self.chosen).astype(object),
            "weight": self._weights.max(0, initial=0),
        }
        return self._base._named.frame(np.arange(len(self._status)), None, columns, backend)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its data, to one file that `jssm.load` reads."""
        members = [m._asdict() | {"fit": storage.describe(m.fit)} for m in self._members]
        storage.write(
            path, {"fit": storage.describe(self._base), "members": members, "status": self._status}
        )

    def __repr__(self) -> str:
        def counted(values: Any) -> list[tuple[Any, int]]:
            return collections.Counter(np.atleast_1d(values).tolist()).most_common()

        statuses = ", ".join(f"{count:,} {status}" for status, count in counted(self.status))
        lines = [f"Automatic fit to {len(self._status):,} series", f"Status: {statuses}. Chosen:"]
        return "\n".join(lines + [f"  {count:>7,}  {name}" for name, count in counted(self.chosen)])
