"""Losses of normal forecasts, and a model's loss on the end of a series that it has not seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jssm import checks
from jssm.errors import InputError
from jssm.estimation.arguments import one_series
from jssm.estimation.estimator import Estimator
from jssm.estimation.implicit import optimum
from jssm.estimation.methods.mle import maximum_likelihood
from jssm.estimation.penalties import with_objective
from jssm.estimation.priors import Prior
from jssm.estimation.series import Series
from jssm.estimation.status import RUNNING
from jssm.kalman import engine
from jssm.kalman.linalg import diagonal
from jssm.kalman.timeline import kernel, where_tree
from jssm.models.model import Model, Params
from jssm.typing import ArrayLike, Regressors


def crps(error: Array, std: Array) -> Array:
    """Return the continuous ranked probability score."""
    z = error / std
    return std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / math.sqrt(math.pi))


LOSSES: dict[str, Callable[[Array, Array], Array]] = {
    "log_score": lambda error, std: -norm.logpdf(error, scale=std),
    "crps": crps,
    "squared_error": lambda error, _: error**2,
}


class Scoring(NamedTuple):
    """What is held out, and how it is scored, as in `holdout_loss`."""

    horizon: int
    origins: int
    loss: str

    @classmethod
    def checked(cls, model: Model, horizon: int, origins: int, loss: str) -> Scoring:
        """Return these arguments, checked."""
        if model.family is not None:
            raise InputError(f"These losses are for Gaussian forecasts, not for {model.family!r}.")
        return cls(
            checks.horizon(horizon),
            checks.whole_number("origins", origins, 1),
            checks.choice("loss", loss, LOSSES),
        )

    def within(self, steps: int) -> Scoring:
        """Return the same without the origins that lie before the start of so many steps."""
        return self._replace(origins=min(self.origins, max(math.ceil(steps / self.horizon), 1)))


class Losses(NamedTuple):
    """The sum of the losses of one forecast, and how many values were scored."""

    total: Array
    scored: Array


class Holdout(NamedTuple):
    """A mean loss, and whether there is one. If a fit failed, `loss` and its gradient are zero."""

    loss: Array
    valid: Array


def holdout_loss(
    model: Model,
    y: ArrayLike,
    horizon: int,
    *,
    origins: int = 1,
    loss: str = "log_score",
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    priors: Mapping[str, Prior] | None = None,
    penalty: Callable[[Params], Array] | None = None,
) -> Holdout:
    """Fit one series short of its last `horizon` steps, and score the forecast of those.

    The loss is in units of the series' typical step, and has gradients through the fit.

    Args:
        y: `(time,)`, or `(time, outputs)`.
        horizon: how many steps to hold out from each origin.
        origins: how many spans of `horizon` steps, going back from the end, to refit and score.
        loss: "log_score", "crps" or "squared_error".
        model, exog, times, relative_var, fixed, priors, penalty: as in `mle`.

    Returns:
        Two scalars: the mean `loss`, and whether it is `valid`. If a fit failed it is not, and the
        loss and its gradient are zero.

    Example:
        >>> y = [0.0, 1.0, 0.0, 1.0, 0.0, 1.0, 3.0]
        >>> score = jssm.holdout_loss(jssm.Level(), y, 1, loss="squared_error")
        >>> bool(score.valid), round(float(score.loss), 2)  # a miss of about two typical steps
        (True, 4.17)
    """
    model, series = one_series(model, y, exog, times, relative_var)
    scoring = Scoring.checked(model, horizon, origins, loss)
    estimator = maximum_likelihood(model, None, None)
    estimator, series = with_objective(estimator, series, fixed, priors, penalty)
    return _held_out(estimator, series, scoring.within(len(series.y)))


@kernel("estimator", "scoring")
def _held_out(estimator: Estimator, series: Series, scoring: Scoring) -> Holdout:
    problem = estimator.problem

    def from_origin(origin: Array) -> tuple[Losses, Array]:
        """Return the losses, and whether the fit failed."""
        past = before(series, origin)
        estimate, data = optimum(estimator, past), problem.prepare(past)
        # A failed fit is scored at harmless values, then left out: NaN would reach the gradient.
        harmless = jax.lax.stop_gradient(problem.params(problem.starts(past, data)[0], data))
        params = where_tree(estimate.converged, estimate.params, harmless)
        scored = series.with_values(lambda y: jnp.where(estimate.converged, y, jnp.nan))
        losses = forecast_losses(problem.model, params, scored, origin, data.units.scale, scoring)
        # Whether a series can be fitted at all does not depend on what is being tuned.
        return losses, (data.status == RUNNING) & ~estimate.converged

    steps_back = scoring.horizon * jnp.arange(1, scoring.origins + 1, dtype=jnp.int32)
    (totals, counts), failed = jax.vmap(from_origin)(series.length - steps_back)
    valid = (counts.sum() > 0) & ~failed.any()
    return Holdout(jnp.where(valid, totals.sum() / jnp.maximum(counts.sum(), 1), 0), valid)


def before(series: Series, origin: Array) -> Series:
    """Return the series with only its first `origin` values. Its inputs stay whole."""
    y = series.y.reshape(len(series.y), -1)
    past = jnp.where(jnp.arange(len(y))[:, None] < origin, y, jnp.nan)
    return series._replace(y=past.reshape(series.y.shape), length=jnp.maximum(origin, 0))


def forecast_losses(
    model: Model, params: Params, series: Series, origin: Array, unit: Array, scoring: Scoring
) -> Losses:
    """Score the forecast from the first `origin` values, with each output in its own `unit`."""
    y, past = series.y.reshape(len(series.y), -1), before(series, origin).y
    known = jnp.where(jnp.isfinite(past), past, jnp.nan)
    gaussian = model.gaussian_form(params, known, series.inputs)
    mean, cov, unbounded = engine.predict_outputs(gaussian.data)

    time, variance = jnp.arange(len(y))[:, None], diagonal(cov)
    is_held_out = (time >= origin) & (time < origin + scoring.horizon) & jnp.isfinite(y)
    scored = is_held_out & ~unbounded & (variance > 0)
    error, std = jnp.where(scored, y - mean, 0), jnp.sqrt(jnp.where(scored, variance, 1))
    losses = LOSSES[scoring.loss](error / unit, std / unit)
    return Losses(jnp.where(scored, losses, 0).sum(), scored.sum())
