"""Proving that a user's function builds each step from that step's inputs alone.

Such a function may be given padded series, and in a forecast the future steps alone. The proof
traces it once for all lengths, with a symbol for the number of steps, so an array's shape shows
which axis is time. It holds if every operation carries that axis through, and acts alike at each
place along it. Whatever is not known to do so counts as reading other steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import export
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jssm.kalman.native import twin
from jssm.typing import PyTree

Shape = Sequence[Any]  # of whole numbers, and of expressions in the symbol for the number of steps

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor ge
    gt igamma igammac imag integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to
    max min mul name ne neg not one_minus_square or polygamma polynomial pow real rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stage
    stop_gradient sub tan tanh xor
"""
# If one of these acted along time, it would drop that axis, repeat it, or change its length. The
# shape of its result would show that.
_SHOWN_BY_SHAPES = """
    argmax argmin broadcast_in_dim concatenate dot_general dynamic_slice reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum slice split squeeze stack tile transpose unstack
"""
_ALWAYS_STEPWISE = frozenset((_ELEMENTWISE + _SHOWN_BY_SHAPES).split())
# Only these may make a time axis where there was none, since they fill it with copies.
_REPEATING = frozenset({"broadcast_in_dim", "iota", "tile"})
# These do nothing to an array but hand it to their own jaxprs.
_CALLS = frozenset(
    {"closed_call", "custom_jvp_call", "custom_vjp_call", "eval_jaxpr", "jit", "remat2"}
    | {"cond", "scan", "while"}
)
# The parameter that names the axes along which each of these moves or counts.
_ACTS_ALONG = {
    **dict.fromkeys(("cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum"), "axis"),
    "iota": "dimension",
    "rev": "dimensions",
    "sort": "dimension",
}


def is_stepwise(build: Callable[..., PyTree], arguments: Callable[[Any], Sequence[PyTree]]) -> bool:
    """Tell whether each step of the results is known to depend on the same step's inputs alone.

    Args:
        build: a function in JAX, whose results have time as their first axis, if they have it.
        arguments: gives the shapes of its arguments for some number of steps.
    """
    (steps,) = export.symbolic_shape("steps")
    try:
        traced = jax.make_jaxpr(build)(*arguments(steps))
    except Exception:  # It may need the number itself, as `len` does. A real mistake shows later.
        return False
    time_comes_first = all(_time_axes(aval.shape) in ([], [0]) for aval in traced.out_avals)
    return time_comes_first and _is_stepwise_jaxpr(traced.jaxpr)


def _time_axes(shape: Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if export.is_symbolic_dim(size)]


def _parameter_values(value: Any) -> Iterator[Any]:
    """Yield all that an equation's parameters hold, however deep, with closed jaxprs opened."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _parameter_values(item)
    else:
        yield getattr(value, "jaxpr", value)


def _is_stepwise_jaxpr(jaxpr: Jaxpr) -> bool:
    return all(map(_is_stepwise_equation, jaxpr.eqns))


def _is_stepwise_equation(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    parameters = list(_parameter_values(list(equation.params.values())))
    inner_jaxprs = [value for value in parameters if isinstance(value, Jaxpr)]
    if not all(map(_is_stepwise_jaxpr, inner_jaxprs)):
        return False
    inputs, outputs = _shapes(equation.invars), _shapes(equation.outvars)
    reads_time_axis = any(_time_axes(shape) for shape in inputs)
    writes_time_axis = any(_time_axes(shape) for shape in outputs)
    if name in _CALLS or not (reads_time_axis or writes_time_axis):
        # It must not use the number of steps, as a scan over time does, or a division by it.
        return not any(map(export.is_symbolic_dim, parameters))
    if not all(map(_has_one_time_axis, outputs)):
        return False
    # One of jssm's kernels, which `vmap` may map over time.
    if equation.primitive is twin.primitive:
        return not any(_time_axes(shape) for shape in twin.shapes_of_one_series(equation))
    if not reads_time_axis and name not in _REPEATING:
        return False
    return name in _ALWAYS_STEPWISE or _leaves_time_alone(name, equation.params, inputs, outputs[0])


def _shapes(variables: Sequence[Var | Literal]) -> list[Shape]:
    return [getattr(variable.aval, "shape", ()) for variable in variables]


def _has_one_time_axis(shape: Shape) -> bool:
    """Tell whether one axis is as long as the series, and no other depends on its length."""
    return [str(shape[axis]) for axis in _time_axes(shape)] == ["steps"]


def _leaves_time_alone(
    name: str, params: dict[str, Any], inputs: list[Shape], result: Shape
) -> bool:
    """Judge a primitive that can move values along time, yet return an array of the same length."""
    (time,) = _time_axes(result)
    if name in _ACTS_ALONG:
        return time not in _parameter_values(params[_ACTS_ALONG[name]])
    if name == "pad":
        return bool(_time_axes(inputs[0])) and not any(params["padding_config"][time])
    if name == "reshape":
        # Time stays in place if the axes in front of it hold as many entries as before.
        (time_before,) = _time_axes(inputs[0])
        same_place = math.prod(inputs[0][:time_before]) == math.prod(result[:time])
        return same_place and params["dimensions"] is None
    if name == "dynamic_update_slice":
        update = inputs[1]
        return _time_axes(update) == [time]  # It covers every step, and so cannot be shifted.
    if name == "gather":
        return _gather_is_stepwise(params, operand=inputs[0])
    if name.startswith("scatter"):
        return _scatter_is_stepwise(params, updates=inputs[2], result=result)
    return False


def _gather_is_stepwise(params: dict[str, Any], operand: Shape) -> bool:
    """Tell whether indexing takes all the steps at once, or looks up within each step."""
    if not _time_axes(operand):
        return True  # Each step looks up a constant table.
    (time,) = _time_axes(operand)
    takes_all_steps = export.is_symbolic_dim(params["slice_sizes"][time])
    return takes_all_steps or time in params["dimension_numbers"].operand_batching_dims


def _scatter_is_stepwise(params: dict[str, Any], updates: Shape, result: Shape) -> bool:
    """Tell whether an indexed update writes all the steps at once, or within each step."""
    (time,), numbers = _time_axes(result), params["dimension_numbers"]
    # Each axis of the result that is not indexed runs along one axis of the updates.
    indexed = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window_axes = [axis for axis in range(len(result)) if axis not in indexed]
    axis_in_updates = dict(zip(window_axes, numbers.update_window_dims, strict=True))
    writes_all_steps = time in axis_in_updates and _time_axes(updates) == [axis_in_updates[time]]
    return writes_all_steps or time in numbers.operand_batching_dims
