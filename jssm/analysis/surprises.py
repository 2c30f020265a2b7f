"""What one fitted series says of an outlier or a break at each step (de Jong and Penzer 1998).

Each is the effect of a known regressor x: a pulse, a step or a ramp. The log-likelihood is
quadratic in its size, with gradient g = x' V^-1 (y - mean) and curvature v = x' V^-1 x at zero. So
the size is estimated as g / v, with the t statistic g / sqrt(v). One smoother gives g and v for
all steps, as the scores of a noise that enters where the regressor begins. They exist even where
the model gives that noise no variance.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.analysis.decomposition import Moments, state_indices
from jssm.analysis.prediction import centred, deviation
from jssm.estimation.series import Series
from jssm.kalman import engine
from jssm.kalman.engine import NoiseScore, Observed
from jssm.kalman.linalg import diagonal, negligible
from jssm.kalman.sparsity import Sparsity
from jssm.kalman.start import start
from jssm.kalman.timeline import Start
from jssm.models.components.block import block_diagonal
from jssm.models.families.family import Family
from jssm.models.model import Model, Params


class Score(NamedTuple):
    """The gradient g and its variance v, which is NaN where the data say nothing of the effect."""

    gradient: Array
    variance: Array


class Effects(NamedTuple):
    """Some outliers and breaks. Entry i of each array describes the i-th of them."""

    step: Array | np.ndarray  # counted from 0
    kind: Array | np.ndarray  # an index into `kinds`
    output: Array | np.ndarray
    size: Array | np.ndarray

    def laid_out(self, kind: int, steps: int, outputs: int) -> Array:
        """Return the sizes of those of one kind as `(time, outputs)`, with zeros elsewhere."""
        at_step = jnp.where(jnp.arange(steps)[:, None] == self.step, self.size, 0)
        in_output = (self.output[:, None] == jnp.arange(outputs)) & (self.kind == kind)[:, None]
        return at_step @ in_output.astype(at_step.dtype)


def _jumping_states(model: Model) -> dict[str, np.ndarray]:
    """Return the states in which a jump is a break, one for each output, by the break's name."""
    return {
        f"{part.name}.{label}": state_indices(model, part.name, state)
        for part in model.components
        for state, label in enumerate(part.break_names)
    }


def _output_shifts(model: Model) -> tuple[str, ...]:
    """Return the kinds of break that are sought in the outputs themselves.

    There are none if some state is a level. Other models, such as ARIMA, have no state to jump.
    """
    if any(part.break_names and part.has_level for part in model.components):
        return ()
    if any(part.follows_a_slope for part in model.components):
        return ("level", "slope")
    return ("level",)


def kinds(model: Model) -> tuple[str, ...]:
    """Return "outlier", and then the name of each kind of break."""
    return "outlier", *_jumping_states(model), *_output_shifts(model)


def scores(model: Model, params: Params, series: Series, *removed: Array) -> dict[str, Score]:
    """Return the score of each kind of effect as `(time, outputs)`.

    `removed` holds the fields of the `Effects` that are first taken out of the data.
    """
    form, offset = centred(model, params, series)
    data, family = form.data, model.family
    if family is not None and family.damps_outliers:
        # The Gaussian form damps every large error, even those of a lasting shift, so the data
        # themselves take the place of its values.
        data = data._replace(y=series.y.reshape(data.y.shape) - offset)
    data = _without_effects(model, data, Effects(*removed))
    of_outputs, of_states = engine.noise_scores(data)
    if family is not None and family.damps_outliers and form.mode is not None:
        # An outlier that the family explains must not pass for a break.
        data = data._replace(y=_without_spikes(family, data.y, form.mode.signal))
        _, of_states = engine.noise_scores(data)

    found = {"outlier": _each_alone(of_outputs)}
    if jumps := tuple(_jumping_states(model)):
        found |= _break_scores(jumps, of_states)
    if shifts := _output_shifts(model):
        widened = _with_shifts(data, len(shifts), diffuse_level=not model.traits.absorbs_level)
        _, of_shifts = engine.noise_scores(widened)
        found |= _break_scores(shifts, of_shifts)
    return found


