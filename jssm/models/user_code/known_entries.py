"""Reading from a function's definition which entries of its result are constants.

`jnp.diag(variances)` has zeros off its diagonal whatever the variances are. The function's
operations are followed with NaN in place of each number that depends on its arguments. An operation
that is not known to keep constants apart makes its whole result NaN.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import partial_eval

from jssm import checks
from jssm.kalman.lanes.rules import bind
from jssm.typing import PyTree

# An array of floats has NaN at its unknown entries. Any other is wholly known, or else None.
_Known = np.ndarray | None

# In these, a NaN reaches every entry that its number could change.
_CARRY_NAN = """
    add broadcast_in_dim concatenate copy div mul neg pad reshape scatter scatter-add select_n slice
    squeeze stack sub transpose
"""
# These make masks and indices, such as those of `jnp.eye`, if all their arguments are known.
_MAKE_MASKS = "and convert_element_type eq ge gt iota le lt ne not or"


def known_entries(function: Callable[..., Sequence[Array]], *arguments: PyTree) -> list[np.ndarray]:
    """Return a function's arrays of floats, with NaN at the entries that may not be constants."""
    traced = jax.make_jaxpr(function)(*arguments)
    needed, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)
    unknown = [_unknown(variable) for variable in needed.invars]
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        return [np.asarray(x, float) for x in _follow(needed, traced.consts, unknown)]


def _follow(jaxpr: Jaxpr, constants: Sequence[Array], arguments: Sequence[_Known]) -> list[_Known]:
    known: dict[Var, _Known] = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, constant in zip(jaxpr.constvars, constants, strict=True):
        known[variable] = _of_constant(variable, constant)

    def read(atom: Var | Literal) -> _Known:
        return _of_constant(atom, atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _results(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _results(equation: JaxprEqn, operands: list[_Known]) -> Sequence[_Known]:
    name, arrays = equation.primitive.name, [x for x in operands if x is not None]
    if name == "jit":
        inner: ClosedJaxpr = equation.params["jaxpr"]
        return _follow(inner.jaxpr, inner.consts, operands)
    has_nan = any(np.isnan(x).any() for x in arrays)
    is_cast_of_floats = name == "convert_element_type" and _has_floats(equation.outvars[0])
    carries_nan = name in _CARRY_NAN.split() or is_cast_of_floats
    is_followed = carries_nan or (name in _MAKE_MASKS.split() and not has_nan)
    if not is_followed or len(arrays) < len(operands):
        return [_unknown(variable) for variable in equation.outvars]
    (result,) = map(np.asarray, bind(equation, *map(jax.numpy.asarray, arrays)))
    if name == "mul":  # Zero times an unknown number is zero.
        result = np.where((arrays[0] == 0) | (arrays[1] == 0), np.zeros_like(result), result)
    return [result]


def _has_floats(atom: Var | Literal) -> bool:
    return getattr(atom.aval, "dtype", None) in (np.float32, np.float64)


def _unknown(atom: Var | Literal) -> _Known:
    aval: PyTree = atom.aval
    return np.full(aval.shape, np.nan, aval.dtype) if _has_floats(atom) else None


def _of_constant(atom: Var | Literal, value: Array) -> _Known:
    dtype = getattr(atom.aval, "dtype", None)
    if checks.is_traced(value) or not isinstance(dtype, np.dtype):
        return _unknown(atom)
    return np.asarray(value, dtype)
