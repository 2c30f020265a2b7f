"""Additive exponential smoothing, with a single source of error (Hyndman et al. 2008)."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.kalman.constants import promise
from jssm.kalman.engine import Movable
from jssm.kalman.lag_polynomials import multiply
from jssm.models.components.block import Block
from jssm.models.components.component import Component
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, StartValues
from jssm.models.parameters.constraints import Constraint, Share, Variance
from jssm.models.reduced_form import Shock, UnitRoots


class _Damping(Share):
    def fault(self, value: np.ndarray) -> str | None:
        return None if 0 < value < 1 else "must lie strictly between 0 and 1"


@dataclasses.dataclass(frozen=True, repr=False)
class ETS(Component):
    """Exponential smoothing with additive errors e, whose variance is `var`:

        y[t] = level + damping slope + season + e[t]
        level <- level + damping slope + alpha e    slope <- damping slope + beta e
        season <- season + gamma e

    The first level, season and undamped slope are diffuse, and so are no parameters. For
    multiplicative data, fit it with `transform="log"`.

    Attributes:
        trend: None, "additive" or "damped".
        period: the season in steps, or None.
        alpha, beta, gamma, damping, var: values at which to fix these; None to estimate them. The
            first three lie from 0 to 1, and an estimated damping from 0.8 to 0.98.
        name: the prefix of its parameters' names.

    Example:
        >>> jssm.ETS(trend="damped", period=12).param_names
        ('ets.alpha', 'ets.beta', 'ets.gamma', 'ets.damping', 'ets.var')
    """

    trend: str | None = None
    period: int | None = None
    _: dataclasses.KW_ONLY
    alpha: float | None = None
    beta: float | None = None
    gamma: float | None = None
    damping: float | None = None
    var: float | None = None
    name: str = "ets"

    scales_with_variances = True

    def __post_init__(self) -> None:
        if self.trend is not None:
            checks.choice("trend", self.trend, ("additive", "damped"))
        if self.period is not None:
            self._set("period", checks.whole_number("period", self.period, 2))
        super().__post_init__()
        self._refuse_unused("beta", "gamma", "damping")

    # The states are the level, the season's next `period - 1` effects, any slope, and e. The
    # effects are kept at a sum of zero, by giving the level their mean.

    @property
    def _seasons(self) -> int:
        return self.period or 1

    @property
    def states(self) -> int:
        slopes = 0 if self.trend is None else 1
        return self._seasons + slopes + 1

    @property
    def diffuse_states(self) -> int:
        return self._seasons + 1 if self.trend == "additive" else self._seasons

    @property
    def season_within_level(self) -> int | None:
        return self.period

    @property
    def has_level(self) -> bool:
        return True

    @property
    def follows_a_slope(self) -> bool:
        return self.trend is not None

    def constraints(self) -> dict[str, Constraint]:
        constraints: dict[str, Constraint] = {"alpha": Share()}
        if self.trend:
            constraints["beta"] = Share()
        if self.period:
            constraints["gamma"] = Share()
        if self.trend == "damped":
            constraints["damping"] = _Damping(0.8, 0.98)
        return constraints | {"var": Variance(lambda units: units.scale)}

    def _undamped(self) -> tuple[np.ndarray, np.ndarray]:
        """Return T and Z without e, at a damping of 1."""
        size, seasons = self.states - 1, self._seasons
        transition, design = np.eye(size), np.eye(1, size)[0]
        if self.period:
            transition[1:seasons, 1:seasons] = np.eye(seasons - 1, k=1)
            transition[seasons - 1, 1:seasons], design[1] = -1, 1
        if self.trend:
            transition[0, -1] = design[-1] = 1
        return transition, design

    def own_movable(self) -> Movable:
        from_last = np.arange(self.states)[::-1]  # The last state is e, and any slope comes before.
        return Movable(columns=from_last < 2, noisy=from_last == 0)

    def block(self, params: Params, inputs: Inputs) -> Block:
        (transition, design), dtype = self._undamped(), params["var"].dtype
        damping = jnp.ones(len(design), dtype).at[-1].set(params.get("damping", 1))
        # The season gains gamma e, whose mean over a period goes to the level instead.
        share = params.get("gamma", 0 * params["alpha"]) / self._seasons
        gains = [params["alpha"] + share, -share * np.ones(self._seasons - 1, dtype)]
        if self.trend:
            gains.append(params["beta"])
        with_gains = jnp.column_stack([transition.astype(dtype) * damping, jnp.hstack(gains)])
        known_damping = np.append(np.ones(len(design) - 1), np.nan if "damping" in params else 1)
        constants = np.column_stack([transition * known_damping, np.full(len(design), np.nan)])
        no_row = (0, 1), (0, 0)
        return Block(
            transition=promise(jnp.pad(with_gains, no_row), np.pad(constants, no_row)),
            design=promise(
                jnp.append(design.astype(dtype) * damping, 1), np.append(design * known_damping, 1)
            ),
            selection=np.eye(self.states)[:, -1:],
            state_cov=params["var"][None, None],
        )

    def unit_roots(self) -> UnitRoots:
        (transition, design), size = self._undamped(), self.diffuse_states
        differences = [np.array([1.0, -1.0])] * (2 if self.trend == "additive" else 1)
        polynomial = multiply(np.ones(self._seasons), *differences)
        return UnitRoots(polynomial, transition[:size, :size], design[:size])

    def shocks(self, params: Params) -> list[Shock]:
        """Difference the responses of y to e.

        The response is 1 at once. After k steps it is alpha + beta (damping + ... + damping^k), and
        gamma more if k is a multiple of the period.
        """
        lags, alpha = np.arange(1, self.states), params["alpha"]
        damping = params.get("damping", jnp.ones_like(alpha))
        responses = alpha + params.get("beta", 0) * jnp.cumsum(damping ** lags.astype(alpha.dtype))
        responses += params.get("gamma", 0) * (lags % self._seasons == 0).astype(alpha.dtype)
        ar = damping[None] if self.trend == "damped" else np.zeros(0)
        factors = self.unit_roots().polynomial, jnp.append(1, -ar).astype(alpha.dtype)
        ma = multiply(jnp.append(1, responses), *factors)[: self.states]
        return [Shock(params["var"], ma, ar)]

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        rows = (0.6, 0.1, 0.3, 0.8), (0.25, 0.25, 0.15, 1.2), (1.1, 0.4, 0.5, 0.4)
        names = "alpha", "beta", "gamma", "damping"
        return [{"var": 1.0, **dict(zip(names, row, strict=True))} for row in rows]

    def without_noise(self) -> Component:
        zeros = dict.fromkeys(self.constraints().keys() - {"damping"}, 0.0)
        trend = None if self.trend is None else "additive"
        return ETS(trend, self.period, **zeros, name=self.name)
