"""Two other ways to write a model, turned into the one that the kernels use."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.linalg import precise
from jssm.kalman.system import AXES, Initial, System, as_gaussian
from jssm.kalman.timeline import kernel, sizes_of
from jssm.typing import ArrayLike


@precise
def with_inputs(
    system: System,
    inputs: ArrayLike,
    *,
    state: ArrayLike | None = None,
    obs: ArrayLike | None = None,
) -> System:
    """Return `system` with B u[t] added to x[t+1], and D u[t] to y[t].

    Args:
        system: the model without inputs.
        inputs: u, `(time, inputs)`. To forecast, include the future steps.
        state: B, `(states, inputs)`, with a leading time axis if it varies.
        obs: D, `(outputs, inputs)`, likewise.

    Returns:
        A system whose intercepts vary in time.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> driven = jssm.with_inputs(level, [[0], [0], [1], [1], [1]], obs=[[2.0]])
        >>> print(driven.obs_intercept[:, 0])
        [0. 0. 2. 2. 2.]
    """
    sizes, u = sizes_of(as_gaussian(system)), checks.real_array("inputs", inputs)
    if u.ndim != 2:
        raise InputError(f"inputs must have shape (time, inputs), got {u.shape}.")
    checks.finite("inputs", u)
    changes = {}
    for name, given, axis in (("state", state, "states"), ("obs", obs, "outputs")):
        if given is None:
            continue
        matrix, shape = checks.real_array(name, given), (sizes[axis], u.shape[1])
        if matrix.shape not in (shape, (len(u), *shape)):
            raise InputError(
                f"{name} must have shape ({axis}, inputs) = {shape}, got {matrix.shape}."
            )
        field = f"{name}_intercept"
        effect, intercept = (matrix * u[:, None]).sum(-1), getattr(system, field)
        if intercept is not None and intercept.shape not in (effect.shape, effect.shape[1:]):
            raise InputError(f"{field} has shape {intercept.shape}, but inputs has {len(u)} steps.")
        changes[field] = effect if intercept is None else effect + intercept
    if not changes:
        raise InputError("Give the inputs' coefficients as state=, as obs=, or both.")
    return dataclasses.replace(system, **changes)


def with_prior_before(system: System, mean: ArrayLike, cov: ArrayLike) -> System:
    """Return `system` with the prior N(mean, cov) on x[0], one step before the first observation.

    That step uses the first entry of any array that varies in time.

    Args:
        system: the model. Its own `initial` is dropped.
        mean: `(states,)`.
        cov: `(states, states)`.

    Returns:
        A system whose `initial` is the distribution of x[1] that this prior implies.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> first = jssm.with_prior_before(level, [3.0], [[2.0]]).initial
        >>> print(first.mean, first.cov)
        [3.] [[3.]]
    """
    sizes_of(as_gaussian(system))
    system = dataclasses.replace(system, initial=Initial(mean, cov))
    return dataclasses.replace(system, initial=Initial(*_first_state(system)))


@kernel()
def _first_state(system: System) -> tuple[Array, Array]:
    def first(name: str, default: Array | float = 0.0) -> Array:
        array = getattr(system, name)
        if array is None:
            return jnp.asarray(default)
        return array[0] if array.ndim > len(AXES[name]) else array

    assert system.initial is not None
    T, Q = first("transition"), first("state_cov")
    R = first("selection", jnp.eye(len(T), dtype=Q.dtype))
    mean = first("state_intercept") + T @ system.initial.mean
    return mean, T @ system.initial.cov @ T.T + R @ Q @ R.T
