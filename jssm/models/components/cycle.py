"""Stochastic cycles."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError
from jssm.kalman import loops
from jssm.models.components.block import Block
from jssm.models.components.component import Component
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, StartValues
from jssm.models.parameters.constraints import Constraint, Decay, Numeric, Period, Variance
from jssm.models.reduced_form import NO_ROOTS, Shock, UnitRoots

_FREQUENCIES_TRIED = 512


def rotation(angle: Numeric) -> Array | np.ndarray:
    """Return [[cos, sin], [-sin, cos]] on two new last axes, in NumPy for a constant angle."""
    module: ModuleType = jnp if isinstance(angle, jax.Array) else np
    cos, sin = module.cos(angle), module.sin(angle)
    return module.stack([module.stack([cos, sin], -1), module.stack([-sin, cos], -1)], -2)


def peak_of_spectrum(y: Array, inputs: Inputs, units: Units) -> Array:
    """Return the free number of the `Period` at which a series has the most power."""
    changes = jnp.nan_to_num(jnp.diff(y, prepend=jnp.nan) / units.scale)
    changes -= jnp.where(changes != 0, changes.mean(where=changes != 0), 0)
    grid = jax.scipy.special.logit(jnp.linspace(0.01, 0.99, _FREQUENCIES_TRIED, dtype=y.dtype))

    def power(free: Array) -> Array:
        frequency = 2 * np.pi / Period().constrain(free[None], units)
        angle = frequency * (inputs.time - inputs.time[0])
        # Dividing by the frequency undoes half of the differencing's tilt towards noise.
        return ((changes @ jnp.cos(angle)) ** 2 + (changes @ jnp.sin(angle)) ** 2) / frequency

    return grid[jnp.argmax(loops.each(power, grid))]


@dataclasses.dataclass(frozen=True, repr=False)
class Cycle(Component):
    """A sinusoid whose amplitude and phase drift. Its parameters are `period` and `var`.

    Attributes:
        period: in steps, or in the units of `times`. Left out, it is estimated, between two steps
            and the span of the data.
        var: the value at which to fix the variance; None to estimate it.
        damped: make the cycle stationary; `damping` is the share left after one unit of time.
        tied: if False, `var` is `(2,)`, with a variance for each of the two states.
        discretisation: as in `Trend`.
        name: the prefix of its parameters' names.

    Example:
        >>> jssm.Cycle(damped=True).param_names
        ('cycle.period', 'cycle.var', 'cycle.damping')
        >>> np.round(np.asarray(jssm.Cycle(6, var=1).system().transition), 2).tolist()
        [[0.5, 0.87], [-0.87, 0.5]]
    """

    period: float | None = None
    _: dataclasses.KW_ONLY
    var: float | Sequence[float] | None = None
    damped: bool = False
    damping: float | None = None
    tied: bool = True
    discretisation: str = "exact"
    name: str = "cycle"

    is_cycle = True
    scales_with_variances = True

    def __post_init__(self) -> None:
        self._set("damped", bool(self.damped) or self.damping is not None)
        checks.choice("discretisation", self.discretisation, ("exact", "scaled"))
        super().__post_init__()

    @property
    def states(self) -> int:
        return 2

    @property
    def diffuse_states(self) -> int:
        return 0 if self.damped else 2

    @property
    def is_stationary(self) -> bool:
        return self.damped and self.discretisation == "exact"

    def constraints(self) -> dict[str, Constraint]:
        share = 1.0 if self.damped else 0.3
        var = Variance(lambda u: share * u.scale / jnp.sqrt(u.gap), () if self.tied else (2,))
        return {"period": Period(), "var": var} | ({"damping": Decay()} if self.damped else {})

    def block(self, params: Params, inputs: Inputs) -> Block:
        frequency, variances = 2 * np.pi / params["period"], jnp.broadcast_to(params["var"], 2)
        rate = jnp.log(params["damping"]) if self.damped else jnp.zeros_like(frequency)
        gap = jnp.ones_like(rate) if inputs.gap is None else inputs.gap
        transition = jnp.exp(rate * gap)[..., None, None] * rotation(frequency * gap)
        eye = np.eye(2)
        if inputs.gap is None:
            return Block(transition, eye[0], jnp.diag(variances))

        # The noise's intensity is such that, when tied, one unit of time adds `var`.
        intensity = 2 * rate / jnp.expm1(2 * rate) if self.damped else 1
        exponent = lax.complex(2 * rate, 2 * frequency)

        def covariance(steady: Array, turning: Array) -> Array:
            """Integrate T(s) diag(variances) T(s)' over s.

            `steady` is the integral of exp(2 rate s), and `turning` that of exp(exponent s).
            """
            half = (variances[0] - variances[1]) / 2 * turning
            rows = [[half.real, -half.imag], [-half.imag, -half.real]]
            skew = jnp.moveaxis(jnp.array(rows), (0, 1), (-2, -1))
            return intensity * (
                variances.mean() * steady[..., None, None] * jnp.eye(2, dtype=rate.dtype) + skew
            )

        steady = jnp.expm1(2 * rate * gap) / (2 * rate) if self.damped else gap
        cov = covariance(steady, jnp.expm1(exponent * gap) / exponent)
        if self.discretisation == "scaled":
            cov = gap[:, None, None] * jnp.diag(variances)
        stationary_cov = covariance(-1 / (2 * rate), -1 / exponent) if self.damped else None
        return Block(transition, eye[0], cov, initial_cov=stationary_cov)

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """An unknown period starts at the highest peak of the spectrum, then across its range."""
        if self.period is not None:
            return [{"var": 0.5, "damping": 2.0}, {"var": 0.1, "damping": 3.0}]
        peak = peak_of_spectrum(y, inputs, units)
        rows: list[tuple[Numeric, float, float]] = [(peak, var, 3.0) for var in (0.5, 0.05)]
        rows += [(free, 0.5, 1.5) for free in (0.3, -0.5, 1.1, -1.5)]
        return [{"period": free, "var": var, "damping": damping} for free, var, damping in rows]

    def in_discrete_time(self) -> Component:
        if self.period is not None and self.period < 2:
            raise InputError(
                f"{self!r} has a period under 2 steps. For a period in units of time, pass times=, "
                "or for a table freq 'uneven'."
            )
        return self

    def in_continuous_time(self) -> Component:
        return self

    def without_noise(self) -> Component | None:
        return dataclasses.replace(self, var=0.0, damped=False, damping=None)

    def unit_roots(self) -> UnitRoots | None:
        if self.damped:
            return NO_ROOTS
        if self.period is None:
            return None
        angle = 2 * np.pi / self.period
        return UnitRoots(
            np.array([1, -2 * np.cos(angle), 1]), np.asarray(rotation(angle)), np.eye(2)[0]
        )

    def shocks(self, params: Params) -> list[Shock]:
        if not self.damped:
            return super().shocks(params)
        damping, variances = params["damping"], jnp.broadcast_to(params["var"], 2)
        cos, sin = damping * rotation(2 * np.pi / params["period"])[0]
        ar = jnp.array([2 * cos, -(damping**2)])
        return [Shock(variances[0], jnp.array([1, -cos]), ar), Shock(variances[1], sin[None], ar)]
