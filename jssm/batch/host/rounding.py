"""Sending a user's function to XLA if it could turn a difference in rounding into a jump.

NumPy and XLA can disagree in three ways:

- XLA rearranges arithmetic, so its last digits are not NumPy's. It divides by a constant by
  multiplying with the inverse, and `floor(49 / 49)` is then 0.
- XLA turns a product with a mask into a choice, so that False times NaN is 0.
- XLA's result of dividing a whole number by zero depends on what it can simplify.

jssm's own code is written to give the same result either way.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jssm.batch.host import selections
from jssm.batch.host.plan import Variable
from jssm.batch.host.support import BOOL, FLOATS, UnsupportedError, dtype_of

# These do not round: their results are among their arguments' values, or are whole numbers.
_EXACT = selections.MOVING | {
    "abs",
    "broadcast_in_dim",
    "ceil",
    "clamp",
    "convert_element_type",
    "dynamic_slice",
    "dynamic_update_slice",
    "floor",
    "iota",
    "max",
    "min",
    "neg",
    "reduce_max",
    "reduce_min",
    "rem",
    "round",
    "select_n",
    "sign",
    "split",
    "unstack",
}
# These are discontinuous. So is any step from floats to flags or whole numbers.
_JUMPING = {"ceil", "floor", "rem", "round", "sign", "sort"}
_CONTROL_FLOW = {"cond", "scan", "while"}


class RoundingWatch:
    """Follows which variables a user's function has computed with rounding."""

    def __init__(self) -> None:
        self._rounded: set[Variable] = set()

    def check(
        self,
        equation: JaxprEqn,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        constants: Mapping[Variable, np.ndarray],
    ) -> None:
        """Raise `UnsupportedError` if the function's next equation is unsafe in NumPy.

        If it is safe, record whether its outputs are rounded.
        """
        name = equation.primitive.name
        gives_floats = any(dtype_of(variable.aval) in FLOATS for variable in equation.outvars)
        if name in _CONTROL_FLOW:
            raise UnsupportedError(f"{name} in a user's function")
        if gives_floats and _converts_a_mask(equation) and inputs[0] not in constants:
            raise UnsupportedError("a mask as a number in a user's function")
        if name == "div" and not gives_floats and _may_be_zero(constants.get(inputs[1])):
            raise UnsupportedError("a whole division that may be by zero in a user's function")

        takes_rounded = not self._rounded.isdisjoint(inputs)
        can_jump = name in _JUMPING or not gives_floats
        if takes_rounded and can_jump and not _tests_for_nan(name, inputs):
            raise UnsupportedError(f"{name} of a rounded value in a user's function")
        if gives_floats and (takes_rounded or name not in _EXACT):
            self._rounded.update(outputs)


def _converts_a_mask(equation: JaxprEqn) -> bool:
    is_conversion = equation.primitive.name == "convert_element_type"
    return is_conversion and dtype_of(equation.invars[0].aval) in BOOL


def _may_be_zero(value: np.ndarray | None) -> bool:
    """Tell whether any entry may be zero. `value` is None unless it is constant."""
    return value is None or not np.all(value)


def _tests_for_nan(name: str, inputs: Sequence[Variable]) -> bool:
    """Tell whether a primitive is `isfinite(x)`, or `isnan(x)`, which JAX writes as `x != x`."""
    return name == "is_finite" or (name in ("eq", "ne") and inputs[0] == inputs[1])
