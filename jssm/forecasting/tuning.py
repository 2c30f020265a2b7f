"""Hyperparameters that a batch shares, tuned by gradient on held-out forecasts."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jssm import checks, fitting
from jssm.analysis import scores
from jssm.batch import chunks, devices, padding
from jssm.batch.chunks import Task
from jssm.batch.job import Job, Settings
from jssm.batch.programs import program
from jssm.batch.searches import driver
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles
from jssm.errors import InputError
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.models.model import Model
from jssm.typing import ArrayLike, PyTree, Regressors, Table

if TYPE_CHECKING:
    import optax

# A setting may fail on this share of a batch more than the soundest one does, and still be chosen.
_SHARE_LOST = 0.01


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
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 30,
    batch_size: int | None = None,
    seed: int = 0,
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    target_col: str | Sequence[str] | None = None,
    freq: object = None,
    progress: bool | None = None,
) -> Tuning:
    """Minimise the mean of `holdout_loss` over a batch, by gradients through each series' fit.

    Args:
        model, y, exog, times, relative_var, progress: as in `fit`.
        id_col, time_col, target_col, freq: a table's columns and frequency, as in `fit`.
        setup: a JAX function from `hyper` to a dict of any of `fixed`, `priors` and `penalty`.
        hyper: a pytree of unconstrained numbers to start from.
        horizon, origins, loss: as in `holdout_loss`.
        optimizer: an optax optimiser; `optax.adam(0.2)` if left out.
        steps: how many updates to take.
        batch_size, seed: take each step on that many series, drawn at random.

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

    extras, roles = Extras(exog, times, relative_var), Roles(id_col, time_col, target_col, freq)
    data, _, suited = fitting.read_for(model, y, extras, roles)
    settings, steps = (
        scores.settings(suited, horizon, origins, loss),
        checks.whole_number("steps", steps, 0),
    )
    size = (
        len(data)
        if batch_size is None
        else min(checks.whole_number("batch_size", batch_size, 1), len(data))
    )
    problem = Problem(suited)
    optimizer = optax.with_extra_args_support(optax.adam(0.2) if optimizer is None else optimizer)

    def one(hyper: PyTree, series: Series) -> scores.Holdout:
        return scores.held_out(suited, series, *settings, **_checked(setup(hyper)))

    gradients = program(static=0)(
        lambda *x: devices.over_series(jax.value_and_grad(one, has_aux=True))(*x)
    )

    def evaluate(hyper: PyTree, rows: np.ndarray) -> tuple[np.ndarray, PyTree]:
        """Return each series' loss, inf where it failed, and the mean gradient of the others."""
        losses = np.full(len(data), np.nan)

        def work(task: Task) -> PyTree:
            part, length, width = task
            shared = jax.tree.map(lambda x: np.broadcast_to(x, (len(part), *np.shape(x))), hyper)
            (values, valid), slopes = chunks.call_all(
                gradients, (shared, padding.series(data, part, length, job.dtype)), width, width
            )
            for x in (values, *jax.tree.leaves(slopes)):
                valid &= np.isfinite(x).reshape(len(part), -1).all(1)
            losses[part] = np.where(valid, values, np.inf)
            return jax.tree.map(lambda x: x[valid].sum(0), slopes)

        numbers = functools.partial(driver.gradient_memory, problem, origins * (1 + problem.size))
        tasks = chunks.tasks(padding.buckets(data, rows, problem.model, 32), numbers)
        parts, count = list(job.map(work, tasks)), max(np.isfinite(losses).sum(), 1)
        return losses, jax.tree.map(lambda *x: np.sum(x, axis=0) / count, *parts)

    rng, tried, history = np.random.default_rng(seed), [], []
    with Job((steps + 1) * size, "tune", Settings(progress=progress)) as job:
        hyper = jax.tree.map(lambda x: np.asarray(checks.real_array("hyper", x), float), hyper)
        state = optimizer.init(hyper)
        for step in range(steps + 1):
            rows = np.sort(rng.choice(len(data), size, replace=False))
            losses, gradient = evaluate(hyper, rows)
            job.report(size)
            tried.append(hyper)
            history.append(losses)
            if step == steps:
                break
            loss_at = _differentiable(functools.partial(evaluate, rows=rows), losses)
            with jax.disable_jit():  # A line search then calls `loss_at` with plain numbers.
                updates, state = optimizer.update(
                    gradient,
                    state,
                    hyper,
                    value=_mean_losses(losses[None])[0],
                    grad=gradient,
                    value_fn=loss_at,
                )
            hyper = jax.device_get(optax.apply_updates(hyper, updates))

    table = np.array(history)
    if not np.isfinite(table).any():
        raise InputError(
            f"No series could be fitted without its last {horizon} steps, and then scored."
        )
    means, lost = _mean_losses(table), (np.isinf(table) & np.isfinite(table).any(0)).sum(1)
    fair = np.flatnonzero(lost <= lost.min() + _SHARE_LOST * size)
    best = fair[means[fair].argmin() if size == len(data) else -1]
    return Tuning(tried[best], means, np.isinf(table).any(0))


def _checked(given: object) -> Mapping[str, PyTree]:
    """Return what `setup` returned, which must set something that a fit takes."""
    keys = {"fixed", "priors", "penalty"}
    if not isinstance(given, Mapping) or not given or given.keys() - keys:
        came = list(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
        raise InputError(f"setup must return a dict with some of {sorted(keys)}; got {came}.")
    return given


def _mean_losses(table: np.ndarray) -> np.ndarray:
    """Return the mean of each row of `(settings, series)`, where inf is a failure and NaN unused.

    A failure counts as that series' worst loss, so that it can never lower a mean.
    """
    worst = np.fmax.reduce(np.where(np.isinf(table), np.nan, table))
    table = np.where(np.isinf(table), worst, table)
    count = (~np.isnan(table)).sum(1)
    return np.where(count > 0, np.nansum(table, 1) / np.maximum(count, 1), np.inf)


def _differentiable(
    evaluate: Callable[[PyTree], tuple[np.ndarray, PyTree]], current: np.ndarray
) -> Callable[[PyTree], PyTree]:
    """Return the mean loss over the series that are scored now, as a line search wants it."""

    def value_and_gradient(hyper: PyTree) -> tuple[PyTree, PyTree]:
        with jax.disable_jit(False):
            losses, gradient = evaluate(hyper)
        losses = np.where(np.isinf(current), np.nan, losses)
        return jnp.asarray(_mean_losses(np.array([current, losses]))[1]), gradient

    @jax.custom_jvp
    def loss(hyper: PyTree) -> PyTree:
        return value_and_gradient(hyper)[0]

    @loss.defjvp
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        value, gradient = value_and_gradient(*primals)
        return value, sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, *tangents)))

    return loss
