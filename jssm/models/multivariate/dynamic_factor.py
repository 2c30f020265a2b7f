"""Dynamic factor models."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.collapse import collapse
from jssm.kalman.engine import Observed, Terms
from jssm.kalman.linalg import psd_factor, solve
from jssm.kalman.system import Initial, System
from jssm.kalman.timeline import index_tree
from jssm.models.components.block import block_diagonal
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, OutputMap, Parameter, Params, Start, Traits
from jssm.models.multivariate.varma import companion_form, free_entries, mean_parameter
from jssm.models.parameters import starts
from jssm.models.parameters.constraints import Real, Variance
from jssm.models.parameters.polynomials import Stationary

# Quarterly growth from the monthly growth of this month and the four before it.
_QUARTER = np.array([1.0, 2, 3, 2, 1])
# From this many outputs on, it pays to collapse them.
MANY_OUTPUTS = 16


@dataclasses.dataclass(frozen=True, repr=False)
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
        noise_lags: make each e an autoregression, with "noise.ar" `(outputs, noise_lags)`.
            "noise.var" is then the variance of its shocks.
        quarterly: the outputs, by number or by a table's header, that are quarterly growth rates
            among monthly ones. Each has its value in the quarter's last month, and is the sum of
            five months of `loadings f + e` with the weights 1, 2, 3, 2, 1 (Mariano and Murasawa).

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
    noise_lags: int = 0
    quarterly: Sequence[int | str] = ()

    def __post_init__(self) -> None:
        checks.whole_number("factors", self.factors, 1)
        checks.whole_number("outputs", self.outputs, self.factors + 1)
        checks.whole_number("lags", self.lags, 1)
        checks.whole_number("noise_lags", self.noise_lags, 0)
        given = self.quarterly if isinstance(self.quarterly, list | tuple) else [self.quarterly]
        own = [x if isinstance(x, str) else checks.whole_number("quarterly", x, 0) for x in given]
        object.__setattr__(self, "quarterly", tuple(dict.fromkeys(own)))
        for number in (x for x in own if isinstance(x, int) and x >= self.outputs):
            raise InputError(f"quarterly has {number}, but the outputs end at {self.outputs - 1}.")
        if len(self.quarterly) + self.factors > self.outputs:
            raise InputError("The factors are not identified: each needs a monthly output.")
        if not self.noise and self.noise_lags:
            raise InputError("noise_lags describes the noise, but noise is False.")
        checks.state_count(self.traits.states)

    def __repr__(self) -> str:
        names = ["outputs", "factors", "lags", "constant", "noise"]
        names += [name for name in ("noise_lags", "quarterly") if getattr(self, name)]
        return f"DynamicFactor({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @property
    def _months(self) -> int:
        """How many lags of the factors, or of a quarterly output's noise, an output reads."""
        return len(_QUARTER) if self.quarterly else 1

    @property
    def traits(self) -> Traits:
        states = self.factors * max(self.lags, self._months) + self.outputs * self.noise_lags
        states += len(self.quarterly) * max(len(_QUARTER) - self.noise_lags, 0)
        return Traits(
            states,
            self.outputs,
            has_mean=self.constant,
            needs_every_output=True,
            sampler_starts=2,
            # Zeros above the diagonal favour the first outputs. A large model's search has none.
            sorts_outputs=self.factors > 1 and not (self.is_large or self.quarterly),
        )

    @property
    def scalable(self) -> bool:
        return False

    @property
    def is_large(self) -> bool:
        """Whether its observations are worth collapsing."""
        large = self.outputs >= MANY_OUTPUTS or self.noise_lags > 0 or len(self.quarterly) > 0
        return self.noise and large

    @property
    def factor_structure(self) -> "DynamicFactor | None":
        return self if self.is_large else None

    @property
    def is_quarterly(self) -> np.ndarray:
        """A flag for each output."""
        for name in (x for x in self.quarterly if isinstance(x, str)):
            raise InputError(
                f"quarterly names {name!r}, which needs a table with that header. For an array, "
                "give the number of its column."
            )
        return np.isin(np.arange(self.outputs), self.quarterly)

    @property
    def _lower(self) -> np.ndarray:
        return np.tri(self.outputs, self.factors, dtype=bool)

    def parameters(self) -> dict[str, Parameter]:
        loadings = Real(np.where(self._lower, np.nan, 0), lambda units: units.scale[:, None])
        parameters = {
            "factor.loadings": Parameter(loadings),
            "factor.ar": Parameter(Real(free_entries(self.lags, self.factors, self.factors))),
            "noise.var": Parameter(
                Variance(lambda units: units.scale, (self.outputs,)),
                None if self.noise else np.zeros(self.outputs),
            ),
        }
        if self.noise_lags:
            parameters["noise.ar"] = Parameter(Stationary((self.outputs, self.noise_lags)))
        return parameters | ({"factor.mean": mean_parameter(self.outputs)} if self.constant else {})

    def build(self, params: Params, inputs: Inputs) -> System:
        system = self._system(params, np.arange(self.outputs), self._months)
        return dataclasses.replace(system, obs_intercept=params.get("factor.mean"))

    def _system(self, params: Params, outputs: np.ndarray, lags: int) -> System:
        """Return the system of some outputs, less their means, with at least `lags` of f.

        The states are the factors' lags, then those of each noise that needs any.
        """
        loadings, variances = params["factor.loadings"][outputs], params["noise.var"][outputs]
        lags, dtype, quarterly = max(lags, self.lags), loadings.dtype, self.is_quarterly[outputs]
        ar = jnp.pad(params["factor.ar"], ((0, lags - self.lags), (0, 0), (0, 0)))
        factors = companion_form(ar, jnp.eye(self.factors, dtype=dtype))
        width = max(lags, len(_QUARTER), self.noise_lags)
        quarter = np.pad(_QUARTER, (0, width - len(_QUARTER)))
        weights = np.where(quarterly[:, None], quarter, np.eye(1, width)).astype(dtype)
        design = (weights[:, :lags, None] * loadings[:, None]).reshape(-1, lags * self.factors)
        sizes = np.maximum(self.noise_lags, quarterly * len(_QUARTER))
        obs_cov = jnp.diag(jnp.where(sizes > 0, 0, variances))
        if not sizes.any():
            return dataclasses.replace(factors, design=design, obs_cov=obs_cov)

        owner, lag = np.nonzero(np.arange(width) < sizes[:, None])
        same, newest = owner[:, None] == owner, lag == 0
        transition = (same & (lag[:, None] == lag + 1)).astype(dtype)
        if self.noise_lags:
            own = jnp.pad(params["noise.ar"][outputs], ((0, 0), (0, width - self.noise_lags)))
            transition = jnp.where(same & newest[:, None], own[owner, lag], transition)
        reading = weights[:, lag] * (np.arange(len(outputs))[:, None] == owner)
        return System(
            transition=block_diagonal([factors.transition, transition]),
            design=jnp.hstack([design, reading]),
            selection=block_diagonal([factors.selection, np.eye(len(lag), dtype=dtype)[:, newest]]),
            state_cov=block_diagonal([factors.state_cov, jnp.diag(variances[sizes > 0])]),
            obs_cov=obs_cov,
            initial=Initial(stationary=True),
        )

    def collapsed(self, params: Params, y: Array, gappy: Sequence[int]) -> tuple[Observed, Terms]:
        """Return a small system, and what each step adds to its likelihood to give the model's.

        AR(1) noise becomes white in y[t] - ar y[t-1]. Outputs that are `gappy`, with a gap between
        two values, have no such form and keep their states, as quarterly ones do.
        """
        kept = self.is_quarterly | (self.noise_lags > 1)
        kept |= np.isin(np.arange(self.outputs), gappy) & (self.noise_lags > 0)
        mean = params.get("factor.mean", jnp.zeros_like(y[0]))
        if kept.all():
            whole = self._system(params, np.arange(self.outputs), self._months)
            return Observed.of(whole, y - mean), Terms._make([jnp.zeros_like(y[:, 0])] * 4)
        # Columns are picked before the mean is taken off, since the gradient of picking is slow.
        own, others = y[:, ~kept] - mean[~kept], y[:, kept] - mean[kept]
        loadings, variances = params["factor.loadings"][~kept], params["noise.var"][~kept]
        if self.noise_lags:
            ar, before = (
                params["noise.ar"][~kept],
                jnp.pad(own, ((1, 0), (0, 0)), constant_values=jnp.nan)[:-1],
            )
            unseen, first = jnp.isnan(own + before), jnp.isnan(before)
            white = own - ar.T * jnp.where(first, 0, before)
            own = jnp.hstack([jnp.where(unseen, jnp.nan, white), jnp.where(first, own, jnp.nan)])
            loadings = jnp.block([[loadings, -ar * loadings], [loadings, 0 * loadings]])
            variances = jnp.concatenate([variances, variances / (1 - ar[:, 0] ** 2)])
        few, size = collapse(own, loadings, variances), loadings.shape[1]
        system = self._system(params, np.flatnonzero(kept), max(self._months, size // self.factors))
        design = jnp.pad(few.design, ((0, 0), (0, 0), (0, system.design.shape[1] - size)))
        rows = jnp.broadcast_to(system.design, (len(y), *system.design.shape))
        system = dataclasses.replace(
            system,
            design=jnp.concatenate([design, rows], 1),
            obs_cov=block_diagonal([jnp.eye(size, dtype=y.dtype), system.obs_cov]),
        )
        return Observed.of(system, jnp.hstack([few.y, others])), few.rest

    def with_lower_loadings(self, params: Params) -> Params:
        """Return the same model, rotated so that its loadings are zero above the diagonal."""
        loadings = params["factor.loadings"]
        top = loadings[: self.factors]
        size = jnp.linalg.norm(top, axis=1, keepdims=True)
        rotation = starts.orthonormal(
            jnp.where(size > 0, top / size, jnp.eye(len(top), dtype=top.dtype)).T
        )
        rotated = params | {"factor.loadings": loadings @ rotation * self._lower}
        if "factor.ar" in params:  # A start may lack it.
            rotated["factor.ar"] = rotation.T @ params["factor.ar"] @ rotation
        return rotated

    def mapped(self, params: Mapping[str, Array], outputs: OutputMap) -> Params:
        moved = {
            name: x if name == "factor.ar" else outputs.matrix @ x for name, x in params.items()
        }
        return self.with_lower_loadings(moved) if "factor.loadings" in moved else moved

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        """Start from principal components, then with other series in place of the last of them.

        Peaks differ in which outputs the weakest factor follows. No choice here depends on the
        order of the outputs.
        """
        centred = (y - units.level) / units.scale
        spread = jnp.sqrt(jnp.nan_to_num(jnp.nanmean(centred**2, axis=0)))
        z = jnp.nan_to_num(centred / spread)
        steps = jnp.maximum((~jnp.isnan(y)).any(1).sum(), 1).astype(y.dtype)
        early, late = z[:-1] / steps, z[1:]
        axes = starts.principal_axes(lambda x: z.T @ (z @ x) / steps, z, self.factors + 1)
        serial = starts.principal_axes(
            lambda x: late.T @ (early @ (early.T @ (late @ x))), z, self.factors
        )
        weights = [axes[:, :-1], serial, jnp.delete(axes, self.factors - 1, axis=1)]
        # Single outputs, first those that the other factors leave most correlated.
        leading = axes[:, : self.factors - 1]
        rest = z - z @ leading @ leading.T
        shared = sum(
            (own * jnp.linalg.multi_dot([other, other.T, own])).sum(0)
            for own, other in ((rest, rest), (rest[:-1], rest[1:]))
        )
        singles = jax.nn.one_hot(jnp.argsort(-shared)[:6], self.outputs, dtype=y.dtype)
        weights += [jnp.column_stack([leading, single]) for single in singles]
        guesses = jax.vmap(lambda w: self._regressed(z, z @ w, spread, steps))(jnp.stack(weights))
        return [index_tree(guesses, i) | {"factor.mean": 0.0} for i in range(len(weights))]

    def _regressed(self, z: Array, factors: Array, spread: Array, steps: Array) -> Params:
        """Return free numbers by least squares, as if the factors of `z * spread` were known."""
        loadings = starts.regress(z, factors).T
        residuals = z - factors @ loadings.T
        noise = (residuals**2).sum(0) / steps
        serial = (residuals[1:] * residuals[:-1]).sum(0) / jnp.maximum(steps * noise, 1e-3)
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
            "noise.var": jnp.maximum(spread, 0.3)  # Only a constant output has less.
            * jnp.sqrt(jnp.maximum(noise, 0.1))
            / (1 + 2 * self.is_quarterly).astype(z.dtype),
            "noise.ar": (serial[:, None] * jnp.eye(1, self.noise_lags, dtype=z.dtype)).ravel(),
        }
