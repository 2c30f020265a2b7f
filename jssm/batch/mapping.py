"""Applying a function of one fitted series to every series of a batch."""

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from jssm.analysis import prediction
from jssm.batch import applying, chunks, padding
from jssm.batch.job import Job, Settings
from jssm.batch.padding import Values
from jssm.batch.runners import Work
from jssm.data.dataset import Dataset, joined, similar_lengths
from jssm.data.history import History
from jssm.estimation.series import Series
from jssm.kalman.timeline import index_tree
from jssm.models.inputs import WholeSeries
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

        def arguments(rows: np.ndarray, length: int) -> tuple[PyTree, ...]:
            series = padding.series(data, rows, length, self.settings.dtype)
            return index_tree(self.params, rows), series, *index_tree(arrays, rows)

        buckets = padding.buckets(data, np.arange(len(data)), self.model, shortest)
        work = Work(function, self.model, static)
        return self._gather(work, buckets, arguments, lambda length: 8 * length * size**2, timed)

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
        if both is not None:
            padding.note_filled_regressors(self.model, both)

        def arguments(rows: np.ndarray, steps: int) -> tuple[PyTree, ...]:
            params, series = (
                index_tree(self.params, rows),
                padding.series(later, rows, length, dtype),
            )
            if ends is not None:
                return params, index_tree(ends, rows), series, *extra(rows)
            if both is None:
                past = padding.series(history.whole, rows, steps, dtype)
            else:
                past = padding.series(both, rows, steps + length, dtype)
                whole = WholeSeries(past.inputs, past.length, (steps + length,))
                past = past._replace(length=history.lengths[rows].astype(np.int32))
                series = series._replace(inputs=series.inputs._replace(whole=whole))
            return params, past, (series, *extra(rows))

        rows, spare = np.arange(len(later)), padding.spare_steps(self.model, history.pieces[0])
        return self._gather(
            Work(function, self.model) if ends else Work(_after, self.model, (function,)),
            [(0, rows)] if ends else padding.buckets(history.whole, rows, self.model, spare=spare),
            arguments,
            lambda steps: 4 * steps * size * (traits.outputs + varying * size) + ahead,
            label=function.__name__,
        )

    def carried_on(
        self, ends: prediction.End | None, later: Dataset
    ) -> tuple[prediction.End, np.ndarray]:
        """Return `prediction.carry_on` for every series, however many later steps each has."""
        groups, results = similar_lengths(later.lengths), None
        for rows in groups:
            mapper, own = self if len(groups) == 1 else self.subset(rows), later.subset(rows)
            length = int(padding.padded_length(own.lengths.max()))
            part = mapper.onward(prediction.carry_on, index_tree(ends, rows), own, length)
            results = chunks.stored(results, len(later), rows, part)
        assert results is not None
        return results

    def subset(self, rows: np.ndarray) -> "Mapper":
        """Return the mapper of some series."""
        params, history = index_tree(self.params, rows), self.history.subset(rows)
        return Mapper(self.model, params, self.failed[rows], history, self.settings)

    def _gather(
        self,
        work: Work,
        buckets: Iterable[tuple[int, np.ndarray]],
        arguments: Callable[[np.ndarray, int], tuple[PyTree, ...]],
        numbers: Callable[[int], int],
        timed: bool = False,
        label: str | None = None,
    ) -> PyTree:
        """Collect the results of `applying.over_buckets` for all series."""
        results, lengths = None, self.history.lengths

        def blank(x: np.ndarray) -> np.ndarray:
            shape = (lengths.max(), *x.shape[2:]) if timed else x.shape[1:]
            return np.full((len(lengths), *shape), np.nan if x.dtype.kind == "f" else 0, x.dtype)

        with Job(len(lengths), label or work.function.__name__, self.settings.afterwards()) as job:
            parts = applying.over_buckets(job, work, buckets, arguments, numbers, self.failed)
            for (rows, length, *_), part in parts:
                results = jax.tree.map(blank, part) if results is None else results
                good = ~self.failed[rows]
                if timed:
                    good = good[:, None] & (np.arange(length) < lengths[rows, None])
                place = np.nonzero(good)
                chunks.put(results, (rows[place[0]], *place[1:]), index_tree(part, place))
        return results