def _without_effects(model: Model, data: Observed, removed: Effects) -> Observed:
    """Take effects out of the data.

    The result's `selection` picks the states that can jump, so that its noise scores are theirs.
    """
    initial, matrices, y = data
    first, jumps, shifts = start(initial, matrices), _jumping_states(model), _output_shifts(model)
    sizes = {kind: removed.laid_out(i, *y.shape) for i, kind in enumerate(kinds(model))}
    y -= sizes["outlier"]
    if "level" in shifts:
        y -= sizes["level"].cumsum(0)
    if "slope" in shifts:
        slope = sizes["slope"].cumsum(0)
        y -= slope.cumsum(0) - slope  # A ramp is still zero at the step where it begins.
    if jumps:
        selection = jnp.eye(len(first.cov), dtype=y.dtype)[:, np.hstack(list(jumps.values()))]
        # The noise of one step moves the state of the next.
        moves = jnp.roll(jnp.hstack([sizes[kind] for kind in jumps]), -1, axis=0)
        intercept = matrices.state_intercept + moves @ selection.T
        matrices = matrices._replace(selection=selection, state_intercept=intercept)
    return Observed(first, matrices, y)


def _without_spikes(family: Family, y: Array, signal: Array) -> Array:
    """Pull in each value that stands out both from its neighbours and from the signal.

    The first alone would flatten a season's peak, and the second alone a shift.
    """

    def spikes(values: Array) -> Array:
        return values - family.on_signal_scale({}, values)

    in_data, in_errors = spikes(y), spikes(y - signal)
    return y - jnp.where(jnp.abs(in_data) < jnp.abs(in_errors), in_data, in_errors)


def _each_alone(score: NoiseScore) -> Score:
    """Return the score of each noise by itself, leaving out their covariances."""
    variance = diagonal(score.variance)
    # If the diffuse states can imitate an effect, they leave it no variance but rounding error.
    identified = variance > 100 * negligible(variance) * diagonal(score.given_b)
    return Score(score.gradient, jnp.where(identified, variance, jnp.nan))


def _break_scores(names: tuple[str, ...], score: NoiseScore) -> dict[str, Score]:
    """Split the scores of state noises by kind, and date each by the first step that it moves."""

    def by_kind(array: Array) -> list[Array]:
        one_step_later = jnp.roll(array, 1, axis=0).at[0].set(jnp.nan)
        return jnp.split(one_step_later, len(names), axis=1)

    gradient, variance = _each_alone(score)
    return dict(zip(names, map(Score, by_kind(gradient), by_kind(variance)), strict=True))


def _with_shifts(data: Observed, order: int, diffuse_level: bool) -> Observed:
    """Add a level to each output, with a slope if `order` is 2. The noises enter only these.

    They have no variance, and so stay at zero. A model with no diffuse level of its own needs a
    `diffuse_level`: its estimated mean would otherwise count as known, and hide part of a shift.
    """
    first, matrices, y = start(data.initial, data.matrices), data.matrices, data.y
    states, outputs, dtype = len(first.cov), y.shape[1], y.dtype
    added = order * outputs

    def wider(array: Array, axes: int) -> Array:
        """Append zeros for the new states to so many of the last axes."""
        return jnp.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, added)] * axes)

    trend = np.eye(added, dtype=dtype) + np.eye(added, k=outputs, dtype=dtype)
    levels = np.eye(outputs, states + added, k=states, dtype=dtype)
    matrices = matrices._replace(
        transition=block_diagonal([matrices.transition, trend]),
        design=wider(matrices.design, 1) + levels,
        selection=jnp.eye(states + added, added, k=-states, dtype=dtype),
        state_cov=jnp.zeros((added, added), dtype),
        state_intercept=wider(matrices.state_intercept, 1),
        noise_cov=wider(matrices.noise_cov, 2),
        sparsity=Sparsity(),
    )
    diffuse = outputs if diffuse_level else 0
    first = Start(
        mean=jnp.vstack([wider(first.mean, 1), levels[:diffuse]]),
        cov=wider(first.cov, 2),
        added_variance=jnp.pad(first.added_variance, (0, diffuse)),
        state_weights=jnp.pad(first.state_weights, (0, added), constant_values=1),
    )
    return Observed(first, matrices, y)


def left_out(model: Model, params: Params, series: Series) -> Moments:
    """Return the signal under a family at each observed value, given all the other values."""
    form, offset = centred(model, params, series)
    data = form.data
    of_outputs, _ = engine.noise_scores(data)
    # Given the other values, each one has the mean y - g / v and the variance 1 / v.
    gradient, variance = _each_alone(of_outputs)
    family_noise = diagonal(data.matrices.obs_cov - model.build(params, series.inputs).obs_cov)
    return data.y + offset - gradient / variance, deviation(1 / variance - family_noise)
