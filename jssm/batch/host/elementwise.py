"""JAX's elementwise primitives in NumPy. Their arguments broadcast."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import lax

from jssm.batch.host.plan import Operation

# These orders are enough for the fourth derivative of a log density.
_POLYGAMMA_ORDERS = 1, 2, 3


def _special(name: str, *arguments: np.ndarray) -> np.ndarray:
    """Call a function of `scipy.special`, and keep the dtype of its last argument."""
    from scipy import special  # slow to import

    return getattr(special, name)(*arguments).astype(arguments[-1].dtype, copy=False)


def _log_gamma(x: np.ndarray) -> np.ndarray:
    return np.where(x == -np.inf, np.inf, _special("gammaln", x))


def _with_xla_values(
    result: np.ndarray, where: np.ndarray, function: Operation, *arguments: np.ndarray
) -> np.ndarray:
    """Replace the entries of `result` at the mask `where` with those of a JAX function.

    That is for the points at which SciPy and XLA may disagree, such as poles. The function is
    called once for each distinct point, and on scalars, so that it is compiled only once.
    """
    if not where.any():
        return result
    points = np.stack([np.broadcast_to(x, result.shape)[where] for x in arguments], axis=1)
    bits = points.view(f"u{points.itemsize}")  # Unlike floats, these tell -0.0 from 0.0.
    _, distinct, inverse = np.unique(bits, axis=0, return_index=True, return_inverse=True)
    distinct_values = np.array([function(*point) for point in points[distinct]])
    result = np.array(result)
    result[where] = distinct_values[inverse.ravel()]
    return result


def _digamma(x: np.ndarray) -> np.ndarray:
    return _with_xla_values(_special("digamma", x), x <= 0, lax.digamma, x)


def _polygamma(order: np.ndarray, x: np.ndarray) -> np.ndarray:
    is_usual_order = np.isin(order, _POLYGAMMA_ORDERS)
    result = _special("polygamma", np.where(is_usual_order, order, 1).astype(int), x)
    is_unusual = ~is_usual_order | (x <= 0) | (x == np.inf)
    return _with_xla_values(result, is_unusual, lax.polygamma, order, x)


def _polynomial(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    """Evaluate by Horner's rule. The coefficients ascend in degree."""
    result = coefficients[-1] + np.zeros_like(x)
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def _sin_pi(x: np.ndarray) -> np.ndarray:
    """Return sin(pi x). Whole numbers are taken off first, which is exact."""
    whole = np.rint(x)
    return np.sin(np.pi * (x - whole)) * np.where(whole % 2 == 0, 1, -1).astype(x.dtype)


def _cos_pi(x: np.ndarray) -> np.ndarray:
    """Return cos(pi x), as sin(pi (1/2 - d)), where d is the distance to an even number."""
    distance = np.abs(x - 2 * np.rint(x / 2))
    return _sin_pi(0.5 - distance)


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """Pick a case for each entry. A number out of range picks the first or the last."""
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    result = np.where(which >= len(cases) - 1, cases[-1], cases[0])
    for number in range(1, len(cases) - 1):
        result = np.where(which == number, cases[number], result)
    return result


def _whole_quotient(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Divide toward zero. XLA's quotient by zero has all its bits set."""
    return np.where(y == 0, ~np.zeros((), x.dtype), (x - np.fmod(x, y)) // y)


def _whole_remainder(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.where(y == 0, x, np.fmod(x, y))


def _power(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.power(x, y.astype(x.dtype, copy=False))


def _whole_power(exponent: int, x: np.ndarray) -> np.ndarray:
    """Raise to a power by repeated squaring, along the binary digits of the exponent."""
    if exponent == 0:
        return np.ones_like(x)
    result = x
    for digit in f"{abs(exponent):b}"[1:]:  # The leading 1 is `x` itself.
        result = result * result
        if digit == "1":
            result = result * x
    return 1 / result if exponent < 0 else result


def _round_half_away(x: np.ndarray) -> np.ndarray:
    whole = np.trunc(x)
    is_half = np.abs(x - whole) == 0.5
    return np.where(is_half, whole + np.sign(x), np.rint(x))


def _convert(dtype: np.dtype, x: np.ndarray) -> np.ndarray:
    """Cast as XLA does: a float beyond an integer type becomes its limit, and NaN becomes 0."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.astype(dtype)
    limits = np.iinfo(dtype)
    below, above = x <= float(limits.min), x >= float(limits.max + 1)
    whole = np.where(below | above | np.isnan(x), 0, x).astype(dtype)
    return np.where(below, dtype.type(limits.min), np.where(above, dtype.type(limits.max), whole))


# The primitives whose operation depends on no type or parameter.
_PLAIN: dict[str, Operation] = {
    "abs": np.abs,
    "acos": np.arccos,
    "acosh": np.arccosh,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "ceil": np.ceil,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "cos": np.cos,
    "cosh": np.cosh,
    "cospi": _cos_pi,
    "digamma": _digamma,
    "eq": np.equal,
    "erf": functools.partial(_special, "erf"),
    "erfc": functools.partial(_special, "erfc"),
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "jssm_late_zero": np.zeros_like,
    "jssm_moving_zero": np.zeros_like,
    "jssm_one_if_moving": np.zeros_like,
    "le": np.less_equal,
    "lgamma": _log_gamma,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "or": np.bitwise_or,
    "polygamma": _polygamma,
    "polynomial": _polynomial,
    "pow": _power,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select,
    "shift_right_arithmetic": np.right_shift,
    "sign": np.sign,
    "sin": np.sin,
    "sinh": np.sinh,
    "sinpi": _sin_pi,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "tan": np.tan,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}


def operation(name: str, dtype: np.dtype, params: Mapping[str, Any]) -> Operation | None:
    """Return the operation of a primitive with a result of `dtype`, if it is elementwise."""
    if name == "div":
        return np.divide if dtype.kind == "f" else _whole_quotient
    if name == "rem":
        return np.fmod if dtype.kind == "f" else _whole_remainder
    if name == "integer_pow":
        return np.square if params["y"] == 2 else functools.partial(_whole_power, params["y"])
    if name == "round":
        to_even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
        return np.rint if to_even else _round_half_away
    if name == "convert_element_type":
        return functools.partial(_convert, dtype)
    if name == "bitcast_convert_type":
        return operator.methodcaller("view", dtype)
    return _PLAIN.get(name)
