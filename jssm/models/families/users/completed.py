"""A user's family, with all that the rest of jssm asks of a family."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman import users_code
from jssm.kalman.timeline import float_type
from jssm.models.families.averages import standard_deviation
from jssm.models.families.family import AnyArray, Family
from jssm.models.families.users import methods, searches, table
from jssm.models.families.users.fields import as_call, comparable, fields_of, with_fields
from jssm.models.families.users.supports import SUPPORTS, Support
from jssm.models.inputs import Units
from jssm.models.model import Parameter, Params
from jssm.models.parameters.constraints import Constraint, Dispersion, Variance
from jssm.models.parameters.param import Bounded, Param

# A guess moves only if that makes its value more likely by this much, in logs.
_WORTH_A_MOVE = 0.4


class Completed(Family):
    """What a model holds in the place of a user's `jssm.Family`.

    Each method calls the user's own if there is one, and else works from the density, in JAX.
    """

    has_known_shape = False

    def __init__(self, written: Any) -> None:
        fields = fields_of(written)
        if checks.is_traced(fields):
            raise InputTypeError(
                f"A field of {type(written).__name__} is traced, but a model holds constants only. "
                "Leave it out here, and pass it in params."
            )
        self.written: Any = with_fields(type(written), fields)  # a copy, which nothing changes
        self.name = getattr(written, "name", type(written).__name__.lower())
        self.samples = written.samples

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Completed) and comparable(self.written) == comparable(
            other.written
        )

    def __hash__(self) -> int:
        return hash(comparable(self.written))

    def __repr__(self) -> str:
        return as_call(type(self.written), fields_of(self.written))

    def check(self) -> None:
        """Raise any error that the family would have at its first use."""
        checks.choice(f"{type(self.written).__name__}.support", self.written.support, SUPPORTS)
        checks.whole_number("samples", self.samples, 0)
        self.check_name()
        comparable(self.written)
        for key, (constraint, fixed) in self.own_parameters().items():
            if constraint.shape != ():
                raise InputError(
                    f"{self.name}.{key} has the shape {constraint.shape}, but a family's "
                    "parameters are single numbers. Give each entry its own name."
                )
            if fixed is not None:
                constraint.check(f"{self.name}.{key}", fixed)
        methods.check(self.written)

    @property
    def values(self) -> Support:
        """The set of values that the family declares."""
        return SUPPORTS[self.written.support]

    @property
    def support(self) -> str:  # type: ignore[override]
        restriction = f" that {self!r} can take" if self.defines("outside") else ""
        return f"{self.values.wording}{restriction}, but has {{}}"

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return self.values.is_discrete

    @property
    def ends(self) -> tuple[float, float]:
        return self.values.ends

    def defines(self, method: str) -> bool:
        """Tell whether the user wrote one of the optional methods."""
        return methods.is_defined(self.written, method)

    def constraints(self) -> dict[str, Constraint]:
        constraints: dict[str, Constraint] = {}
        for key, allowed in self.written.constraints().items():
            if isinstance(allowed, Param):
                constraints[key] = Bounded(allowed)
            elif isinstance(allowed, Variance):
                constraints[key] = Dispersion(functools.partial(_mean_unit, allowed), allowed.shape)
            else:
                raise InputTypeError(
                    f"{self.name}.{key} needs a Variance() or a Param(...), got {allowed!r}."
                )
        return constraints

    def own_parameters(self) -> dict[str, Parameter]:
        return {
            key: Parameter(constraint, fixed=getattr(self.written, key, None))
            for key, constraint in self.constraints().items()
        }

    def outside(self, params: Mapping[str, AnyArray], y: AnyArray) -> AnyArray:
        is_outside = self.values.outside(y)
        if not self.defines("outside"):
            return is_outside
        if isinstance(y, Array):
            return is_outside | self._call("outside", y)
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            return is_outside | np.asarray(self.written.outside(y))

    def guess(self, params: Params, y: Array) -> Array:
        """Return a signal at which each value is about as likely as it can be.

        The search starts from the support's link, so it ends at once if that is the family's too.
        """
        values = lax.stop_gradient(self._possible(y))
        if self.defines("guess"):
            signal = jnp.broadcast_to(self._call("guess", values), y.shape).astype(y.dtype)
        else:
            signal = _each(self._likely_signal, self._starting_params(y.dtype), values)
        return jnp.where(jnp.isnan(y), jnp.nan, jnp.where(jnp.isfinite(signal), signal, 0))

    def log_density(self, params: Params, y: Array, signal: Array) -> Array:
        """Return the whole log-density. An impossible value, as a gap may hold, is replaced."""
        return _each(self._density_of_one, params, self._possible(y), signal)

    def tables(self, params: Params, signal: Array) -> table.Table:
        """Return the distribution at each signal of a flat array."""
        return jax.vmap(self._table)(params, signal)

    def mean_and_variance(
        self, params: Mapping[str, AnyArray], mean: AnyArray, variance: AnyArray
    ) -> tuple[Array, Array]:
        def of_one(params: Params, mean: Array, variance: Array) -> tuple[Array, Array]:
            if self.defines("mean_and_variance"):
                moments = self._call("mean_and_variance", params, mean, variance)
                return jnp.asarray(moments[0], mean.dtype), jnp.asarray(moments[1], mean.dtype)
            signals = mean + table.SIGNAL_NODES.astype(mean.dtype) * standard_deviation(variance)
            tables = jax.vmap(self._table, (None, 0))(params, signals)
            y_mean, y_variance = table.moments_over_signal(tables, self.values)
            return y_mean, jnp.where(jnp.isinf(variance), jnp.inf, y_variance)

        return _each(of_one, params, mean, variance)

    def mean_at(self, params: Params, signal: Array) -> Array:
        """One table suffices. The mean stays finite at far signals, which sums weigh little."""
        if self.defines("mean_and_variance"):
            return super().mean_at(params, signal)
        means = _each(lambda params, signal: self._table(params, signal).mean, params, signal)
        return jnp.where(jnp.isfinite(means), means, 0)

    def predictive_cdf(self, params: Params, mean: Array, std: Array, y: Array) -> Array:
        """Return the average of the user's `cdf` over a normal signal.

        The nodes crowd about the signal at which it passes a half, where it may be nearly a step.
        """

        def of_one(params: Params, mean: Array, std: Array, y: Array) -> Array:
            def given(node: Array) -> Array:
                return self._call("cdf", params, y, mean + node * std)

            reach = jnp.full_like(mean, 4)
            starts_high = given(-reach) > 0.5
            middle = searches.bisect(lambda x: (given(x) > 0.5) != starts_high, -reach, reach, 20)
            t = jnp.linspace(-12.5, 12.5, 257, dtype=mean.dtype)
            nodes = middle + 1e-4 * jnp.sinh(t)
            weights = jnp.exp(-(nodes**2) / 2) * jnp.cosh(t)
            return jnp.average(jax.vmap(given)(nodes.clip(-8, 8)), weights=weights)

        return _each(of_one, params, mean, std, y)

    def sample(self, params: Params, key: Array, signal: Array) -> Array:
        def of_one(params: Params, signal: Array, uniform: Array) -> Array:
            return table.invert(self._table(params, signal), self.values, uniform)

        is_known = ~jnp.isnan(signal)
        signal = jnp.where(is_known, signal, 0)
        if self.defines("sample"):
            drawn = jnp.asarray(self._call("sample", params, key, signal), signal.dtype)
        else:
            drawn = _each(
                of_one, params, signal, jax.random.uniform(key, signal.shape, signal.dtype)
            )
        return jnp.where(is_known, drawn, jnp.nan)

    def _call(self, method: str, *arguments: object) -> Any:
        with users_code.marked():
            return getattr(self.written, method)(*arguments)

    def _possible(self, y: Array) -> Array:
        """Return y, with an ordinary value of the support in the place of any impossible one."""
        ordinary = 0 if self.is_discrete else self.values.inverse_link(jnp.zeros_like(y))
        return jnp.where(self.outside({}, y) | ~jnp.isfinite(y), ordinary, y)

    def _starting_params(self, dtype: np.dtype) -> Params:
        """Return the fixed values, and the starts of the others. A variance starts at 1."""
        params = {}
        for key, (constraint, fixed) in self.own_parameters().items():
            start = constraint.start if isinstance(constraint, Bounded) else 1
            params[key] = jnp.asarray(start if fixed is None else fixed, dtype)
        return params

    # The methods below are for one value or one signal.

    def _density_of_one(self, params: Params, y: Array, signal: Array) -> Array:
        return jnp.asarray(self._call("log_density", params, y, signal), signal.dtype)

    def _likely_signal(self, params: Params, y: Array) -> Array:
        density, start = functools.partial(self._density_of_one, params, y), self.values.link(y)
        peak, height = searches.climb(density, start, _WORTH_A_MOVE)
        # A value may have no most likely signal, as a zero has no most likely scale.
        has_peak = density(2 * peak - start) <= height
        return jnp.where(has_peak, peak, start)

    def _table(self, params: Params, signal: Array) -> table.Table:
        def density(params: Params, y: Array, signal: Array) -> Array:
            return jnp.where(self.outside({}, y), -jnp.inf, self.log_density(params, y, signal))

        return table.tabulate(density, self.values, params, signal)


def _mean_unit(variance: Variance, units: Units) -> Array:
    """Return one unit for all outputs, since they share the family's parameters."""
    return jnp.mean(jnp.asarray(variance.unit(units)))


def _each(function: Callable[..., Any], params: Mapping[str, Array], *arrays: Array) -> Any:
    """Apply a function of single numbers to each element. So no value can depend on another."""
    dtype, keys = float_type(arrays), list(params)

    def of_numbers(*numbers: Array) -> Any:
        return function(dict(zip(keys, numbers, strict=False)), *numbers[len(keys) :])

    return jnp.vectorize(of_numbers)(*(jnp.asarray(x, dtype) for x in (*params.values(), *arrays)))
