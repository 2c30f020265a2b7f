"""Hyperparameters that a batch shares, tuned by gradient on held-out forecasts."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jssm import checks, fitting
from jssm.analysis import scores
from jssm.batch import applying, padding
from jssm.batch.job import Job
from jssm.batch.runners import Work
from jssm.batch.searches import descent
from jssm.batch.searches.descent import Evaluation
from jssm.data.dataset import Dataset
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles
from jssm.errors import InputError
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.kalman.timeline import index_tree
from jssm.models.model import Model
from jssm.results.estimating import Rescaled
from jssm.typing import ArrayLike, DTypeLike, PyTree, Regressors, Seed, Table

if TYPE_CHECKING:
    import optax

# A setting may fail on this share of a batch more than the soundest one does, and still be chosen.
_SHARE_LOST = 0.01
# A step is so costly that even short series are worth a shape of their own.
_SHORTEST_BUCKET = 32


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
    loss_of_series = _SeriesLoss(
        suited, setup, scores.Scoring.checked(suited, horizon, origins, loss)
    )
    steps, size = checks.whole_number("steps", steps, 0), len(data)
    if batch_size is not None:
        size = min(checks.whole_number("batch_size", batch_size, 1), size)
    generator = np.random.default_rng(None if seed is None else padding.entropy(seed))

    with Job((steps + 1) * size, "tune", settings) as job:
        start = jax.tree.map(lambda x: np.asarray(checks.real_array("hyper", x), job.dtype), hyper)
        tried, losses = [], []
        for position, evaluation in descent.descend(
            functools.partial(_evaluated, loss_of_series, data, job.uncounted()),
            optax.adam(0.2) if optimizer is None else optimizer,
            start,
            descent.samples(len(data), size, steps, generator),
        ):
            job.report(size)
            tried.append(position)
            losses.append(evaluation.losses)

    table = np.array(losses)  # (steps + 1, series)
    if not np.isfinite(table).any():
        raise InputError(
            f"No series could be fitted without its last {horizon} steps, and then scored."
        )
    means = descent.mean_losses(table)
    sound = _sound_steps(table, size)
    # The losses of different minibatches cannot be compared, so then the last step is taken.
    best = sound[means[sound].argmin()] if size == len(data) else sound[-1]
    return Tuning(tried[best], means, failed=np.isinf(table).any(0))


# It equals only itself, so each call of `tune` traces `setup` afresh, with what that now reads.
@dataclasses.dataclass(frozen=True, eq=False)
class _SeriesLoss:
    """The held-out loss of one series, as a function of the hyperparameters."""

    model: Model
    setup: Callable[[PyTree], Mapping[str, PyTree]]
    scoring: scores.Scoring

    def __call__(self, hyper: PyTree, series: Series) -> scores.Holdout:
        return scores.held_out(self.model, series, self.scoring, **_checked(self.setup(hyper)))


def _with_gradient(
    loss: _SeriesLoss, hyper: PyTree, series: Series
) -> tuple[scores.Holdout, PyTree]:
    (value, valid), gradient = jax.value_and_grad(loss, has_aux=True)(hyper, series)
    return scores.Holdout(value, valid), gradient


def _evaluated(
    loss: _SeriesLoss, data: Dataset, job: Job, hyper: PyTree, rows: np.ndarray
) -> Evaluation:
    """Return the loss of each of these rows, and the mean gradient of those that have one."""

    def arguments(rows: np.ndarray, length: int) -> tuple[PyTree, Series]:
        return padding.repeated(hyper, len(rows)), padding.series(data, rows, length, job.dtype)

    problem = Problem(loss.model)
    losses, sums = np.full(len(data), np.nan), []
    for block, ((values, valid), gradients) in applying.over_buckets(
        job,
        Work(_with_gradient, loss, may_translate=False),
        padding.buckets(data, rows, loss.model, _SHORTEST_BUCKET),
        arguments,
        functools.partial(problem.scan_memory, loss.scoring.origins * (1 + problem.size)),
    ):
        for array in (values, *jax.tree.leaves(gradients)):
            valid &= np.isfinite(array).reshape(len(valid), -1).all(1)
        losses[block.rows] = np.where(valid, values, np.inf)
        sums.append(jax.tree.map(functools.partial(np.sum, axis=0), index_tree(gradients, valid)))
    scored = max(int(np.isfinite(losses).sum()), 1)
    return Evaluation(losses, jax.tree.map(lambda *parts: np.sum(parts, axis=0) / scored, *sums))


def _sound_steps(table: np.ndarray, size: int) -> np.ndarray:
    """Return the steps at which hardly more of `size` series failed than at the soundest.

    A series that failed at every step says nothing of the hyperparameters, and is not counted.
    """
    failures = (np.isinf(table) & np.isfinite(table).any(0)).sum(1)
    return np.flatnonzero(failures <= failures.min() + _SHARE_LOST * size)


def _checked(given: object) -> Mapping[str, PyTree]:
    """Return what `setup` returned, which must set something that a fit takes."""
    keys = {"fixed", "priors", "penalty"}
    if not isinstance(given, Mapping) or not given or given.keys() - keys:
        came = list(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
        raise InputError(f"setup must return a dict with some of {sorted(keys)}; got {came}.")
    return given
