"""Losses of forecasts, and a model's loss on the end of a series that it has not seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

from jssm import checks
from jssm.analysis import regime_prediction
from jssm.analysis.regime_prediction import Members
from jssm.errors import InputError
from jssm.estimation.arguments import one_series
from jssm.estimation.estimator import Estimator
from jssm.estimation.implicit import optimum
from jssm.estimation.methods.mle import maximum_likelihood
from jssm.estimation.penalties import with_objective
from jssm.estimation.preparation import typical_step
from jssm.estimation.priors import Prior
from jssm.estimation.series import Series
from jssm.estimation.status import RUNNING
from jssm.kalman import engine
from jssm.kalman.linalg import diagonal
from jssm.kalman.switching import kim
from jssm.kalman.timeline import kernel, where_tree
from jssm.models import normal_signal
from jssm.models.families.family import Family
from jssm.models.model import Model, Params
from jssm.models.pure_methods import form_to_forecast
from jssm.models.switching.model import Switching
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
        if model.family is not None and loss == "crps":
            raise InputError(
                f"loss='crps' has a formula only for Gaussian forecasts, and the model has "
                f"{model.family!r}. Use 'log_score' or 'squared_error'. jssm.backtest reports the "
                "CRPS of any model, without a gradient."
            )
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
        loss: "log_score", "crps" or "squared_error". A model with a family takes the first or the
            last. Its log score integrates the family's density over the forecast of the signal.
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
    model.check_support(series.y, series.inputs)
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
    valid = (counts.sum() > 0) & ~failed.any() & jnp.isfinite(totals.sum())
    return Holdout(jnp.where(valid, totals.sum() / jnp.maximum(counts.sum(), 1), 0), valid)


def before(series: Series, origin: Array) -> Series:
    """Return the series with only its first `origin` values. Its inputs stay whole."""
    y = series.y.reshape(len(series.y), -1)
    past = jnp.where(jnp.arange(len(y))[:, None] < origin, y, jnp.nan)
    return series._replace(y=past.reshape(series.y.shape), length=jnp.maximum(origin, 0))


def forecast_losses(
    model: Model, params: Params, series: Series, origin: Array, unit: Array, scoring: Scoring
) -> Losses:
    """Score the forecast from the first `origin` values.

    `unit` is each output's typical step on the scale of the states.
    """
    y, past = series.y.reshape(len(series.y), -1), before(series, origin).y
    known = jnp.where(jnp.isfinite(past), past, jnp.nan)
    time = jnp.arange(len(y))[:, None]
    is_held_out = (time >= origin) & (time < origin + scoring.horizon) & jnp.isfinite(y)
    if isinstance(model, Switching):
        _, records = kim.run(model.systems(params, series.inputs), known.reshape(y.shape))
        members = regime_prediction.predictions(model, records)
        return _mixture_losses(y, members, is_held_out, unit, scoring.loss)

    gaussian = form_to_forecast(model, params, known, series.inputs)
    mean, cov, unbounded = engine.predict_outputs(gaussian)
    variance, scored = diagonal(cov), is_held_out & ~unbounded
    if model.family is None:
        return _normal_losses(_HeldOut(y, mean, variance, scored), unit, scoring.loss)

    if not model.family.is_additive:  # Its values are on another scale than its states.
        unit = jax.lax.stop_gradient(typical_step(known))

    def span(array: Array) -> Array:
        """Return only the steps that may be scored, since each costs an integral."""
        return jax.lax.dynamic_slice_in_dim(array, origin.clip(0), min(scoring.horizon, len(y)))

    held_out, exog = jax.tree.map(span, (_HeldOut(y, mean, variance, scored), series.inputs.exog))
    family_params = normal_signal.params_of(model.family, params, exog)
    return _family_losses(model.family, family_params, held_out, unit, scoring.loss)


class _HeldOut(NamedTuple):
    """Values, the normal forecast of them or of their signal, and which of them to score."""

    y: Array
    mean: Array
    variance: Array
    scored: Array


def _normal_losses(held_out: _HeldOut, unit: Array, loss: str) -> Losses:
    y, mean, variance, scored = held_out
    scored &= variance > 0
    error, std = jnp.where(scored, y - mean, 0), jnp.sqrt(jnp.where(scored, variance, 1))
    losses = LOSSES[loss](error / unit, std / unit)
    return Losses(jnp.where(scored, losses, 0).sum(), scored.sum())


def _mixture_losses(y: Array, members: Members, scored: Array, unit: Array, loss: str) -> Losses:
    weights, means, stds = members
    scored &= ((stds > 0) & (stds < jnp.inf)).all(1)
    errors = jnp.where(scored[:, None], y[:, None] - means, 0) / unit
    stds = jnp.where(scored[:, None], stds, 1) / unit
    if loss == "log_score":
        losses = -logsumexp(norm.logpdf(errors, scale=stds), axis=1, b=weights)
    elif loss == "squared_error":
        losses = (weights * errors).sum(1) ** 2
    else:  # The CRPS is E|X - y| - E|X - X'| / 2, for independent draws X and X'.
        apart = _mean_size(
            errors[:, None] - errors[:, :, None], jnp.hypot(stds[:, None], stds[:, :, None])
        )
        from_others = (weights[:, None] * apart).sum(2)
        losses = (weights * (_mean_size(errors, stds) - from_others / 2)).sum(1)
    return Losses(jnp.where(scored, losses, 0).sum(), scored.sum())


def _mean_size(mean: Array, std: Array) -> Array:
    """Return E|X| for a normal X."""
    return crps(mean, std) + std / math.sqrt(math.pi)


def _family_losses(
    family: Family, params: Params, held_out: _HeldOut, unit: Array, loss: str
) -> Losses:
    """Return a total of NaN if the family cannot take one of the values."""
    y, mean, variance, scored = held_out
    is_impossible = scored & family.outside(params, y)
    scored &= ~is_impossible & ~jnp.isnan(family.guess(params, y))  # With no trials, it is NaN.
    # The other values get harmless stand-ins, or their NaN would reach the gradient.
    y, mean, variance = (jnp.where(scored, x, 1) for x in (y, mean, variance))
    if loss == "squared_error":
        expected, _ = family.mean_and_variance(params, mean, variance)
        losses = ((y - expected) / unit) ** 2
    else:
        losses = -normal_signal.log_density(family, params, y, mean, variance)
        if not family.is_discrete:  # A density has units, and a probability has none.
            losses -= jnp.log(unit)
    total = jnp.where(scored, losses, 0).sum()
    return Losses(jnp.where(is_impossible.any(), jnp.nan, total), scored.sum())
