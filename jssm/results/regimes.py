"""What the fit of a switching model says of its regimes, and its mixtures over them."""

from __future__ import annotations

import numpy as np

from jssm import checks
from jssm.analysis import decomposition, regime_decomposition, regime_prediction
from jssm.analysis.regime_prediction import Members
from jssm.batch.padding import Values
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.mixture import Mixture
from jssm.distributions.transformed import BoxCox
from jssm.errors import InputError
from jssm.models.switching import effects
from jssm.models.switching.model import TRANSITION, Switching
from jssm.results.fitted import Fitted
from jssm.typing import PyTree


def _require_regimes(fit: Fitted) -> None:
    if not fit.model.traits.has_regimes:
        raise InputError(f"{fit.model!r} has no regimes. Put it inside jssm.Switching.")


def probabilities(fit: Fitted, filtered: bool) -> np.ndarray:
    """Return each regime's probability, as `(series, time, regimes)`."""
    _require_regimes(fit)
    return fit.mapper.over_past(regime_decomposition.probabilities, static=(bool(filtered),))


def transitions(fit: Fitted) -> np.ndarray:
    """Return the transition matrices, as `(series, regimes, regimes)`."""
    _require_regimes(fit)
    given = np.where(fit.estimate.failed[:, None, None], np.nan, fit.estimate.params[TRANSITION])
    return given / given.sum(axis=2, keepdims=True)


def durations(fit: Fitted) -> np.ndarray:
    """Return how many steps each regime lasts on average, as `(series, regimes)`."""
    chances = transitions(fit)
    with np.errstate(divide="ignore"):
        return 1 / chances.sum(axis=2, where=~np.eye(chances.shape[1], dtype=bool))


def forecast(fit: Fitted, steps: int) -> np.ndarray:
    """Return each regime's probability at the steps after the data: `(series, steps, regimes)`."""
    chances, lengths = transitions(fit), fit.history.lengths
    ahead = [probabilities(fit, filtered=True)[np.arange(len(lengths)), lengths - 1]]
    for _ in range(checks.horizon(steps)):
        ahead.append(np.einsum("si,sij->sj", ahead[-1], chances))
    return np.stack(ahead[1:], axis=1)


def as_mixture(fit: Fitted, members: PyTree, transform: BoxCox | None) -> Mixture:
    """Return `Members` with a first axis of series as a user's result, in the data's units."""
    own = fit.drop_series_axis(fit.drop_output_axis(members))
    axis = 1 if fit.history.single else 2
    weights, means, stds = Members._make(np.moveaxis(x, axis, 0) for x in own)
    return Mixture.of_normals(Gaussian(means, stds), weights, transform)  # type: ignore[arg-type]


def without(members: PyTree, is_unknown: np.ndarray) -> PyTree:
    """Return `Members` that are NaN at some steps, which a mask `(series, time)` marks."""
    return Members._make(np.where(is_unknown[..., None, None], np.nan, x) for x in members)


def _stuck_regressors(fit: Fitted) -> Values:
    """Return `Switching.stuck_regressors` of the coefficients that each series estimated alone."""
    problem = fit.problem
    if not isinstance(problem.model, Switching) or problem.pooled:
        return {}
    names = set(effects.parameter_names(problem.model.of_regime).values()) & set(problem.free)
    if not names or fit.options.penalty or fit.lost_penalty:
        return {}
    as_fitted = fit.mapper._replace(history=History.of(fit.history.pieces[0]))
    found = as_fitted.over_past(regime_prediction.stuck_regressors, timed=False)
    return {name: found[name] for name in names}


def rests_on_unknown_effect(fit: Fitted, future: Dataset) -> np.ndarray:
    """Tell at which steps ahead a regressor moves for the first time, as `(series, steps)`."""
    moves = np.zeros((len(future), future.lengths[0]), bool)
    if stuck := _stuck_regressors(fit):
        assert isinstance(fit.problem.model, Switching)
        for name, full in effects.parameter_names(fit.problem.model.of_regime).items():
            if full in stuck and name in future.columns.exog:
                values = future.columns.exog[name].reshape(moves.shape)
                earlier = stuck[full][:, None]
                rounding = 100 * np.finfo(earlier.dtype).eps * np.abs(earlier)
                moves |= np.abs(values - earlier) > rounding
    return moves


def coefficients(fit: Fitted, errors: Values) -> dict[str, Gaussian]:
    """Return the effects of regressors. One that switches has a last axis of regimes."""
    assert isinstance(fit.problem.model, Switching)
    model, params, found = fit.problem.model.of_regime, fit.estimate.params, {}
    stuck = _stuck_regressors(fit)
    for name, full in effects.parameter_names(model).items():
        mean = params[full].copy()
        std = errors.get(full, np.zeros_like(mean)).copy()  # One that was fixed has no error.
        if full in stuck:
            is_unknown = ~np.isnan(stuck[full])
            mean[is_unknown], std[is_unknown] = np.nan, np.inf
        found[name] = Gaussian(*fit.drop_series_axis((mean, std)))
    as_states = [part for part in model.components if part.coefficient_names]
    if as_states:
        mean, std = fit.mapper.over_past(regime_decomposition.states)
        mean = np.where(np.isinf(std), np.nan, mean)
    for part in as_states:
        steps = slice(None) if part.coefficients_move else fit.history.lengths - 1
        for state, name in enumerate(part.coefficient_names):
            at = np.arange(len(mean)), steps
            indices = decomposition.state_indices(model, part.name, state)
            found[name] = fit.as_gaussian((mean[at][..., indices], std[at][..., indices]))
    return found


def columns(probabilities: np.ndarray) -> dict[str, np.ndarray]:
    """Return the likeliest regime, which is -1 if the fit failed, and each one's probability."""
    likeliest = np.where(np.isnan(probabilities[..., 0]), -1, probabilities.argmax(axis=-1))
    by_regime = np.moveaxis(probabilities, -1, 0)
    return {"regime": likeliest} | {f"regime_{i}": values for i, values in enumerate(by_regime)}
