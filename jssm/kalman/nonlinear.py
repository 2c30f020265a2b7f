"""A state-space model whose means are any functions of the state."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman import users_code
from jssm.kalman.system import Initial, checked_array, pytree
from jssm.typing import PyTree

# The axes of each array at one step.
_RANKS = {"state_cov": 2, "obs_cov": 2, "inputs": 1}


class _ByIdentity:
    """A function that `jit` tells from others by its identity, since it may not be hashable."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.function = function

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function


def _difference(residual: Callable[[Array, Array], Array] | None, a: Array, b: Array) -> Array:
    if residual is None:
        return a - b
    with users_code.marked():
        return jnp.atleast_1d(jnp.asarray(residual(a, b), a.dtype))


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearSystem:
    """A nonlinear state-space model with additive Gaussian noise.

        y[t]   = h(x[t]) + e[t]    e[t] ~ N(0, H[t])
        x[t+1] = f(x[t]) + w[t]    w[t] ~ N(0, Q[t])

    `loglik`, `filter`, `smooth`, `forecast` and `filter_step` take it with `method="extended"`, the
    default, or `"unscented"`. f and h are plain JAX functions, and may close over traced values.
    The arguments of a `jax.tree_util.Partial` are leaves of the system, as its arrays are.

    Attributes:
        transition: f, from `(states,)` to `(states,)`.
        observation: h, from `(states,)` to `(outputs,)`, or to a scalar.
        state_cov, obs_cov: Q and H, each with a leading time axis if it varies.
        initial: the mean and the covariance of x[1].
        inputs: `(time, inputs)`. f and h then take the step's row as a second argument.
        residual: a function that stands for the difference of two observations, to wrap angles.
        state_residual: the same for two states, if f wraps an angle among them.
        sigma_points: the alpha, beta and kappa of the unscented transform.

    Example:
        >>> system = jssm.NonlinearSystem(
        ...     transition=lambda x: 0.9 * x,
        ...     observation=jnp.exp,
        ...     state_cov=[[0.1]],
        ...     obs_cov=[[0.1]],
        ...     initial=jssm.Initial(mean=[0], cov=[[1]]),
        ... )
        >>> print(np.round(jssm.filter(system, [1.0, 1.5], method="extended").mean[:, 0], 2))
        [0.   0.32]
    """

    transition: Callable[..., Array]
    observation: Callable[..., Array]
    state_cov: Any
    obs_cov: Any
    initial: Initial
    inputs: Any = None
    residual: Callable[[Array, Array], Array] | None = None
    state_residual: Callable[[Array, Array], Array] | None = None
    sigma_points: Any = (1.0, 2.0, 1.0)

    def __post_init__(self) -> None:
        set_field = functools.partial(object.__setattr__, self)
        residuals = [x for x in ("residual", "state_residual") if getattr(self, x) is not None]
        for name in ("transition", "observation", *residuals):
            if not callable(function := getattr(self, name)):
                raise InputTypeError(f"{name} must be a function, got a {type(function).__name__}.")
            if not isinstance(function, jax.tree_util.Partial):
                set_field(name, jax.tree_util.Partial(_ByIdentity(function)))
        for name in ("state_cov", "obs_cov", *["inputs"] * (self.inputs is not None)):
            set_field(name, checked_array(name, getattr(self, name)))
        if self.inputs is not None and self.inputs.ndim == 1:
            set_field("inputs", self.inputs[:, None])
        set_field("sigma_points", tuple(self.sigma_points))
        first = self.initial
        if not isinstance(first, Initial) or first.mean is None or first.cov is None:
            raise InputError(
                "initial must be a jssm.Initial(mean=..., cov=...), to linearise about."
            )
        if first.diffuse is not None or first.stationary is not None:
            raise InputError(
                "A nonlinear system has no diffuse or stationary start. Give a wide cov."
            )
        self.sizes()

    def varying(self) -> dict[str, Array]:
        """Return the arrays that have a time axis."""
        arrays = {name: getattr(self, name) for name in _RANKS}
        return {k: x for k, x in arrays.items() if x is not None and x.ndim > _RANKS[k]}

    def with_arrays(self, **arrays: Array | None) -> NonlinearSystem:
        """Return the system with other arrays, unchecked, as one step of it needs."""
        other = object.__new__(NonlinearSystem)
        other.__dict__.update(self.__dict__ | arrays)
        return other

    def at(self, time: Array | slice | int) -> NonlinearSystem:
        """Return the system of one step, or of a span of steps."""
        return self.with_arrays(**{name: x[time] for name, x in self.varying().items()})

    def apply(self, function: Callable[..., Array], state: Array) -> Array:
        """Return the value of f or h, for the system of one step."""
        with users_code.marked():
            value = function(state) if self.inputs is None else function(state, self.inputs)
        return jnp.atleast_1d(jnp.asarray(value, state.dtype))

    def difference(self, y: Array, other: Array) -> Array:
        """Return one observation less another."""
        return _difference(self.residual, y, other)

    def state_difference(self, state: Array, other: Array) -> Array:
        """Return one state less another."""
        return _difference(self.state_residual, state, other)

    def values_of_functions(self) -> dict[str, Array]:
        """Return what each of its functions gives for a state, and any inputs, of ones."""
        row = None if self.inputs is None else jnp.ones(self.inputs.shape[-1])
        now, state = self.with_arrays(inputs=row), jnp.ones(self.initial.mean.size)
        y = jnp.ones((self.obs_cov.shape or (1,))[-1])
        return {
            "transition": now.apply(self.transition, state),
            "observation": now.apply(self.observation, state),
            "residual": now.difference(y, y),
            "state_residual": now.state_difference(state, state),
        }

    def sizes(self) -> dict[str, int]:
        """Return the numbers of states and outputs, having checked that all parts agree."""
        states, outputs = self.initial.mean.size, (self.obs_cov.shape or (1,))[-1]
        shapes = {
            "initial.mean": (self.initial.mean, (states,)),
            "initial.cov": (self.initial.cov, (states,) * 2),
        }
        shapes |= {
            "state_cov": (self.state_cov, (states,) * 2),
            "obs_cov": (self.obs_cov, (outputs,) * 2),
        }
        for name, (array, shape) in shapes.items():
            if array.shape != shape and (array.shape[1:] != shape or "initial" in name):
                raise InputError(f"{name} must have shape {shape}, got {array.shape}.")
        checks.state_count(states)
        if len(self.sigma_points) != 3:
            raise InputError(f"sigma_points must be (alpha, beta, kappa), got {self.sigma_points}.")
        values = jax.eval_shape(self.values_of_functions)
        for name, value in values.items():
            size = states if name in ("transition", "state_residual") else outputs
            if (found := value.shape) != (size,):
                raise InputError(f"{name} must return the shape {(size,)}, but returns {found}.")
        return {"states": states, "outputs": outputs}
