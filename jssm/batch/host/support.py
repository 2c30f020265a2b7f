"""The primitives that the translator takes, each with the types and parameters that it takes.

An equation with any other primitive, type, parameter or value of one sends its whole program to
XLA, so a new JAX cannot change a result. `tests/batch/host/` compares all that is listed with XLA.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.dtypes import float0
from jax.extend.core import JaxprEqn, Primitive, primitives

from jssm.kalman.native import calls, twin

Types = frozenset[np.dtype]
# A test of the value of a parameter.
Accepts = Callable[[Any], bool]


class UnsupportedError(Exception):
    """The function needs something that only XLA is trusted with, such as random numbers."""


def _types(names: str) -> Types:
    return frozenset(map(np.dtype, names.split()))


BOOL = _types("bool")
FLOATS = _types("float32 float64")
SIGNED = _types("int8 int16 int32 int64")
INTEGERS = SIGNED | _types("uint8 uint16 uint32 uint64")
NUMBERS = FLOATS | INTEGERS
ALL = NUMBERS | BOOL
INDICES = _types("int32 int64")  # XLA may read a large unsigned one as negative.


class OtherArguments(NamedTuple):
    """The arguments of a primitive that are not its data, such as indices or an exponent."""

    positions: slice
    types: Types


class Support(NamedTuple):
    """The uses of a primitive that NumPy computes as XLA does.

    Attributes:
        types: the types of its data. Unless `mixed`, its data and results all have the same one.
        parameters: for each parameter that it may have, a test of the value.
        others: its other arguments, if it has any.
        results: the types of its results, if they need not be that of the data.
        mixed: whether its arguments and results may each have any of `types`.
    """

    types: Types
    parameters: Mapping[str, Accepts] = {}
    others: OtherArguments | None = None
    results: Types | None = None
    mixed: bool = False


def _anything(_: object) -> bool:
    return True


def _one_of(*values: object) -> Accepts:
    return lambda value: value in values


def _any_value(names: str) -> dict[str, Accepts]:
    """Return parameters that a rule follows at every value, or that cannot change a result."""
    return dict.fromkeys(names.split(), _anything)


def _on_one_device(sharding: Any) -> bool:
    return sharding is None or (hasattr(sharding, "mesh") and sharding.mesh.empty)


def _is_plain_precision(precision: object) -> bool:
    """Accept any `lax.Precision`, all of which a CPU ignores. An algorithm may round instead."""
    return precision is None or (
        isinstance(precision, tuple) and all(isinstance(x, lax.Precision) for x in precision)
    )


def _combines_by(name: str) -> Accepts:
    """Accept a scatter's function of the old and the new entry, if it is just this primitive."""
    return lambda jaxpr: [equation.primitive.name for equation in jaxpr.eqns] == [name]


def _has_fields(*names: str) -> Accepts:
    return lambda value: getattr(value, "_fields", None) == names


def _is_full_accuracy(accuracy: Any) -> bool:
    return accuracy is None or getattr(accuracy, "name", None) in ("DEFAULT", "HIGHEST")


def _each(names: str, support: Support) -> dict[str, Support]:
    """Give the same support to several primitives."""
    return dict.fromkeys(names.split(), support)


_NONE = _one_of(None)
_SHARDING = {"sharding": _on_one_device, "out_sharding": _on_one_device}
_MODES = lax.GatherScatterMode
_INDEXING = {
    **_any_value("indices_are_sorted unique_indices"),
    **_SHARDING,
    "mode": _one_of(_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS),
}
_GATHER = _INDEXING | {
    "dimension_numbers": _has_fields(
        "offset_dims",
        "collapsed_slice_dims",
        "start_index_map",
        "operand_batching_dims",
        "start_indices_batching_dims",
    ),
    **_any_value("slice_sizes fill_value"),
}
_SCATTER = _INDEXING | {
    "dimension_numbers": _has_fields(
        "update_window_dims",
        "inserted_window_dims",
        "scatter_dims_to_operand_dims",
        "operand_batching_dims",
        "scatter_indices_batching_dims",
    ),
    "update_consts": _one_of(()),
}
_SECOND_IS_INDEX = OtherArguments(slice(1, 2), INDICES)
_REDUCTION = _any_value("axes") | _SHARDING

