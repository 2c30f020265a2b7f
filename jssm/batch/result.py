"""The result of fitting a batch."""

import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.batch import chunks
from jssm.batch.gaussian import Gaussian
from jssm.batch.panel import Panel
from jssm.estimation.estimator import Estimate
from jssm.estimation.problem import Series
from jssm.estimation.status import NO_ESTIMATE, Status
from jssm.kalman import checks, diffuse, forward
from jssm.kalman.forecasting import project
from jssm.kalman.timeline import lay_out, pick
from jssm.models.model import Model, Params


class Fit:
    """A model fitted to each of many series, as `jssm.fit` returns it.

    Results are NumPy arrays with the series on the first axis. A single series has no such axis.
    """

    def __init__(
        self,
        model: Model,
        panel: Panel,
        estimate: Estimate,
        single: bool,
        dtype: Any,
        progress: bool | None,
    ) -> None:
        self.model = model
        self._panel, self._single, self._dtype, self._progress = panel, single, dtype, progress
        self._estimate: Any = estimate
        for array in jax.tree.leaves(estimate):
            array.flags.writeable = False

    def _out(self, array: np.ndarray) -> Any:
        return array[0] if self._single else array

    @property
    def params(self) -> dict[str, Any]:
        """All parameters by name, in natural units; NaN where a series could not be fitted."""
        return {name: self._out(self._estimate.params[name]) for name in self.model._parameters()}

    @property
    def loglik(self) -> Any:
        """The log-likelihood at `params`."""
        return self._out(self._estimate.loglik)

    @property
    def converged(self) -> Any:
        """Whether the search reached a maximum."""
        return self._out(self._estimate.converged)

    @property
    def iterations(self) -> Any:
        """The steps taken from the start that won."""
        return self._out(self._estimate.iterations)

    @property
    def status(self) -> Any:
        """How each fit ended, as a word such as "converged" or "too_short"."""
        return self._out(np.array([s.label for s in Status], object)[self._estimate.status])

    @property
    def reason(self) -> Any:
        """A sentence on each status, with the remedy."""
        return self._out(np.array([s.reason for s in Status], object)[self._estimate.status])

    def forecast(self, steps: int) -> Gaussian:
        """Forecast each series from its own end, taking its parameters as known.

        Returns:
            `mean` and `std` of shape `(series, steps)`, and `interval(level)`. They are NaN for a
            series that could not be fitted.
        """
        steps, panel = checks.horizon(steps), self._panel
        mean, std = np.full((2, len(panel), steps), np.nan, self._dtype)
        fitted = np.flatnonzero(~np.isin(self._estimate.status, NO_ESTIMATE))
        states, tasks = self.model._states + 1, []
        for length, rows in panel.buckets(fitted):
            width = chunks.width(len(rows), 4 * (length * states + steps) + 16 * states**2)
            tasks += [(part, length, width) for part in chunks.split(rows, width)]

        def work(task: tuple[np.ndarray, int, int]) -> None:
            rows, length, width = task
            series = Series(panel.padded(rows, length), panel.lengths[rows].astype(np.int32))
            series = series._replace(y=series.y.astype(self._dtype))
            arguments = pick(self._estimate.params, rows), series
            function = functools.partial(_forecast, self.model, steps)
            mean[rows], std[rows] = chunks.call_all(function, arguments, width)
            job.report(len(rows))

        with chunks.Job(len(fitted), "forecast", self._progress and None, self._dtype) as job:
            list(job.map(work, tasks))
        return Gaussian(self._out(mean), self._out(std))

    def __repr__(self) -> str:
        lengths = self._panel.lengths
        span = " to ".join(f"{n:,}" for n in sorted({lengths.min(), lengths.max()}))
        lines = [f"Fit of {self.model!r} to {len(lengths):,} series of {span} steps"]
        if self._single:
            rows = [("status", f"{self.status}. {self.reason}")]
        else:
            counts = collections.Counter(self.status).most_common()
            rows = [("status", ", ".join(f"{count:,} {label}" for label, count in counts))]
        for name, values in {"loglik": self.loglik, **self.params}.items():
            rows.append((name, _numbers(values) if self._single else _spread(values)))
        width = max(len(name) for name, _ in rows)
        return "\n".join(lines + [f"  {name:<{width}}  {text}" for name, text in rows])


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:.6g}" for value in np.ravel(values))


def _spread(values: np.ndarray) -> str:
    known = values[np.isfinite(values).reshape(len(values), -1).all(1)]
    return f"median {_numbers(np.median(known, axis=0))}" if len(known) else "none"


@chunks.program("model", "steps")
def _forecast(model: Model, steps: int, params: Params, series: Series) -> tuple[Array, Array]:
    def one(params: Params, series: Series) -> tuple[Array, Array]:
        y, length = series
        first = y[jnp.argmax(jnp.isfinite(y))]
        # A constant series is continued even by a model that has no level.
        constant = model._scalable & ((y == first) | jnp.isnan(y)).all()
        offset = jnp.where(model._absorbs_level | constant, first, 0)
        system = model._system(params)
        matrices = lay_out(system, len(y), y)
        done = forward.run(system.initial, matrices, (y - offset)[:, None], length)
        state = diffuse.marginal(done.posterior, done.start, *done.end)
        mean, cov = project(state, done.start, matrices, steps)
        return mean[:, 0] + offset, jnp.sqrt(jnp.maximum(cov[:, 0, 0], 0))

    return jax.vmap(one)(params, series)
