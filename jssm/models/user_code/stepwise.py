"""Proving that a user's function builds each step from that step's inputs alone.

Such a function may be given padded series, and in a forecast the future steps alone. The proof
traces it once for all lengths, with a symbol for the number of steps, so an array's shape shows
which axis is time. It holds if every operation carries that axis through, and acts alike at each
place along it. Whatever is not known to do so counts as reading other steps.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import export
from jax.extend.core import Jaxpr, JaxprEqn

from jssm.typing import PyTree

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor ge
    gt igamma igammac imag integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to
    max min mul name ne neg not one_minus_square or polygamma polynomial pow real rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stage
    stop_gradient sub tan tanh xor
"""
# Along time, each of these would drop that axis, repeat it, or change its length.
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
    except Exception:  # It needs the number itself, as `len` does. Real mistakes show later.
        return False
    time_comes_first = all(_time_axes(aval.shape) in ([], [0]) for aval in traced.out_avals)
    return time_comes_first and _is_stepwise_jaxpr(traced.jaxpr)


def _time_axes(shape: Sequence[Any]) -> list[int]:
    return [axis for axis, size in enumerate(shape) if export.is_symbolic_dim(size)]


def _parameter_values(value: Any) -> Iterator[Any]:
    """Yield all that an equation's parameters hold, however deep in tuples."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _parameter_values(item)
    else:
        yield getattr(value, "jaxpr", value)


def _is_stepwise_jaxpr(jaxpr: Jaxpr) -> bool:
    return all(map(_is_stepwise_equation, jaxpr.eqns))


def _is_stepwise_equation(equation: JaxprEqn) -> bool:
    name, values = equation.primitive.name, list(_parameter_values([*equation.params.values()]))
    if not all(_is_stepwise_jaxpr(value) for value in values if isinstance(value, Jaxpr)):
        return False
    reads_length = any(map(export.is_symbolic_dim, values))
    inputs, outputs = (
        [getattr(variable.aval, "shape", ()) for variable in variables]
        for variables in (equation.invars, equation.outvars)
    )
    if name in _CALLS or not any(map(_time_axes, inputs + outputs)):
        return not reads_length  # as a scan over time does, or a division by the number of steps
    if not all(map(_has_one_time_axis, outputs)):
        return False
    if not any(map(_time_axes, inputs)) and name not in _REPEATING:
        return False
    return name in _ALWAYS_STEPWISE or _leaves_time_alone(name, equation.params, inputs, outputs[0])


def _has_one_time_axis(shape: Sequence[Any]) -> bool:
    """Tell whether one axis is as long as the series, and no other depends on its length."""
    return [str(shape[axis]) for axis in _time_axes(shape)] == ["steps"]


def _leaves_time_alone(
    name: str, params: dict[str, Any], inputs: list[Sequence[Any]], result: Sequence[Any]
) -> bool:
    """Judge a primitive that can move values along time, yet return an array of the same length."""
    (time,) = _time_axes(result)
    if name in _ACTS_ALONG:
        return time not in _parameter_values(params[_ACTS_ALONG[name]])
    if name == "pad":
        return bool(_time_axes(inputs[0])) and not any(params["padding_config"][time])
    if name == "reshape":
        (time_before,) = _time_axes(inputs[0])
        same_place = math.prod(inputs[0][:time_before]) == math.prod(result[:time])
        return same_place and params["dimensions"] is None
    if name == "dynamic_update_slice":
        return _time_axes(inputs[1]) == [time]
    if name == "gather":
        if not _time_axes(inputs[0]):
            return True  # Each step looks up a constant table.
        (own,) = _time_axes(inputs[0])
        whole = export.is_symbolic_dim(params["slice_sizes"][own])
        return whole or own in params["dimension_numbers"].operand_batching_dims
    if name.startswith("scatter"):
        numbers = params["dimension_numbers"]
        spanned = [
            axis
            for axis in range(len(result))
            if axis not in (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        ]
        window = dict(zip(spanned, numbers.update_window_dims, strict=True))
        whole = time in window and _time_axes(inputs[2]) == [window[time]]
        return whole or time in numbers.operand_batching_dims
    return False
