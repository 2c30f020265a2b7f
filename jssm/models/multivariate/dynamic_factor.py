"""Dynamic factor models."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.constants import promise
from jssm.kalman.engine import Movable, Observed, Terms
from jssm.kalman.linalg import psd_factor, solve
from jssm.kalman.many_outputs.collapse import collapse
from jssm.kalman.system import Initial, System
from jssm.kalman.timeline import index_tree
from jssm.models.components.block import block_diagonal, joined_transition
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, OutputMap, Parameter, Params, StartValues, Traits
from jssm.models.multivariate.varma import companion_form, free_entries, mean_parameter
from jssm.models.parameters import starts
from jssm.models.parameters.constraints import Real, Variance
from jssm.models.parameters.polynomials import Stationary

# Quarterly growth from the monthly growth of this month and the four before it.
_QUARTER = np.array([1.0, 2, 3, 2, 1])
# From this many outputs on, it pays to collapse them.
MANY_OUTPUTS = 16
# How many starts take a single output for the last factor.
_SINGLE_OUTPUT_STARTS = 6


class _WhiteOutputs(NamedTuple):
    """Outputs y = loadings f + e, whose noises e are independent and white."""

    y: Array
    loadings: Array
    variances: Array

    def quasi_differenced(self, ar: Array) -> _WhiteOutputs:
        """Return outputs that do have white noise, if these have AR(1) noise with `ar` `(n, 1)`.

        Each output gives two, which load on f[t] and f[t-1]. One is y[t] - ar y[t-1]. The other is
        y[t] where no value comes before it, and its noise has the stationary variance.
        """
        y, loadings, variances = self
        before = jnp.pad(y, ((1, 0), (0, 0)), constant_values=jnp.nan)[:-1]
        lacks_either, is_first = jnp.isnan(y + before), jnp.isnan(before)
        differences = y - ar.T * jnp.where(is_first, 0, before)
        differences = jnp.where(lacks_either, jnp.nan, differences)
        return _WhiteOutputs(
            y=jnp.hstack([differences, jnp.where(is_first, y, jnp.nan)]),
            loadings=jnp.block([[loadings, -ar * loadings], [loadings, 0 * loadings]]),
            variances=jnp.concatenate([variances, variances / (1 - ar[:, 0] ** 2)]),
        )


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
        quarterly = [self._checked_output(output) for output in given]
        object.__setattr__(self, "quarterly", tuple(dict.fromkeys(quarterly)))  # each once
        if len(self.quarterly) + self.factors > self.outputs:
            raise InputError("The factors are not identified: each needs a monthly output.")
        if not self.noise and self.noise_lags:
            raise InputError("noise_lags describes the noise, but noise is False.")
        checks.state_count(self.traits.states)

    def _checked_output(self, output: object) -> int | str:
        if isinstance(output, str):
            return output
        number = checks.whole_number("quarterly", output, 0)
        if number >= self.outputs:
            raise InputError(f"quarterly has {number}, but the outputs end at {self.outputs - 1}.")
        return number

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
        factor_states = self.factors * max(self.lags, self._months)
        noise_states = self.outputs * self.noise_lags
        # A quarterly output's noise needs five months, however few lags it has.
        noise_states += len(self.quarterly) * max(len(_QUARTER) - self.noise_lags, 0)
        return Traits(
            factor_states + noise_states,
            self.outputs,
            has_mean=self.constant,
            needs_every_output=True,
            sampler_starts=2,
            # The order matters because the first outputs' loadings have zeros above the diagonal.
            # A large model is searched with all its loadings free, and so needs no sorting.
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
    def factor_structure(self) -> DynamicFactor | None:
        return self if self.is_large else None

    @property
    def quarterly_outputs(self) -> Sequence[int | str]:
        return self.quarterly

    def with_output_names(self, names: Sequence[str]) -> DynamicFactor:
        numbers = []
        for output in self.quarterly:
            if isinstance(output, str) and output not in names:
                raise InputError(f"quarterly names {output!r}, which is not one of {names[:30]}.")
            numbers.append(names.index(output) if isinstance(output, str) else output)
        return dataclasses.replace(self, quarterly=numbers)

    @property
    def is_quarterly(self) -> np.ndarray:
        """A flag for each output."""
        for output in self.quarterly:
            if isinstance(output, str):
                raise InputError(
                    f"quarterly names {output!r}, which needs a table with that header. For an "
                    "array, give the number of its column."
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
        if self.constant:
            parameters["factor.mean"] = mean_parameter(self.outputs)
        return parameters

    def movable(self, inputs: Inputs) -> Movable:
        return Movable(has_diagonal_obs_cov=True)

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

        # The weight of each month in each output: (outputs, width).
        width = max(lags, len(_QUARTER), self.noise_lags)
        quarter = np.pad(_QUARTER, (0, width - len(_QUARTER)))
        weights = np.where(quarterly[:, None], quarter, np.eye(1, width)).astype(dtype)
        design = (weights[:, :lags, None] * loadings[:, None]).reshape(-1, lags * self.factors)
        noise_states = np.maximum(self.noise_lags, np.where(quarterly, len(_QUARTER), 0))
        has_states = noise_states > 0
        obs_cov = jnp.diag(jnp.where(has_states, 0, variances))
        promise(obs_cov, np.diag(np.full(len(outputs), np.nan)))
        is_loaded = np.repeat(weights[:, :lags].any(0), self.factors)
        promise(design, np.broadcast_to(np.where(is_loaded, np.nan, 0), design.shape))
        if not has_states.any():
            return dataclasses.replace(factors, design=design, obs_cov=obs_cov)

        # State i of the noises holds that of output[i], from lag[i] months ago.
        output, lag = np.nonzero(np.arange(width) < noise_states[:, None])
        same_output, is_newest = output[:, None] == output, lag == 0
        noise_transition = (same_output & (lag[:, None] == lag + 1)).astype(dtype)
        if self.noise_lags:
            noise_ar = jnp.pad(params["noise.ar"][outputs], ((0, 0), (0, width - self.noise_lags)))
            in_ar_row = same_output & is_newest[:, None]
            with_ar = jnp.where(in_ar_row, noise_ar[output, lag], noise_transition)
            noise_transition = promise(with_ar, np.where(in_ar_row, np.nan, noise_transition))
        noise_design = np.where(np.arange(len(outputs))[:, None] == output, weights[:, lag], 0)
        noise_selection = np.eye(len(lag), dtype=dtype)[:, is_newest]
        return System(
            transition=joined_transition([factors.transition, noise_transition], dtype),
            design=jnp.hstack([design, noise_design]),
            selection=block_diagonal([factors.selection, noise_selection]),
            state_cov=block_diagonal([factors.state_cov, jnp.diag(variances[has_states])]),
            obs_cov=obs_cov,
            initial=Initial(stationary=True),
        )

    def collapsed(self, params: Params, y: Array, gappy: Sequence[int]) -> tuple[Observed, Terms]:
        """Return a small system, and what each step adds to its likelihood to give the model's.

        The outputs whose noise is white, or can be made white, are collapsed to a few. The others
        are kept as they are. Those are the quarterly ones, those whose noise has several lags, and
        those with AR(1) noise that are `gappy`, which is to have a gap between two values.
        """
        kept = self.is_quarterly
        if self.noise_lags > 1:
            kept[:] = True
        elif self.noise_lags == 1:
            kept |= np.isin(np.arange(self.outputs), gappy)
        mean = params.get("factor.mean", jnp.zeros_like(y[0]))
        if kept.all():
            system = self._system(params, np.arange(self.outputs), self._months)
            zeros = jnp.zeros_like(y[:, 0])
            return Observed.of(system, y - mean), Terms(zeros, zeros, zeros, zeros)

        # Columns are picked before the mean is taken off, since the gradient of picking is slow.
        kept_y = y[:, kept] - mean[kept]
        many = _WhiteOutputs(
            y[:, ~kept] - mean[~kept], params["factor.loadings"][~kept], params["noise.var"][~kept]
        )
        if self.noise_lags:
            many = many.quasi_differenced(params["noise.ar"][~kept])
        few = collapse(many.y, many.loadings, many.variances)

        # The few outputs read the first states, have unit noise, and go above those that are kept.
        size = many.loadings.shape[1]
        system = self._system(params, np.flatnonzero(kept), max(self._months, size // self.factors))
        few_design = jnp.pad(few.design, ((0, 0), (0, 0), (0, system.design.shape[1] - size)))
        kept_design = jnp.broadcast_to(system.design, (len(y), *system.design.shape))
        system = dataclasses.replace(
            system,
            design=jnp.concatenate([few_design, kept_design], 1),
            obs_cov=block_diagonal([jnp.eye(size, dtype=y.dtype), system.obs_cov]),
        )
        return Observed.of(system, jnp.hstack([few.y, kept_y])), few.rest

    def with_lower_loadings(self, params: Params) -> Params:
        """Return the same model, rotated so that its loadings are zero above the diagonal."""
        loadings = params["factor.loadings"]
        top = loadings[: self.factors]
        size = jnp.linalg.norm(top, axis=1, keepdims=True)
        directions = jnp.where(size > 0, top / size, jnp.eye(len(top), dtype=top.dtype))
        rotation = starts.orthonormal(directions.T)
        rotated = params | {"factor.loadings": loadings @ rotation * self._lower}
        if "factor.ar" in params:  # A start may lack it.
            rotated["factor.ar"] = rotation.T @ params["factor.ar"] @ rotation
        return rotated

    def mapped(self, params: Mapping[str, Array], outputs: OutputMap) -> Params:
        """Reorder the outputs. Every parameter but "factor.ar" has a row for each of them."""
        moved = {
            name: x if name == "factor.ar" else outputs.matrix @ x for name, x in params.items()
        }
        return self.with_lower_loadings(moved) if "factor.loadings" in moved else moved

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Start from principal components, then with other series in place of the last of them.

        Peaks differ in which outputs the weakest factor follows. No choice here depends on the
        order of the outputs.
        """
        centred = (y - units.level) / units.scale
        spread = jnp.sqrt(jnp.nan_to_num(jnp.nanmean(centred**2, axis=0)))
        z = jnp.nan_to_num(centred / spread)
        steps = jnp.maximum((~jnp.isnan(y)).any(1).sum(), 1).astype(y.dtype)
        choices = self._factor_weights(z, steps)

        def start_from(weights: Array) -> Params:
            return self._regressed(z, z @ weights, spread, steps)

        stacked = jax.vmap(start_from)(jnp.stack(choices))
        return [index_tree(stacked, i) | {"factor.mean": 0.0} for i in range(len(choices))]

    def _factor_weights(self, z: Array, steps: Array) -> list[Array]:
        """Return some choices of weights `(outputs, factors)` that make factors of the data z."""
        # The principal axes, with one to spare, and those of the covariance at a lag of one step.
        axes = starts.principal_axes(lambda x: z.T @ (z @ x) / steps, z, self.factors + 1)
        early, late = z[:-1] / steps, z[1:]
        serial_axes = starts.principal_axes(
            lambda x: late.T @ (early @ (early.T @ (late @ x))), z, self.factors
        )
        with_spare_axis = jnp.delete(axes, self.factors - 1, axis=1)
        choices = [axes[:, :-1], serial_axes, with_spare_axis]

        # The last factor may also be a single output. The best are those that the other factors
        # leave most correlated with the rest, at the same step or at the next.
        leading = axes[:, : self.factors - 1]
        rest = z - z @ leading @ leading.T
        shared = _squared_covariances(rest, rest) + _squared_covariances(rest[:-1], rest[1:])
        best = jnp.argsort(-shared)[:_SINGLE_OUTPUT_STARTS]
        singles = jax.nn.one_hot(best, self.outputs, dtype=z.dtype)
        return choices + [jnp.column_stack([leading, single]) for single in singles]

    def _regressed(self, z: Array, factors: Array, spread: Array, steps: Array) -> Params:
        """Return free numbers by least squares, as if the factors of `z * spread` were known."""
        loadings = starts.regress(z, factors).T
        residuals = z - factors @ loadings.T
        noise_var = (residuals**2).sum(0) / steps
        noise_ar = (residuals[1:] * residuals[:-1]).sum(0) / jnp.maximum(steps * noise_var, 1e-3)

        # With zeros after the end this is Yule and Walker's estimate, which is stationary.
        factors = jnp.pad(factors, ((0, self.lags), (0, 0)))
        past = starts.lagged(factors, np.arange(1, self.lags + 1))
        ar = starts.regress(factors, past)

        # In the model's basis the factors have unit shocks, and the loadings are lower triangular.
        shocks, eye = factors - past @ ar, jnp.eye(self.factors, dtype=z.dtype)
        root = psd_factor(shocks.T @ shocks / steps + 1e-4 * eye)
        loadings, rotation = starts.lower_triangular(spread[:, None] * loadings @ root)
        basis = root @ rotation
        ar = solve(basis, eye) @ ar.reshape(self.lags, self.factors, self.factors).mT @ basis

        # Only a constant output has a spread under 0.3. A quarter adds up its months' noises, so
        # each of those starts smaller.
        noise_std = jnp.maximum(spread, 0.3) * jnp.sqrt(jnp.maximum(noise_var, 0.1))
        noise_std /= np.where(self.is_quarterly, 3, 1).astype(z.dtype)
        first_lag = jnp.eye(1, self.noise_lags, dtype=z.dtype)
        return {
            "factor.loadings": loadings[self._lower],
            "factor.ar": ar.ravel(),
            "noise.var": noise_std,
            "noise.ar": (noise_ar[:, None] * first_lag).ravel(),
        }


def _squared_covariances(columns: Array, others: Array) -> Array:
    """Return for each column the sum of its squared products with all the other array's columns."""
    return (columns * jnp.linalg.multi_dot([others, others.T, columns])).sum(0)
