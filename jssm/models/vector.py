"""Vector autoregressions, observed directly or through factor loadings."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.kalman.linalg import psd_factor, solve
from jssm.kalman.system import Initial, System
from jssm.kalman.timeline import index_tree
from jssm.models import starts
from jssm.models.constraints import Real, Variance
from jssm.models.covariance import Covariance
from jssm.models.inputs import Inputs, Units, column_names
from jssm.models.model import Model, Parameter, Params, Start, Traits


def _free(*shape: int) -> np.ndarray:
    return np.full(shape, np.nan)


def _mean(outputs: int) -> Parameter:
    return Parameter(Real(_free(outputs), lambda units: units.scale, lambda units: units.level))


def _autoregression(ar: Array, cov: Array) -> System:
    """Return a stationary VAR in companion form, observed exactly. `ar` is `(lags, size, size)`."""
    lags, size, _ = ar.shape
    eye = jnp.eye(lags * size, dtype=ar.dtype)
    return System(
        transition=jnp.vstack([jnp.hstack(list(ar)), eye[:-size]]),
        design=eye[:size],
        selection=eye[:, :size],
        state_cov=cov,
        obs_cov=jnp.zeros_like(cov),
        initial=Initial(stationary=True),
    )


def _first_lag(lags: int, coefficients: Array) -> Array:
    return jnp.pad(jnp.diag(coefficients)[None], ((0, lags - 1), (0, 0), (0, 0))).ravel()


@dataclasses.dataclass(frozen=True)
class VAR(Model):
    """A stationary vector autoregression with inputs u, where z = y - mean:

        z[t] = ar[0] z[t-1] + ... + effects u[t] + w[t],    w[t] ~ N(0, cov)

    Its parameters are "var.ar" `(lags, outputs, outputs)`, "var.cov" `(outputs, outputs)`, and
    those that the options add.

    Attributes:
        outputs: at least 2. A series is `(time, outputs)`.
        lags: the order.
        inputs: the names in `exog` of u, each `(time,)`. Adds "var.effects" `(outputs, inputs)`.
        constant: add "var.mean" `(outputs,)`.

    Example:
        >>> model = jssm.VAR(2, constant=False)
        >>> params = {"var.ar": [[[0.5, 0.1], [0.0, 0.8]]], "var.cov": np.eye(2)}
        >>> model.system(params).transition.tolist()
        [[0.5, 0.1], [0.0, 0.8]]
    """

    outputs: int
    lags: int = 1
    _: dataclasses.KW_ONLY
    inputs: Sequence[str] = ()
    constant: bool = True

    def __post_init__(self) -> None:
        checks.whole_number("outputs", self.outputs, 2)
        checks.whole_number("lags", self.lags, 1)
        object.__setattr__(self, "inputs", column_names("inputs", self.inputs))
        checks.state_count(self.traits.states)

    @property
    def traits(self) -> Traits:
        states, inputs = self.outputs * self.lags, tuple(self.inputs)
        return Traits(
            states, self.outputs, regressors=inputs, has_mean=self.constant, needs_every_output=True
        )

    def parameters(self) -> dict[str, Parameter]:
        size = self.outputs

        def per_input(units: Units) -> Array:
            return units.scale[:, None] / jnp.stack([units.exog[name] for name in self.inputs])

        parameters = {
            "var.ar": Parameter(
                Real(_free(self.lags, size, size), lambda u: u.scale[:, None] / u.scale)
            ),
            "var.cov": Parameter(Covariance(_free(size, size), lambda units: units.scale)),
        }
        if self.constant:
            parameters["var.mean"] = _mean(size)
        if self.inputs:
            parameters["var.effects"] = Parameter(Real(_free(size, len(self.inputs)), per_input))
        return parameters

    def build(self, params: Params, inputs: Inputs) -> System:
        system = _autoregression(params["var.ar"], params["var.cov"])
        effect = jnp.zeros_like(params["var.cov"][0])
        if self.inputs:
            u = jnp.column_stack([inputs.exog[name] for name in self.inputs])
            effect = u @ params["var.effects"].T
        # The state leaves out the latest input's effect, so that a step needs no later input.
        return dataclasses.replace(
            system,
            state_intercept=effect @ system.design @ system.transition.T,
            obs_intercept=effect + params.get("var.mean", 0),
        )

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        centred = jnp.nan_to_num((y - self.constant * units.level) / units.scale)
        correlation = jnp.nan_to_num((centred[1:] * centred[:-1]).sum(0) / (centred**2).sum(0))
        ar = _first_lag(self.lags, jnp.clip(correlation, -0.95, 0.95))
        cov = np.eye(self.outputs)[np.tril_indices(self.outputs)]
        return [{"var.ar": ar, "var.cov": cov, "var.mean": 0.0, "var.effects": 0.0}]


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
            "factor.ar": Parameter(Real(_free(self.lags, self.factors, self.factors))),
            "noise.var": Parameter(
                Variance(lambda units: units.scale, (self.outputs,)),
                None if self.noise else np.zeros(self.outputs),
            ),
        } | ({"factor.mean": _mean(self.outputs)} if self.constant else {})

    def build(self, params: Params, inputs: Inputs) -> System:
        loadings = params["factor.loadings"]
        factors = _autoregression(params["factor.ar"], jnp.eye(self.factors, dtype=loadings.dtype))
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
