"""The damped harmonic oscillator."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman.discretisation import discretise
from jssm.models.components.block import Block
from jssm.models.components.component import Component
from jssm.models.components.cycle import peak_of_spectrum
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, StartValues
from jssm.models.parameters.constraints import Constraint, Period, Positive, Variance
from jssm.models.parameters.starts import spread_of


@dataclasses.dataclass(frozen=True, repr=False)
class Oscillator(Component):
    """A damped harmonic oscillator that white noise drives, at even or uneven times:

        x'' + (w / quality) x' + w^2 x = noise,    w = 2 pi / period

    Its parameters are `period`, `quality` and `var`. Unlike those of a damped `Cycle`, its paths
    are smooth. Its states are x and x' / w.

    Attributes:
        period: that of the oscillator without its damping, in steps or in the units of `times`.
            Left out, it is estimated.
        quality: the value at which to fix the quality factor; None to estimate it. A swing fades
            by a factor of e in `quality / pi` periods. At 0.5 and below, it no longer swings.
        var: likewise, the variance of x.
        name: the prefix of its parameters' names.

    Example:
        >>> jssm.Oscillator().param_names
        ('oscillator.period', 'oscillator.quality', 'oscillator.var')
        >>> quarter_turn = jssm.Oscillator(4, quality=1e6, var=1).system().transition
        >>> (np.round(np.asarray(quarter_turn), 2) + 0).tolist()
        [[0.0, 1.0], [-1.0, 0.0]]
    """

    period: float | None = None
    _: dataclasses.KW_ONLY
    quality: float | None = None
    var: float | None = None
    name: str = "oscillator"

    scales_with_variances = True

    @property
    def states(self) -> int:
        return 2

    @property
    def diffuse_states(self) -> int:
        return 0

    @property
    def is_stationary(self) -> bool:
        return True

    def constraints(self) -> dict[str, Constraint]:
        return {
            "period": Positive(lambda units: units.gap),
            "quality": Positive(),
            "var": Variance(lambda units: units.scale),
        }

    def block(self, params: Params, inputs: Inputs) -> Block:
        frequency, var = 2 * np.pi / params["period"], params["var"]
        rotation = np.array([[0, 1], [-1, 0]], var.dtype)
        on_speed = np.diag([0, 1]).astype(var.dtype)
        friction = frequency / params["quality"] * on_speed
        step = discretise(frequency * rotation - friction, 2 * var * friction, inputs.gap)
        eye = np.eye(2, dtype=var.dtype)
        return Block(step.transition, eye[0], step.state_cov, initial_cov=var * eye)

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """An unknown period starts at the highest peak of the spectrum, then across its range."""
        var = spread_of(y, units)
        if self.period is not None:
            return [{"quality": np.log(quality), "var": var} for quality in (5, 0.7)]
        # A long pause in the data would spread the periods that are tried too thinly.
        units = units._replace(span=jnp.minimum(units.span, 2 * units.gap * jnp.isfinite(y).sum()))
        peak = peak_of_spectrum(y, inputs, units)
        rows = [(peak, 10), (peak, 1), (np.array(-0.8), 1), (np.array(0.8), 1)]
        periods = [Period().constrain(jnp.asarray(free, y.dtype)[None], units) for free, _ in rows]
        return [
            {"period": jnp.log(period / units.gap), "quality": np.log(quality), "var": var}
            for period, (_, quality) in zip(periods, rows, strict=True)
        ]

    def in_continuous_time(self) -> Component:
        return self

    def without_noise(self) -> None:
        return None
