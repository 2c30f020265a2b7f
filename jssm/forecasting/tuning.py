"""Hyperparameters that a batch shares, tuned by gradient on held-out forecasts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jssm import checks, fitting
from jssm.analysis import scores
from jssm.batch import padding
from jssm.batch.job import Job
from jssm.batch.searches import descent
from jssm.batch.searches.holdout import HeldOut
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles
from jssm.errors import InputError
from jssm.estimation.hyperparameters import Setup
from jssm.models.model import Model
from jssm.results.estimating import Rescaled
from jssm.typing import ArrayLike, DTypeLike, PyTree, Regressors, Seed, Table

if TYPE_CHECKING:
    import optax

# A setting may fail on this share of a batch more than the soundest one does, and still be chosen.
_SHARE_LOST = 0.01
# A search from the last optimum stays on that peak of the likelihood, even once another is higher.
_STEPS_BETWEEN_FRESH_FITS = 5


class Tuning(NamedTuple):
    """The output of `tune`.

    Attributes:
        hyper: the hyperparameters with the lowest loss; with minibatches, the last ones. Those
            under which series fail that others can score are passed over.
        losses: the mean loss at the start and after each step. A series that failed at a step
            counts there with its worst loss at any other.
        failed: which series were left out at some step, because their fit or forecast failed.
    """

    hyper: PyTree
    losses: np.ndarray
    failed: np.ndarray


def tune(
    model: Model,
    y: ArrayLike | Table,
    setup: Callable[[PyTree], Mapping[str, PyTree]],
    hyper: PyTree,
    *,
    horizon: int,
    origins: int = 1,
    loss: str = "log_score",
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 30,
    batch_size: int | None = None,
    seed: Seed = 0,
    exog: Regressors | str | Sequence[str] | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    target_col: str | Sequence[str] | None = None,
    freq: object = None,
    transform: str | float | None = None,
    dtype: DTypeLike = np.float64,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Tuning:
    """Minimise the mean of `holdout_loss` over a batch, by gradients through each series' fit.

    Most steps start each fit from its last optimum. The loss at the `hyper` that is returned is
    always that of new fits, as `holdout_loss` gives it.

    Args:
        model, y, exog, times, relative_var, dtype, progress, executor: as in `fit`.
        transform: as in `fit`. The losses are then those of the transformed values.
        id_col, time_col, target_col, freq: a table's columns and frequency, as in `fit`.
        setup: a JAX function from `hyper` to a dict of any of `fixed`, `priors` and `penalty`.
        hyper: a pytree of unconstrained numbers to start from.
        horizon, origins, loss: as in `holdout_loss`.
        optimizer: an optax optimiser; `optax.adam(0.2)` if left out.
        steps: how many updates to take.
        batch_size, seed: take each step on that many series, drawn at random. The seed is a
            whole number or a JAX key.

    Returns:
        The best `hyper`, the mean loss at each step in `losses`, and which series `failed`.

    Example:
        >>> def setup(log_var):
        ...     return {"fixed": {"noise.var": jnp.exp(log_var)}}
        >>> model = jssm.Level(1) + jssm.Noise()
        >>> tuned = jssm.tune(model, [1, 3, 2, 4, 9], setup, 0.0, horizon=1, steps=2)
        >>> bool(tuned.hyper > 0)
        True
    """
    import optax  # slow to import

    settings = fitting.checked_settings(dtype, progress, executor)
    box_cox = fitting.checked_transform(model, transform)
    extras, roles = Extras(exog, times, relative_var), Roles(id_col, time_col, target_col, freq)
    data, _, suited = fitting.read_for(model, y, extras, roles, settings.dtype)
    data = Rescaled.of(data, box_cox).data
    scoring = scores.Scoring.checked(suited, horizon, origins, loss)
    steps, size = checks.whole_number("steps", steps, 0), len(data)
    if batch_size is not None:
        size = min(checks.whole_number("batch_size", batch_size, 1), size)
    generator = np.random.default_rng(None if seed is None else padding.entropy(seed))

    with Job((steps + 1) * size, "tune", settings) as job:
        start = jax.device_get(jax.tree.map(functools.partial(checks.real_array, "hyper"), hyper))
        start = jax.tree.map(lambda x: np.asarray(x, job.dtype), start)
        traced = Setup.of(suited, setup, start, job.dtype)
        held_out = HeldOut(suited, data, traced, scoring, job.uncounted())
        samples = descent.samples(len(data), size, steps, generator)
        visits = descent.descend(
            held_out.evaluate,
            optax.adam(0.2) if optimizer is None else optimizer,
            start,
            samples,
            may_search_lines=optimizer is not None,
        )
        # These steps search from the usual starts. The others go on from the last optima.
        afresh = {*range(0, steps, _STEPS_BETWEEN_FRESH_FITS), steps}
        tried, table = [], np.empty((steps + 1, len(data)))
        for step, (position, evaluation) in enumerate(visits):
            job.report(size)
            tried.append(position)
            table[step] = evaluation.losses
            if step + 1 in afresh:
                held_out.forget()
            else:
                held_out.remember()

        if not np.isfinite(table).any():
            raise InputError(
                f"No series could be fitted without its last {horizon} steps, and then scored."
            )
        # A step may only win by the loss that a new fit has there.
        held_out.forget()
        while (best := _best_step(table, size)) not in afresh:
            table[best] = held_out.evaluate(tried[best], np.flatnonzero(~np.isnan(table[best])))[0]
            afresh.add(best)
    failed = np.asarray(np.isinf(table).any(0))
    return Tuning(tried[best], descent.mean_losses(table), failed)


def _best_step(table: np.ndarray, size: int) -> int:
    """Return the step to choose, from the losses `(steps, series)` of `size` series a step."""
    sound = _sound_steps(table, size)
    if size < table.shape[1]:  # The losses of different minibatches cannot be compared.
        return int(sound[-1])
    return int(sound[descent.mean_losses(table)[sound].argmin()])


def _sound_steps(table: np.ndarray, size: int) -> np.ndarray:
    """Return the steps at which hardly more of `size` series failed than at the soundest.

    A series that failed at every step says nothing of the hyperparameters, and is not counted.
    """
    failures = (np.isinf(table) & np.isfinite(table).any(0)).sum(1)
    return np.flatnonzero(failures <= failures.min() + _SHARE_LOST * size)
