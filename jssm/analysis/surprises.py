"""What one fitted series says of an outlier or a break at each step (de Jong and Penzer 1998).

Each is the effect of a known regressor x: a pulse, a step or a ramp. The log-likelihood is
quadratic in its size, with gradient g = x' V^-1 (y - mean) and curvature v = x' V^-1 x at zero. So
the size is estimated as g / v, with the t statistic g / sqrt(v). One smoother gives g and v for
all steps, as the scores of a noise that enters where the regressor begins. They exist even where
the model gives that noise no variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.analysis.decomposition import Moments, state_indices
from jssm.analysis.prediction import centred, deviation
from jssm.estimation.series import Series
from jssm.kalman import engine
from jssm.kalman.engine import NoiseScore, Observed
from jssm.kalman.linalg import diagonal, negligible
from jssm.kalman.start import start
from jssm.kalman.timeline import Start
from jssm.models.components.arima import ARIMA
from jssm.models.components.block import block_diagonal
from jssm.models.components.component import Component
from jssm.models.components.ets import ETS
from jssm.models.families.student import StudentT
from jssm.models.model import Model, Params


class Score(NamedTuple):
    """g and v. The variance is NaN where the data say nothing of that effect."""

    gradient: Array
    variance: Array


class Effects(NamedTuple):
    """Some outliers and breaks, an entry of each array for each."""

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
    """Return the states, one for each output, in which the components name a jump."""
    return {
        f"{part.name}.{label}": state_indices(model, part.name, state)
        for part in model.components
        for state, label in enumerate(part.break_names)
    }


def _follows_a_slope(part: Component) -> bool:
    if isinstance(part, ARIMA):
        return part.order[1] + (part.seasonal[1] if part.seasonal else 0) > 1
    return isinstance(part, ETS) and part.trend is not None


def _output_shifts(model: Model) -> tuple[str, ...]:
    """Return the breaks that are sought in the outputs, since no state stands for a level."""
    if any(part.break_names and part.has_level for part in model.components):
        return ()
    return ("level", "slope") if any(map(_follows_a_slope, model.components)) else ("level",)


def kinds(model: Model) -> tuple[str, ...]:
    """Return "outlier", and then the name of each kind of break."""
    return "outlier", *_jumping_states(model), *_output_shifts(model)


def scores(model: Model, params: Params, series: Series, *removed: Array) -> dict[str, Score]:
    """Return the score of each kind of effect as `(time, outputs)`.

    `removed` holds the fields of the `Effects` that are first taken out of the data.
    """
    form, offset = centred(model, params, series)
    data = form.data
    if isinstance(model.family, StudentT):
        # Its Gaussian form damps every large error, even those of a lasting shift.
        data = data._replace(y=series.y.reshape(data.y.shape) - offset)
    data = _without(model, data, Effects(*removed))
    of_outputs, of_states = engine.noise_scores(data)
    if isinstance(model.family, StudentT) and form.mode is not None:
        data = data._replace(y=_without_spikes(model.family, data.y, form.mode.signal))
        of_states = engine.noise_scores(data)[1]

    found = {"outlier": _known(of_outputs)}
    if jumps := tuple(_jumping_states(model)):
        found |= _breaks(jumps, of_states)
    if shifts := _output_shifts(model):
        widened = _with_shifts(data, len(shifts), free=not model.traits.absorbs_level)
        found |= _breaks(shifts, engine.noise_scores(widened)[1])
    return found


def _without(model: Model, data: Observed, removed: Effects) -> Observed:
    """Take effects out of the data, and let the state noises be those of the jumping states."""
    initial, matrices, y = data
    first, jumps, shifts = start(initial, matrices), _jumping_states(model), _output_shifts(model)
    sizes = {kind: removed.laid_out(i, *y.shape) for i, kind in enumerate(kinds(model))}
    y -= sizes["outlier"]
    if "level" in shifts:
        y -= sizes["level"].cumsum(0)
    if "slope" in shifts:
        slope = sizes["slope"].cumsum(0)
        y -= slope.cumsum(0) - slope
    if jumps:
        selection = jnp.eye(len(first.cov), dtype=y.dtype)[:, np.hstack(list(jumps.values()))]
        # The noise of one step moves the state of the next.
        moves = jnp.roll(jnp.hstack([sizes[kind] for kind in jumps]), -1, axis=0)
        intercept = matrices.state_intercept + moves @ selection.T
        matrices = matrices._replace(selection=selection, state_intercept=intercept)
    return Observed(first, matrices, y)


def _without_spikes(family: StudentT, y: Array, signal: Array) -> Array:
    """Pull in each value that stands out both from its neighbours and from the signal.

    The first alone would flatten a season's peak, and the second alone a shift.
    """
    by_neighbours, by_signal = (x - family.on_signal_scale({}, x) for x in (y, y - signal))
    return y - jnp.where(jnp.abs(by_neighbours) < jnp.abs(by_signal), by_neighbours, by_signal)


def _known(score: NoiseScore) -> Score:
    variance = diagonal(score.variance)
    seen = variance > 100 * negligible(variance) * diagonal(score.given_b)
    return Score(score.gradient, jnp.where(seen, variance, jnp.nan))


def _breaks(names: tuple[str, ...], score: NoiseScore) -> dict[str, Score]:
    """Split the scores of state noises by kind, and date each by the first step that it moves."""
    later = jax.tree.map(lambda x: jnp.roll(x, 1, axis=0).at[0].set(jnp.nan), _known(score))
    gradients, variances = (jnp.split(x, len(names), axis=1) for x in later)
    return dict(zip(names, map(Score, gradients, variances), strict=True))


def _with_shifts(data: Observed, order: int, free: bool) -> Observed:
    """Add a level to each output, with a slope if `order` is 2. The noises enter only these.

    They have no variance, and so stay at zero. A `free` level is diffuse instead: a model's
    estimated mean would otherwise count as known, and hide part of a shift.
    """
    first, matrices, y = start(data.initial, data.matrices), data.matrices, data.y
    states, outputs, dtype = len(first.cov), y.shape[1], y.dtype
    added = order * outputs

    def wider(array: Array, axes: int) -> Array:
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
        constant_stack=None,
    )
    diffuse = outputs if free else 0
    first = Start(
        mean=jnp.vstack([wider(first.mean, 1), levels[:diffuse]]),
        cov=wider(first.cov, 2),
        added_variance=jnp.pad(first.added_variance, (0, diffuse)),
        state_weights=jnp.pad(first.state_weights, (0, added), constant_values=1),
    )
    return Observed(first, matrices, y)


def left_out(model: Model, params: Params, series: Series) -> Moments:
    """Return the signal under a family at each observed value, given all the other values."""
    (data, *_), offset = centred(model, params, series)
    gradient, variance = _known(engine.noise_scores(data)[0])
    of_family = diagonal(data.matrices.obs_cov - model.build(params, series.inputs).obs_cov)
    return data.y + offset - gradient / variance, deviation(1 / variance - of_family)
