"""Applying a function of one fitted series to every series of a batch."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from jssm.analysis import prediction
from jssm.batch import applying, chunks, padding
from jssm.batch.job import Job, Settings
from jssm.batch.padding import Values
from jssm.batch.runners import Work
from jssm.batch.scheduler import Arguments
from jssm.data.dataset import Dataset, joined, similar_lengths
from jssm.data.history import History
from jssm.estimation.series import Series
from jssm.kalman import inlining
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
    end = inlining.shared(prediction.end, model)(params, past)
    return function(model, params, end, *rest)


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
        floats: Callable[[int], int] | None = None,
    ) -> PyTree:
        """Apply `function(model, params, series, *arrays, *static)` to every whole series.

        If `timed`, its results have a time axis, which is cut to the longest series. `floats` is as
        in `applying.over_buckets`, for a function that keeps no covariances of all steps.
        """
        data, size = self.history.whole, self.model.traits.states + self.model.traits.outputs

        def arguments(rows: np.ndarray, length: int) -> tuple[PyTree, ...]:
            series = padding.series(data, rows, length, self.settings.dtype)
            return index_tree(self.params, rows), series, *index_tree(arrays, rows)

        def with_covariances(length: int) -> int:
            return 8 * length * size**2 * self.model.traits.histories

        buckets = padding.buckets(data, np.arange(len(data)), self.model, shortest)
        work, floats = Work(function, self.model, static), floats or with_covariances
        return self._gather(work, buckets, arguments, floats, function.__name__, timed)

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

        Args:
            ends: where each series' filter stands. Without them, the past is filtered first.
            later: the steps that follow, which are padded to `length`.
            copies: how many results for each later step the function makes, as paths are.
        """
        history, dtype, traits = self.history, self.settings.dtype, self.model.traits
        all_steps = joined([history.whole, later]) if traits.reads_history else None
        if all_steps is not None:
            padding.note_filled_regressors(self.model, all_steps)

        def arguments(rows: np.ndarray, past_length: int) -> tuple[PyTree, ...]:
            params = index_tree(self.params, rows)
            series = padding.series(later, rows, length, dtype)
            if ends is not None:
                return params, index_tree(ends, rows), series, *extra(rows)
            if all_steps is None:
                past = padding.series(history.whole, rows, past_length, dtype)
            else:  # The model builds its matrices from past and later inputs together.
                both = padding.series(all_steps, rows, past_length + length, dtype)
                whole = WholeSeries(both.inputs, both.length, (past_length + length,))
                past = both._replace(length=history.lengths[rows].astype(np.int32))
                series = series._replace(inputs=series.inputs._replace(whole=whole))
            return params, past, (series, *extra(rows))

        def floats(past_length: int) -> int:
            size = traits.states + traits.outputs
            # At uneven times, every step has square matrices of its own.
            matrices = 0 if later.columns.times is None else size**2
            of_past = 4 * past_length * (size * traits.outputs + matrices)
            of_later = 4 * length * (max(copies, traits.histories) * traits.outputs + matrices)
            return of_past + of_later + 16 * size**2 * traits.histories

        rows, label = np.arange(len(later)), function.__name__
        if ends is not None:
            return self._gather(Work(function, self.model), [(0, rows)], arguments, floats, label)
        spare = padding.spare_steps(self.model, history.pieces[0])
        buckets = padding.buckets(history.whole, rows, self.model, spare=spare)
        return self._gather(
            Work(_after, self.model, (function,)), buckets, arguments, floats, label
        )

    def carried_on(
        self, ends: prediction.End | None, later: Dataset
    ) -> tuple[prediction.End, np.ndarray]:
        """Return `prediction.carry_on` for every series, however many later steps each has."""
        groups, results = similar_lengths(later.lengths), None
        for rows in groups:
            mapper = self if len(groups) == 1 else self.subset(rows)
            own = later.subset(rows)
            length = int(padding.padded_length(own.lengths.max()))
            part = mapper.onward(prediction.carry_on, index_tree(ends, rows), own, length)
            results = chunks.stored(results, len(later), rows, part)
        assert results is not None
        return results

    def subset(self, rows: np.ndarray) -> Mapper:
        """Return the mapper of some series."""
        params, history = index_tree(self.params, rows), self.history.subset(rows)
        return Mapper(self.model, params, self.failed[rows], history, self.settings)

    def _gather(
        self,
        work: Work,
        buckets: Iterable[tuple[int, np.ndarray]],
        arguments: Arguments,
        floats: Callable[[int], int],
        label: str,
        timed: bool = False,
    ) -> PyTree:
        """Collect a work's results for all series. Failed ones, and padded steps, stay blank."""
        results, lengths = None, self.history.lengths

        def blank(like: np.ndarray) -> np.ndarray:
            shape = (lengths.max(), *like.shape[2:]) if timed else like.shape[1:]
            nothing = np.nan if like.dtype.kind == "f" else 0
            return np.full((len(lengths), *shape), nothing, like.dtype)

        with Job(len(lengths), label, self.settings.afterwards()) as job:
            parts = applying.over_buckets(job, work, buckets, arguments, floats, self.failed)
            for block, part in parts:
                if results is None:
                    results = jax.tree.map(blank, part)
                is_kept = ~self.failed[block.rows]
                if timed:
                    is_real_step = np.arange(block.length) < lengths[block.rows, None]
                    is_kept = is_kept[:, None] & is_real_step
                in_block, *steps = np.nonzero(is_kept)
                kept = index_tree(part, (in_block, *steps))
                chunks.put(results, (block.rows[in_block], *steps), kept)
        return results
