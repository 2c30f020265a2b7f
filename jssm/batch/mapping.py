"""Applying a function of one fitted series to every series of a batch."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jssm.analysis import prediction
from jssm.batch import chunks, padding
from jssm.batch.chunks import Job, Settings, Task
from jssm.batch.padding import Values
from jssm.data.dataset import Dataset, joined
from jssm.data.history import History
from jssm.estimation.problem import Series
from jssm.kalman.timeline import index_tree
from jssm.models.model import Model, Params
from jssm.typing import PyTree


def _after(
    model: Model,
    params: Params,
    past: Series,
    rest: tuple[PyTree, ...],
    function: Callable[..., PyTree],
) -> PyTree:
    """Filter the past and go on from its end, in one program, so the end stays off the host."""
    return function(model, params, prediction.end(model, params, past), *rest)


class Mapper(NamedTuple):
    """A model, with each series' parameters and data. Series that `failed` get NaN."""

    model: Model
    params: Values
    failed: np.ndarray
    history: History
    settings: Settings

    def over_past(
        self,
        function: Callable[..., PyTree],
        *arrays: np.ndarray,
        static: tuple[Hashable, ...] = (),
        timed: bool = True,
        shortest: int = padding.SHORTEST_BUCKET,
    ) -> PyTree:
        """Apply `function(model, params, series, *arrays, *static)` to every whole series.

        If `timed`, its results have a time axis, which is cut to the longest series.
        """
        data, size = self.history.whole, self.model.traits.states + self.model.traits.outputs

        def work(task: Task) -> PyTree:
            series = padding.series(data, task.rows, task.length, self.settings.dtype)
            return self._call(function, task, series, *index_tree(arrays, task.rows), static=static)

        buckets = padding.buckets(data, np.arange(len(data)), self.model, shortest)
        tasks = chunks.tasks(buckets, lambda length: 8 * length * size**2)
        return self._gather(function.__name__, tasks, work, timed)

    def onward(
        self,
        function: Callable[..., PyTree],
        ends: prediction.End | None,
        later: Dataset,
        length: int,
        extra: Callable[[np.ndarray], tuple[np.ndarray, ...]] = lambda _: (),
        copies: int = 1,
    ) -> PyTree:
        """Apply `function(model, params, end, later series, *extra(rows))` to every series.

        Without `ends`, the past is filtered first.
        """
        history, dtype, traits = self.history, self.settings.dtype, self.model.traits
        size, varying = traits.states + traits.outputs, later.columns.times is not None
        ahead = 4 * length * (copies * traits.outputs + varying * size**2) + 16 * size**2
        both = joined([history.whole, later]) if traits.reads_history else None

        def work(task: Task) -> PyTree:
            series = padding.series(later, task.rows, length, dtype)
            if both is not None:
                past = padding.series(both, task.rows, task.length + length, dtype)
                past = past._replace(length=history.lengths[task.rows].astype(np.int32))
                series = series._replace(inputs=series.inputs._replace(exog=past.inputs.exog))
            elif ends is None:
                past = padding.series(history.whole, task.rows, task.length, dtype)
            else:
                return self._call(
                    function, task, index_tree(ends, task.rows), series, *extra(task.rows)
                )
            return self._call(_after, task, past, (series, *extra(task.rows)), static=(function,))

        rows = np.arange(len(later))
        tasks = chunks.tasks(
            [(0, rows)] if ends else padding.buckets(history.whole, rows, self.model),
            lambda steps: 4 * steps * size * (traits.outputs + varying * size) + ahead,
        )
        return self._gather(function.__name__, tasks, work, timed=False)

    def _call(
        self,
        function: Callable[..., PyTree],
        task: Task,
        *arrays: PyTree,
        static: tuple[Hashable, ...] = (),
    ) -> PyTree:
        arguments = index_tree(self.params, task.rows), *arrays
        if self.failed[task.rows].all():  # Nothing of the result is used.
            return chunks.each.zeros(function, self.model, static, *arguments)
        program = functools.partial(chunks.each, function, self.model, static)
        return chunks.call_all(program, arguments, task.width)

    def _gather(
        self, label: str, tasks: list[Task], work: Callable[[Task], PyTree], timed: bool
    ) -> PyTree:
        """Collect the results of tasks that cover all series."""
        results, lengths = None, self.history.lengths

        def blank(x: np.ndarray) -> np.ndarray:
            shape = (lengths.max(), *x.shape[2:]) if timed else x.shape[1:]
            return np.full((len(lengths), *shape), np.nan if x.dtype.kind == "f" else 0, x.dtype)

        with Job(len(lengths), label, self.settings.afterwards()) as job:
            for (rows, length, _), part in zip(tasks, job.map(work, tasks), strict=True):
                results = jax.tree.map(blank, part) if results is None else results
                good = ~self.failed[rows]
                if timed:
                    good = good[:, None] & (np.arange(length) < lengths[rows, None])
                place = np.nonzero(good)
                chunks.put(results, (rows[place[0]], *place[1:]), index_tree(part, place))
                job.report(len(rows))
        return results
