"""JAX's elementwise primitives in NumPy. Their arguments broadcast."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import lax

from jssm.batch.host.plan import Operation

_SAME_NAME = "abs add ceil cos cosh exp expm1 floor log log1p sign sin sinh sqrt square tan tanh"
_POLYGAMMA_ORDERS = 1, 2, 3  # enough for the fourth derivative of a log density


def _special(name: str, *arguments: np.ndarray) -> np.ndarray:
    from scipy import special  # slow to import

    return getattr(special, name)(*arguments).astype(arguments[-1].dtype, copy=False)


def _log_gamma(x: np.ndarray) -> np.ndarray:
    return np.where(x == -np.inf, np.inf, _special("gammaln", x))


def _mended_by_xla(
    result: np.ndarray, unusual: np.ndarray, function: Operation, *arguments: np.ndarray
) -> np.ndarray:
    """Return `result` with XLA's own values where a mask is set, as at a function's poles."""
    if not unusual.any():
        return result
    rows = np.stack([np.broadcast_to(x, result.shape)[unusual] for x in arguments], 1)
    bits = rows.view(f"u{rows.itemsize}")  # which tell -0.0 from 0.0
    _, firsts, places = np.unique(bits, axis=0, return_index=True, return_inverse=True)
    result = np.array(result)
    result[unusual] = np.array([function(*row) for row in rows[firsts]])[places.ravel()]
    return result


def _digamma(x: np.ndarray) -> np.ndarray:
    return _mended_by_xla(_special("digamma", x), x <= 0, lax.digamma, x)


def _polygamma(order: np.ndarray, x: np.ndarray) -> np.ndarray:
    known = np.isin(order, _POLYGAMMA_ORDERS)
    result = _special("polygamma", np.where(known, order, 1).astype(int), x)
    return _mended_by_xla(result, ~known | (x <= 0) | (x == np.inf), lax.polygamma, order, x)


def _polynomial(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    """Evaluate by Horner's rule. The coefficients ascend in degree."""
    result = coefficients[-1] + np.zeros_like(x)
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def _sin_pi(x: np.ndarray) -> np.ndarray:
    """Return sin(pi x). Whole numbers are taken off first, which is exact."""
    whole = np.rint(x)
    return np.sin(np.pi * (x - whole)) * np.where(whole % 2 == 0, 1, -1).astype(x.dtype)


def _cos_pi(x: np.ndarray) -> np.ndarray:
    return _sin_pi(0.5 - np.abs(x - 2 * np.rint(x / 2)))


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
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
    result = x if exponent else np.ones_like(x)
    for bit in f"{abs(exponent):b}"[1:]:
        result = result * result * x if bit == "1" else result * result
    return 1 / result if exponent < 0 else result


def _round_half_away(x: np.ndarray) -> np.ndarray:
    return np.where(np.abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


def _convert(dtype: np.dtype, x: np.ndarray) -> np.ndarray:
    """Cast. In XLA, a float that no integer can hold becomes the nearest one, and NaN zero."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.astype(dtype)
    limits = np.iinfo(dtype)
    below, above = x <= float(limits.min), x >= float(limits.max + 1)
    whole = np.where(below | above | np.isnan(x), 0, x).astype(dtype)
    return np.where(below, dtype.type(limits.min), np.where(above, dtype.type(limits.max), whole))


_PLAIN: dict[str, Operation] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(np, "arc" + name[1:]) for name in ("acos", "asin", "atan", "atan2")},
    **{name: getattr(np, "arc" + name[1:]) for name in ("acosh", "asinh", "atanh")},
    **{name: functools.partial(_special, name) for name in ("erf", "erfc")},
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "cospi": _cos_pi,
    "digamma": _digamma,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lgamma": _log_gamma,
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
    "sinpi": _sin_pi,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}


def operation(name: str, dtype: np.dtype, params: Mapping[str, Any]) -> Operation | None:
    """Return a primitive whose result has that dtype, or None if it is not one of these."""
    if name == "div":
        return np.divide if dtype.kind == "f" else _whole_quotient
    if name == "rem":
        return np.fmod if dtype.kind == "f" else _whole_remainder
    if name == "integer_pow":
        return np.square if params["y"] == 2 else functools.partial(_whole_power, params["y"])
    if name == "round":
        return np.rint if params["rounding_method"] else _round_half_away
    if name == "convert_element_type":
        return functools.partial(_convert, dtype)
    if name == "bitcast_convert_type":
        return operator.methodcaller("view", dtype)
    return _PLAIN.get(name)
