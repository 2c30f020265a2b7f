"""Keeping NumPy from a user's function if the function could turn rounding into a jump.

XLA rearranges arithmetic, so its last digits are not NumPy's. It divides by a constant by
multiplying, and `floor(49 / 49)` is then 0. It also takes a product with a mask for a choice, so
that False times NaN is 0. What it makes of a whole division by zero depends on what it can
simplify. jssm's own code is written to give the same result either way.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jssm.batch.host import selections
from jssm.batch.host.support import BOOL, FLOATS, UnsupportedError, dtype_of

# The results of these are among their arguments' values, or are whole numbers.
_EXACT = selections.MOVING | {
    *("broadcast_in_dim", "dynamic_slice", "dynamic_update_slice", "split", "unstack"),
    *("abs", "ceil", "clamp", "convert_element_type", "floor", "iota", "max", "min", "neg"),
    *("reduce_max", "reduce_min", "rem", "round", "select_n", "sign"),
}
# These are discontinuous. So is any step from floats to flags or whole numbers.
_JUMPING = {"ceil", "floor", "rem", "round", "sign", "sort"}
_CONTROL_FLOW = {"cond", "scan", "while"}


class RoundingWatch:
    """Follows which variables a user's function has computed with rounding."""

    def __init__(self) -> None:
        self._rounded: set[int] = set()

    def note(
        self,
        equation: JaxprEqn,
        inputs: Sequence[int],
        outputs: Sequence[int],
        constants: Mapping[int, np.ndarray],
    ) -> None:
        """Take in an equation of the function, or raise `UnsupportedError`."""
        name = equation.primitive.name
        if name in _CONTROL_FLOW:
            raise UnsupportedError(f"{name} in a user's function")
        gives_floats = any(dtype_of(variable.aval) in FLOATS for variable in equation.outvars)
        casts_mask = name == "convert_element_type" and dtype_of(equation.invars[0].aval) in BOOL
        if casts_mask and gives_floats and inputs[0] not in constants:
            raise UnsupportedError("a mask as a number in a user's function")
        if name == "div" and not gives_floats and not np.all(constants.get(inputs[1], 0)):
            raise UnsupportedError("a whole division that may be by zero in a user's function")
        takes_rounded = not self._rounded.isdisjoint(inputs)
        tests_for_nan = name == "is_finite" or (name in ("eq", "ne") and inputs[0] == inputs[1])
        if takes_rounded and not tests_for_nan and (name in _JUMPING or not gives_floats):
            raise UnsupportedError(f"{name} of a rounded value in a user's function")
        if gives_floats and (takes_rounded or name not in _EXACT):
            self._rounded.update(outputs)
