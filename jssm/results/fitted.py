"""What a fit holds, and the machinery that maps a function over its series."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jssm.analysis import mixtures, prediction
from jssm.analysis.distributions import BoxCox, Gaussian
from jssm.batch import chunks, devices
from jssm.data import dataset as panel
from jssm.data.dataset import Panel
from jssm.estimation.status import NO_ESTIMATE
from jssm.kalman.timeline import index_tree
from jssm.models.model import Model


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """The base of `Fit`."""

    model: Model
    _pieces: tuple[Panel, ...]  # the data that was fitted, then that of each update
    _single: bool
    _dtype: np.dtype
    _transform: BoxCox | None
    _progress: bool | None
    _lengths: np.ndarray
    _last_times: Any  # None if time is even
    _jacobian: np.ndarray  # what the transform adds to each log-likelihood
    _labels: Any = None  # if the data came in a table
    _estimate: Any = None
    _problem: Any = None
    _routes: Any = None  # which of `driver.routes` fitted each series
    _ends: Any = None  # where the filter stands in each series, once an update has needed it
    _pool_errors: Any = None  # gives the standard errors, if the series were taken out of a pool

    def __post_init__(self) -> None:
        for array in (*jax.tree.leaves(self._estimate), self._lengths):
            array.flags.writeable = False

    @functools.cached_property
    def _panel(self) -> Panel:
        return panel.joined(self._pieces)

    @property
    def _model(self) -> Model:
        """The model, suited to the data's times and error variances, and to the held values."""
        columns = self._pieces[0].columns
        suited = self.model.suited_to(columns.times is not None, columns.relative_var is not None)
        return suited.with_free(self._problem.held if self._problem else ())

    @property
    def _failed(self) -> np.ndarray:
        return np.isin(self._estimate.status, NO_ESTIMATE)

    def _out(self, tree: Any) -> Any:
        """Drop the series axis of a single series."""
        return index_tree(tree, 0) if self._single else tree

    def _scalar(self, tree: Any) -> Any:
        """Drop the last axis, of outputs, if there is only one."""
        return jax.tree.map(lambda x: x[..., 0], tree) if self.model.traits.outputs == 1 else tree

    def _family_params(self, like: np.ndarray) -> Any:
        """Return the parameters of the counts' family, shaped to broadcast against results."""
        own = self._out(self.model.family.own_params(self._estimate.params))
        return {
            k: np.reshape(x, np.shape(x) + (1,) * (like.ndim - np.ndim(x))) for k, x in own.items()
        }

    def _gaussian_only(self, what: str) -> None:
        if self.model.family is not None:
            raise ValueError(
                f"{what} needs Gaussian observations, but the model has {self.model.family!r}."
            )

    def _in_data_units(self, mean: np.ndarray, std: np.ndarray, known: Any = np.nan) -> Gaussian:
        normal = Gaussian(mean, std)
        if self.model.family is not None:
            return mixtures.counts(normal, self.model.family, self._family_params(mean), known)
        return self._transform.distribution(normal) if self._transform else normal

    def _gather(
        self, label: str, tasks: list[Any], work: Callable[..., Any], steps: int | None = None
    ) -> Any:
        """Collect `work(rows, ...)` for tasks that cover all series. Failed series get NaN.

        With `steps`, results have a time axis, which is cut or filled to that length.
        """
        results, count = None, len(self._lengths)

        def blank(x: np.ndarray) -> np.ndarray:
            shape = x.shape[1:] if steps is None else (steps, *x.shape[2:])
            return np.full((count, *shape), np.nan if x.dtype.kind == "f" else 0, x.dtype)

        with chunks.Job(count, label, self._progress and None, self._dtype) as job:
            for (rows, *_), found in zip(
                tasks, job.map(lambda task: work(*task), tasks), strict=True
            ):
                results = jax.tree.map(blank, found) if results is None else results
                good = ~self._failed[rows]
                if steps is None:
                    chunks.put(results, rows[good], index_tree(found, good))
                else:
                    length = min(steps, jax.tree.leaves(found)[0].shape[1])
                    place, step = np.nonzero(
                        good[:, None] & (np.arange(length) < self._lengths[rows, None])
                    )
                    chunks.put(results, (rows[place], step), index_tree(found, (place, step)))
                job.report(len(rows))
        return results

    def _tasks(self, numbers: Callable[[int], int]) -> list[tuple[np.ndarray, int, int]]:
        """Return chunks as (rows, padded length, width), given the memory that a length needs."""
        tasks = []
        for length, rows in self._panel.buckets(np.arange(len(self._lengths)), self._model):
            width = devices.width(len(rows), numbers(length))
            tasks += [(part, length, width) for part in chunks.split(rows, width)]
        return tasks

    def _call(
        self, function: Any, rows: np.ndarray, width: int, *arrays: Any, static: Any = ()
    ) -> Any:
        """Return `function(model, params, *arrays, *static)` for each of some series."""
        arguments = index_tree(self._estimate.params, rows), *arrays
        if self._failed[rows].all():  # Nothing of the result is used.
            shapes = chunks.each.eval_shape(function, self._model, static, *arguments)
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        return chunks.call_all(
            functools.partial(chunks.each, function, self._model, static), arguments, width
        )

    def _map(self, function: Any, *arrays: Any, static: Any = (), timed: bool = True) -> Any:
        """Apply `function(model, params, series, *arrays, *static)` to every whole series."""
        states = self.model.traits.states + self.model.traits.outputs

        def work(rows: np.ndarray, length: int, width: int) -> Any:
            series = self._panel.series(rows, length, self._dtype)
            return self._call(
                function, rows, width, series, *index_tree(arrays, rows), static=static
            )

        tasks = self._tasks(lambda length: 8 * length * states**2)
        return self._gather(
            function.__name__, tasks, work, int(self._lengths.max()) if timed else None
        )

    def _continue(
        self, function: Any, later: Panel, length: int, extra: Any = None, copies: int = 1
    ) -> Any:
        """Apply `function(model, params, end, later series, *extra(rows))` to every series."""
        states = self.model.traits.states + self.model.traits.outputs
        varying = later.columns.times is not None
        ahead = (
            4 * length * (copies * self.model.traits.outputs + varying * states**2) + 16 * states**2
        )

        whole = panel.joined([self._panel, later]) if self.model.traits.reads_history else None

        def work(rows: np.ndarray, past: int, width: int) -> Any:
            series = later.series(rows, length, self._dtype)
            if whole is not None:
                known = whole.series(rows, past + length, self._dtype)
                known = known._replace(length=self._lengths[rows].astype(np.int32))
                ends = self._call(prediction.end, rows, width, known)
                series = series._replace(inputs=series.inputs._replace(exog=known.inputs.exog))
            elif self._ends is None:
                ends = self._call(
                    prediction.end, rows, width, self._panel.series(rows, past, self._dtype)
                )
            else:
                ends = index_tree(self._ends, rows)
            return self._call(function, rows, width, ends, series, *(extra(rows) if extra else ()))

        if self._ends is None:
            tasks = self._tasks(
                lambda past: (
                    4 * past * states * (self.model.traits.outputs + varying * states) + ahead
                )
            )
        else:
            width = devices.width(len(later), ahead)
            tasks = [(rows, 0, width) for rows in chunks.split(np.arange(len(later)), width)]
        return self._gather(function.__name__, tasks, work)
