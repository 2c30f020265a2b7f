"""Two other ways to write a model, turned into the one that the kernels use."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jssm import checks
from jssm.kalman.linalg import precise
from jssm.kalman.system import AXES, Initial, System
from jssm.kalman.timeline import kernel, sizes_of


@precise
def with_inputs(system: System, inputs: Any, *, state: Any = None, obs: Any = None) -> System:
    """Return `system` with B u[t] added to x[t+1], and D u[t] to y[t].

    Args:
        system: the model without inputs.
        inputs: u, `(time, inputs)`. To forecast, include the future steps.
        state: B, `(states, inputs)`, with a leading time axis if it varies.
        obs: D, `(outputs, inputs)`, likewise.
    """
    sizes, inputs = sizes_of(system), checks.real_array("inputs", inputs)
    if inputs.ndim != 2:
        raise ValueError(f"inputs must have shape (time, inputs), got {inputs.shape}.")
    checks.finite("inputs", inputs)
    changes = {}
    for name, matrix, axis in (("state", state, "states"), ("obs", obs, "outputs")):
        if matrix is None:
            continue
        matrix, shape = checks.real_array(name, matrix), (sizes[axis], inputs.shape[1])
        if matrix.shape not in (shape, (len(inputs), *shape)):
            raise ValueError(
                f"{name} must have shape ({axis}, inputs) = {shape}, got {matrix.shape}."
            )
        field = f"{name}_intercept"
        effect, intercept = (matrix * inputs[:, None]).sum(-1), getattr(system, field)
        if intercept is not None and intercept.shape not in (effect.shape, effect.shape[1:]):
            raise ValueError(
                f"{field} has shape {intercept.shape}, but inputs has {len(inputs)} steps."
            )
        changes[field] = effect if intercept is None else effect + intercept
    if not changes:
        raise ValueError("Give the inputs' coefficients as state=, as obs=, or both.")
    return dataclasses.replace(system, **changes)


def with_prior_before(system: System, mean: Any, cov: Any) -> System:
    """Return `system` with the prior N(mean, cov) on x[0], one step before the first observation.

    That step uses the first entry of any array that varies in time.
    """
    sizes_of(system)
    system = dataclasses.replace(system, initial=Initial(mean, cov))
    return dataclasses.replace(system, initial=Initial(*_first_state(system)))


@kernel()
def _first_state(system: System) -> tuple[Any, Any]:
    def first(name: str, default: Any = None) -> Any:
        array = getattr(system, name)
        return default if array is None else array[0] if array.ndim > len(AXES[name]) else array

    assert system.initial is not None
    T, Q = first("transition"), first("state_cov")
    R = first("selection", jnp.eye(len(T), dtype=Q.dtype))
    mean = first("state_intercept", 0.0) + T @ system.initial.mean
    return mean, T @ system.initial.cov @ T.T + R @ Q @ R.T
