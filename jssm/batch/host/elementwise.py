"""JAX's elementwise primitives in NumPy. Their arguments broadcast."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from jssm.batch.host.plan import Operation

_SAME_NAME = (
    "abs add ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh"
)
_SPECIAL = {"digamma": "digamma", "erf": "erf", "erfc": "erfc", "lgamma": "gammaln"}


def _special(name: str, *arguments: np.ndarray) -> np.ndarray:
    from scipy import special  # slow to import

    return getattr(special, name)(*arguments).astype(arguments[-1].dtype, copy=False)


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if which.dtype == bool and len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(which, cases, mode="clip")


def _truncated_quotient(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (x - np.fmod(x, y)) // y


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
    if x.dtype.kind == "f" and dtype.kind in "iu":
        x = np.nan_to_num(x)  # as in XLA
    return x.astype(dtype)


_PLAIN: dict[str, Operation] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(np, "arc" + name[1:]) for name in ("acos", "asin", "atan", "atan2")},
    **{name: getattr(np, "arc" + name[1:]) for name in ("acosh", "asinh", "atanh")},
    **{name: functools.partial(_special, own) for name, own in _SPECIAL.items()},
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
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
    "polygamma": lambda order, x: _special("polygamma", order.astype(int), x),
    "polynomial": lambda x, *a: functools.reduce(lambda y, own: y * x + own, a[::-1], 0 * x),
    "pow": _power,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select,
    "shift_right_arithmetic": np.right_shift,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}


def operation(name: str, dtype: np.dtype, params: Mapping[str, Any]) -> Operation | None:
    """Return a primitive whose result has that dtype, or None if it is not one of these."""
    if name == "div":
        return np.divide if dtype.kind == "f" else _truncated_quotient
    if name == "integer_pow":
        return np.square if params["y"] == 2 else functools.partial(_whole_power, params["y"])
    if name == "round":
        return np.rint if params["rounding_method"] else _round_half_away
    if name == "convert_element_type":
        return functools.partial(_convert, dtype)
    if name == "bitcast_convert_type":
        return operator.methodcaller("view", dtype)
    return _PLAIN.get(name)
