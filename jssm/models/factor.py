"""Dynamic factor models."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.kalman.linalg import psd_factor, solve
from jssm.kalman.system import System
from jssm.kalman.timeline import index_tree
from jssm.models import starts
from jssm.models.constraints import Real, Variance
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Parameter, Params, Start, Traits
from jssm.models.vector import companion_form, free_entries, mean_parameter


@dataclasses.dataclass(frozen=True)
class DynamicFactor(Model):
    """Outputs driven by a few factors f, which follow a stationary VAR with unit noise:

        y[t] = mean + loadings f[t] + e[t]    f[t] = ar[0] f[t-1] + ... + w[t]

    Its parameters are "factor.loadings" `(outputs, factors)`, "factor.ar" `(lags, factors,
    factors)` and "noise.var" `(outputs,)`. To fix the factors' rotation, estimated loadings are
    zero above the diagonal. Their signs are arbitrary.

    Attributes:
        outputs: more than `factors`. A series is `(time, outputs)`.
        factors, lags: the size and the order of the factors' VAR.
        constant: add the parameter "factor.mean" `(outputs,)`.
        noise: False fixes "noise.var" at zero, as counts want.

    Example:
        >>> model = jssm.DynamicFactor(5, factors=2)
        >>> model.param_names
        ('factor.loadings', 'factor.ar', 'noise.var', 'factor.mean')
        >>> model.parameter("factor.loadings").constraint.size  # one of the 10 is zero
        9
    """

    outputs: int
    factors: int = 1
    lags: int = 1
    _: dataclasses.KW_ONLY
    constant: bool = True
    noise: bool = True

    def __post_init__(self) -> None:
        checks.whole_number("factors", self.factors, 1)
        checks.whole_number("outputs", self.outputs, self.factors + 1)
        checks.whole_number("lags", self.lags, 1)
        checks.state_count(self.traits.states)

    @property
    def traits(self) -> Traits:
        states = self.factors * self.lags
        return Traits(
            states, self.outputs, has_mean=self.constant, needs_every_output=True, sampler_starts=2
        )

    @property
    def scalable(self) -> bool:
        return False

    @property
    def _lower(self) -> np.ndarray:
        return np.tri(self.outputs, self.factors, dtype=bool)

    def parameters(self) -> dict[str, Parameter]:
        loadings = Real(np.where(self._lower, np.nan, 0), lambda units: units.scale[:, None])
        return {
            "factor.loadings": Parameter(loadings),
            "factor.ar": Parameter(Real(free_entries(self.lags, self.factors, self.factors))),
            "noise.var": Parameter(
                Variance(lambda units: units.scale, (self.outputs,)),
                None if self.noise else np.zeros(self.outputs),
            ),
        } | ({"factor.mean": mean_parameter(self.outputs)} if self.constant else {})

    def build(self, params: Params, inputs: Inputs) -> System:
        loadings = params["factor.loadings"]
        factors = companion_form(params["factor.ar"], jnp.eye(self.factors, dtype=loadings.dtype))
        return dataclasses.replace(
            factors,
            design=loadings @ factors.design,
            obs_cov=jnp.diag(params["noise.var"]),
            obs_intercept=params.get("factor.mean"),
        )

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        """Start from principal components, then with other series in place of the last of them.

        Peaks differ in which outputs the weakest factor follows. No choice here depends on the
        order of the outputs.
        """
        centred = (y - units.level) / units.scale
        spread = jnp.sqrt(jnp.nan_to_num(jnp.nanmean(centred**2, axis=0)))
        z = jnp.nan_to_num(centred / spread)
        steps = jnp.maximum((~jnp.isnan(y)).any(1).sum(), 1).astype(y.dtype)
        correlation, serial = z.T @ z / steps, z[1:].T @ z[:-1] / steps
        axes = starts.principal_axes(correlation, self.factors + 1)
        weights = [
            axes[:, :-1],
            starts.principal_axes(serial @ serial.T, self.factors),
            jnp.delete(axes, self.factors - 1, axis=1),
        ]
        # Single outputs, first those that the other factors leave most correlated.
        leading = axes[:, : self.factors - 1]
        rest = z - z @ leading @ leading.T
        shared = ((rest.T @ rest) ** 2).sum(0) + ((rest[1:].T @ rest[:-1]) ** 2).sum(0)
        singles = jnp.eye(self.outputs, dtype=y.dtype)[jnp.argsort(-shared)[:6]]
        weights += [jnp.column_stack([leading, single]) for single in singles]
        guesses = jax.vmap(lambda w: self._regressed(z, z @ w, spread, steps))(jnp.stack(weights))
        return [index_tree(guesses, i) | {"factor.mean": 0.0} for i in range(len(weights))]

    def _regressed(self, z: Array, factors: Array, spread: Array, steps: Array) -> Params:
        """Return free numbers by least squares, as if the factors of `z * spread` were known."""
        loadings = starts.regress(z, factors).T
        noise = ((z - factors @ loadings.T) ** 2).sum(0) / steps
        # With zeros after the end this is Yule and Walker's estimate, which is stationary.
        factors = jnp.pad(factors, ((0, self.lags), (0, 0)))
        past = starts.lagged(factors, np.arange(1, self.lags + 1))
        ar = starts.regress(factors, past)
        shocks, eye = factors - past @ ar, jnp.eye(self.factors, dtype=z.dtype)
        root = psd_factor(shocks.T @ shocks / steps + 1e-4 * eye)
        loadings, rotation = starts.lower_triangular(spread[:, None] * loadings @ root)
        basis = root @ rotation
        ar = solve(basis, eye) @ ar.reshape(self.lags, self.factors, self.factors).mT @ basis
        return {
            "factor.loadings": loadings[self._lower],
            "factor.ar": ar.ravel(),
            "noise.var": spread * jnp.sqrt(jnp.maximum(noise, 0.1)),
        }
