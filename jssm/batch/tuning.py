"""Hyperparameters that a batch shares, tuned by gradient on held-out forecasts."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jssm.analysis import scores
from jssm.batch import chunks, devices, driver, reading
from jssm.estimation.estimator import checked_model
from jssm.estimation.problem import Problem, Series
from jssm.kalman import checks
from jssm.kalman.timeline import pick
from jssm.models.model import Model


class Tuning(NamedTuple):
    """The output of `tune`.

    Attributes:
        hyper: the hyperparameters with the lowest loss; with minibatches, the last ones.
        losses: the mean loss at the start and after each step.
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
    suited = model._suited(panel.columns.times is not None, panel.columns.relative_var is not None)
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
    optimizer = optax.adam(0.2) if optimizer is None else optimizer

    def one(hyper: Any, series: Series) -> scores.Holdout:
        return scores.held_out(suited, series, *settings, **setup(hyper))

    program = chunks.program()(
        lambda *x: devices.over_series(jax.value_and_grad(one, has_aux=True))(*x)
    )

    def evaluate(hyper: Any, rows: np.ndarray) -> tuple[float, Any]:
        def work(task: tuple[np.ndarray, int, int]) -> Any:
            part, length, width = task
            shared = jax.tree.map(lambda x: np.broadcast_to(x, (len(part), *np.shape(x))), hyper)
            found = chunks.call_all(program, (shared, panel.series(part, length, job.dtype)), width)
            failed[part] |= ~found[0][1]
            job.report(len(part))
            return jax.tree.map(lambda x: x.sum(0), pick(found, found[0][1]))

        tasks = driver.tasks(route, rows, origins * (1 + route.problem.size), shortest=32)
        (total, count), gradient = jax.tree.map(lambda *x: np.sum(x, axis=0), *job.map(work, tasks))
        if count == 0:
            raise ValueError(
                f"No series could be fitted without its last {horizon} steps, and then scored."
            )
        return total / count, jax.tree.map(lambda x: x / count, gradient)

    rng, failed, history = np.random.default_rng(seed), np.zeros(len(panel), bool), []
    with jax.enable_x64(True), chunks.Job((steps + 1) * size, "tune", progress, np.float64) as job:
        hyper = jax.tree.map(lambda x: np.asarray(checks.real_array("hyper", x), float), hyper)
        state = optimizer.init(hyper)
        for _ in range(steps + 1):
            value, gradient = evaluate(hyper, np.sort(rng.choice(len(panel), size, replace=False)))
            history.append((value, hyper))
            updates, state = optimizer.update(gradient, state, hyper)
            hyper = jax.device_get(optax.apply_updates(hyper, updates))
    losses = np.array([value for value, _ in history])
    return Tuning(history[losses.argmin() if size == len(panel) else -1][1], losses, failed)