_ELEMENTWISE = {
    **_each(
        """acos acosh asin asinh atan atan2 atanh cos cosh cospi digamma erf erfc exp expm1
        lgamma log log1p logistic one_minus_square polygamma rsqrt sin sinh sinpi sqrt tan tanh""",
        Support(FLOATS, {"accuracy": _is_full_accuracy}),
    ),
    **_each("ceil floor jssm_late_zero jssm_moving_zero jssm_one_if_moving", Support(FLOATS)),
    **_each("add add_any clamp div neg rem sign square sub", Support(NUMBERS)),
    **_each("and not or xor", Support(INTEGERS | BOOL)),
    **_each("eq ge gt le lt ne", Support(ALL, results=BOOL)),
    **_each("max min", Support(ALL)),
    "abs": Support(FLOATS | SIGNED),
    "bitcast_convert_type": Support(NUMBERS, _any_value("new_dtype"), results=NUMBERS),
    "convert_element_type": Support(
        ALL, _any_value("new_dtype weak_type") | _SHARDING, results=ALL
    ),
    "integer_pow": Support(NUMBERS, _any_value("y")),
    "is_finite": Support(FLOATS, results=BOOL),
    "mul": Support(NUMBERS, {"out_dtype": _NONE}),
    "polynomial": Support(FLOATS, _any_value("unroll")),
    "pow": Support(FLOATS, others=OtherArguments(slice(1, 2), FLOATS | SIGNED)),
    "round": Support(
        FLOATS,
        {
            "rounding_method": _one_of(
                lax.RoundingMethod.AWAY_FROM_ZERO, lax.RoundingMethod.TO_NEAREST_EVEN
            )
        },
    ),
    "select_n": Support(ALL, others=OtherArguments(slice(0, 1), BOOL | _types("int32"))),
    "shift_right_arithmetic": Support(SIGNED),
}
_ARRAYS = {
    **_each("argmax argmin", Support(ALL, _any_value("axes index_dtype"), results=INDICES)),
    **_each("cummax cummin cumprod cumsum", Support(NUMBERS, _any_value("axis reverse"))),
    **_each("reduce_and reduce_or", Support(INTEGERS | BOOL, _REDUCTION)),
    **_each("reduce_max reduce_min reduce_prod reduce_sum", Support(NUMBERS, _REDUCTION)),
    **_each("rev squeeze", Support(ALL, _any_value("dimensions"))),
    **_each("stack unstack", Support(ALL, _any_value("axis"))),
    "broadcast_in_dim": Support(ALL, _any_value("shape broadcast_dimensions") | _SHARDING),
    "concatenate": Support(ALL, _any_value("dimension")),
    "dot_general": Support(
        NUMBERS,
        _any_value("dimension_numbers preferred_element_type")
        | _SHARDING
        | {"precision": _is_plain_precision},
    ),
    "empty": Support(ALL, _any_value("shape dtype") | _SHARDING),
    "iota": Support(NUMBERS, _any_value("dtype shape dimension") | _SHARDING),
    "pad": Support(ALL, _any_value("padding_config")),
    "reshape": Support(ALL, _any_value("new_sizes dimensions") | _SHARDING),
    "slice": Support(ALL, _any_value("start_indices limit_indices strides")),
    "sort": Support(
        ALL, _any_value("dimension num_keys") | {"is_stable": _one_of(True)}, mixed=True
    ),
    "split": Support(ALL, _any_value("sizes axis")),
    "tile": Support(ALL, _any_value("reps")),
    "transpose": Support(ALL, _any_value("permutation")),
}
_AT_INDICES = {
    "dynamic_slice": Support(
        ALL, _any_value("slice_sizes"), OtherArguments(slice(1, None), INDICES)
    ),
    "dynamic_update_slice": Support(ALL, {}, OtherArguments(slice(2, None), INDICES)),
    "gather": Support(ALL, _GATHER, _SECOND_IS_INDEX),
    "scatter": Support(ALL, _SCATTER | {"update_jaxpr": _NONE}, _SECOND_IS_INDEX),
    "scatter-add": Support(
        NUMBERS, _SCATTER | {"update_jaxpr": _combines_by("add")}, _SECOND_IS_INDEX
    ),
    "scatter-mul": Support(
        NUMBERS, _SCATTER | {"update_jaxpr": _combines_by("mul")}, _SECOND_IS_INDEX
    ),
}
# These hand their arguments on: unchanged, to jaxprs of their own, or to the native kernel.
_PASSING_PARAMETERS: dict[str, dict[str, Accepts]] = {
    "copy": {},
    "jssm_in_any_series": {},
    "jssm_mark": {},
    "name": _any_value("name"),
    "optimization_barrier": {},
    "stop_gradient": {},
    "cond": _any_value("branches branches_platforms"),
    "custom_jvp_call": _any_value("call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    "custom_linear_solve": _any_value("const_lengths jaxprs"),
    "custom_vjp_call": _any_value(
        "call_jaxpr fwd_jaxpr_thunk num_consts bwd out_trees symbolic_zeros"
    ),
    "jit": {
        **_any_value("jaxpr name inline keep_unused donated_invars in_layouts out_layouts"),
        **_any_value("in_shardings out_shardings"),
        "compiler_options_kvs": _one_of(()),
        "ctx_mesh": lambda mesh: mesh.empty,
    },
    "platform_index": _any_value("platforms"),
    "remat2": _any_value("jaxpr prevent_cse differentiated policy"),
    "scan": _any_value("jaxpr length reverse unroll num_consts num_carry ft_in ft_out"),
    "while": _any_value("cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    twin.primitive.name: _any_value("call"),
    calls.primitive.name: _any_value("request"),
}
SUPPORTED = {
    **_ELEMENTWISE,
    **_ARRAYS,
    **_AT_INDICES,
    **{name: Support(ALL, tests, mixed=True) for name, tests in _PASSING_PARAMETERS.items()},
}
# JAX's own primitives by name. Anyone may make another primitive under one of those names.
_JAX_PRIMITIVES = {x.name: x for x in vars(primitives).values() if isinstance(x, Primitive)}


def check(equation: JaxprEqn) -> None:
    """Raise `UnsupportedError` unless the list covers an equation."""
    name = equation.primitive.name
    is_namesake = name in _JAX_PRIMITIVES and equation.primitive is not _JAX_PRIMITIVES[name]
    if name not in SUPPORTED or is_namesake:
        raise UnsupportedError(name)
    support = SUPPORTED[name]
    for key, value in equation.params.items():
        if key not in support.parameters or not support.parameters[key](value):
            raise UnsupportedError(f"{name} with {key}={value}")
    arguments = [dtype_of(variable.aval) for variable in equation.invars]
    results = {dtype_of(variable.aval) for variable in equation.outvars}
    if not _takes_types(support, arguments, results):
        raise UnsupportedError(f"{name} from {arguments} to {results}")


def _takes_types(support: Support, arguments: list[np.dtype], results: set[np.dtype]) -> bool:
    """Tell whether a primitive is supported for these types of its arguments and results."""
    data = list(arguments)
    if support.others is not None:
        if not support.others.types.issuperset(arguments[support.others.positions]):
            return False
        del data[support.others.positions]
    if support.results is None:
        data += results
    elif not support.results.issuperset(results):
        return False
    have_one_type = len(set(data)) == 1
    return support.types.issuperset(data) and (support.mixed or have_one_type)


def dtype_of(aval: Any) -> np.dtype:
    """Return the dtype in which NumPy holds a traced value."""
    dtype = getattr(aval, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype in ALL:
        return dtype
    if isinstance(dtype, np.dtype) and dtype == float0:
        # This is the type of the derivative of a flag or a whole number, which nothing reads.
        return np.dtype(bool)
    raise UnsupportedError(f"values of the type {aval}")
