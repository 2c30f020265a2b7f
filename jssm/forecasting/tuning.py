"""Hyperparameters that a batch shares, tuned by gradient on held-out forecasts."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jssm import checks
from jssm.analysis import scores
from jssm.batch import chunks, devices, driver
from jssm.data import arrays as reading
from jssm.estimation.estimator import checked_model
from jssm.estimation.problem import Problem, Series
from jssm.models.model import Model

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

    hyper: Any
    losses: np.ndarray
    failed: np.ndarray


def tune(
    model: Model,
    y: Any,
    setup: Callable[[Any], Mapping[str, Any]],
    hyper: Any,
    *,
    horizon: int,
    origins: int = 1,
    loss: str = "log_score",
    optimizer: Any = None,
    steps: int = 30,
    batch_size: int | None = None,
    seed: int = 0,
    exog: Any = None,
    times: Any = None,
    relative_var: Any = None,
    progress: bool | None = None,
) -> Tuning:
    """Minimise the mean of `holdout_loss` over a batch, by gradients through each series' fit.

    Args:
        model, y, exog, times, relative_var, progress: as in `fit`.
        setup: a JAX function from `hyper` to a dict of any of `fixed`, `priors` and `penalty`.
        hyper: a pytree of unconstrained numbers to start from.
        horizon, origins, loss: as in `holdout_loss`.
        optimizer: an optax optimiser; `optax.adam(0.2)` if left out.
        steps: how many updates to take.
        batch_size, seed: take each step on that many series, drawn at random.
    """
    import optax  # slow to import

    unnamed = dict.fromkeys(("id_col", "time_col", "target_col", "freq"))
    panel = reading.data(checked_model(model), y, exog, times, relative_var, **unnamed)[0]
    suited = model.suited_to(
        panel.columns.times is not None, panel.columns.relative_var is not None
    )
    settings, steps = (
        scores.settings(suited, horizon, origins, loss),
        checks.whole_number("steps", steps, 0),
    )
    size = (
        len(panel)
        if batch_size is None
        else min(checks.whole_number("batch_size", batch_size, 1), len(panel))
    )
    route = driver.Route(Problem(suited), panel, np.ones(len(panel), bool))
    optimizer = optax.with_extra_args_support(optax.adam(0.2) if optimizer is None else optimizer)

    def one(hyper: Any, series: Series) -> scores.Holdout:
        return scores.held_out(suited, series, *settings, **setup(hyper))

    program = chunks.program()(
        lambda *x: devices.over_series(jax.value_and_grad(one, has_aux=True))(*x)
    )

    def evaluate(hyper: Any, rows: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return each series' loss, inf where it failed, and the mean gradient of the others."""
        losses = np.full(len(panel), np.nan)

        def work(task: tuple[np.ndarray, int, int]) -> Any:
            part, length, width = task
            shared = jax.tree.map(lambda x: np.broadcast_to(x, (len(part), *np.shape(x))), hyper)
            (found, valid), slopes = chunks.call_all(
                program, (shared, panel.series(part, length, job.dtype)), width
            )
            for x in (found, *jax.tree.leaves(slopes)):
                valid &= np.isfinite(x).reshape(len(part), -1).all(1)
            losses[part] = np.where(valid, found, np.inf)
            return jax.tree.map(lambda x: x[valid].sum(0), slopes)

        tasks = driver.tasks(route, rows, origins * (1 + route.problem.size), shortest=32)
        parts, count = list(job.map(work, tasks)), max(np.isfinite(losses).sum(), 1)
        return losses, jax.tree.map(lambda *x: np.sum(x, axis=0) / count, *parts)

    rng, tried, history = np.random.default_rng(seed), [], []
    with jax.enable_x64(True), chunks.Job((steps + 1) * size, "tune", progress, np.float64) as job:
        hyper = jax.tree.map(lambda x: np.asarray(checks.real_array("hyper", x), float), hyper)
        state = optimizer.init(hyper)
        for step in range(steps + 1):
            rows = np.sort(rng.choice(len(panel), size, replace=False))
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
        raise ValueError(
            f"No series could be fitted without its last {horizon} steps, and then scored."
        )
    means, lost = _mean_losses(table), (np.isinf(table) & np.isfinite(table).any(0)).sum(1)
    fair = np.flatnonzero(lost <= lost.min() + _SHARE_LOST * size)
    best = fair[means[fair].argmin() if size == len(panel) else -1]
    return Tuning(tried[best], means, np.isinf(table).any(0))


def _mean_losses(table: np.ndarray) -> np.ndarray:
    """Return the mean of each row of `(settings, series)`, where inf is a failure and NaN unused.

    A failure counts as that series' worst loss, so that it can never lower a mean.
    """
    worst = np.fmax.reduce(np.where(np.isinf(table), np.nan, table))
    table = np.where(np.isinf(table), worst, table)
    count = (~np.isnan(table)).sum(1)
    return np.where(count > 0, np.nansum(table, 1) / np.maximum(count, 1), np.inf)


def _differentiable(
    evaluate: Callable[[Any], tuple[np.ndarray, Any]], current: np.ndarray
) -> Callable[[Any], Any]:
    """Return the mean loss over the series that are scored now, as a line search wants it."""

    def value_and_gradient(hyper: Any) -> tuple[Any, Any]:
        with jax.disable_jit(False):
            losses, gradient = evaluate(hyper)
        losses = np.where(np.isinf(current), np.nan, losses)
        return jnp.asarray(_mean_losses(np.array([current, losses]))[1]), gradient

    @jax.custom_jvp
    def loss(hyper: Any) -> Any:
        return value_and_gradient(hyper)[0]

    @loss.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        value, gradient = value_and_gradient(*primals)
        return value, sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, *tangents)))

    return loss
