"""Building a component's block, with the care that a user's code needs.

A built-in block computes each step from that step's inputs. A user's block may read other steps,
as a lag does. Unless `is_stepwise` proves that it does not, it is built from the whole series.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jssm.kalman import users_code
from jssm.models.components.block import Block
from jssm.models.inputs import Inputs
from jssm.models.model import Params
from jssm.models.user_code.stepwise import is_stepwise
from jssm.models.user_code.whole_series import at_steps, built_from_whole, check_cover
from jssm.typing import PyTree

if TYPE_CHECKING:
    from jssm.models.components.component import Component


def is_users(part: Component) -> bool:
    """Tell whether a component's `block` was written outside the package."""
    return not type(part).block.__module__.startswith("jssm.")


def build(part: Component, params: Params, inputs: Inputs) -> Block:
    """Return a component's checked block at some steps, given its own parameters."""
    if not is_users(part):
        return part.block(params, inputs).checked(part.name, part.states)
    if inputs.time is None or not reads_history(part):
        return _call_block(part, params, inputs)

    def wanted_steps(whole: Inputs) -> Block:
        block = _call_block(part, params, whole)
        check_cover(part.name, block.varying(), len(whole.time))
        return block._replace(**at_steps(block.varying(), inputs.time))

    return built_from_whole(wanted_steps, inputs)


def reads_history(part: Component) -> bool:
    """Tell whether a step of a component's block may depend on other steps' inputs."""
    return is_users(part) and not _is_stepwise(part)


def check(part: Component) -> None:
    """Raise any error that a block has at its first use, such as a wrong shape."""
    params, inputs = _argument_shapes(part, optional_inputs=False, steps=2)
    jax.eval_shape(functools.partial(_call_block, part), params, inputs)


def _call_block(part: Component, params: Params, inputs: Inputs) -> Block:
    with users_code.marked():
        block = part.block(params, inputs)
    # It may be no `Block` at all, which `checked` reports.
    return Block.checked(block, part.name, part.states)


@functools.lru_cache(maxsize=256)
def _is_stepwise(part: Component) -> bool:
    call = functools.partial(_call_block, part)
    return all(
        is_stepwise(call, functools.partial(_argument_shapes, part, optional_inputs))
        for optional_inputs in (False, True)
    )


def _argument_shapes(part: Component, optional_inputs: bool, steps: int) -> tuple[PyTree, Inputs]:
    """Describe a block's parameters and inputs, with or without gaps and relative variances."""
    dtype = jnp.result_type(float)
    params = {
        key: jax.ShapeDtypeStruct(parameter.constraint.shape, dtype)
        for key, parameter in part.own_parameters().items()
    }
    column: PyTree = jax.ShapeDtypeStruct((steps,), dtype)
    optional = column if optional_inputs else None
    exog: dict[str, PyTree] = dict.fromkeys(part.regressor_names, column)
    return params, Inputs(time=column, gap=optional, exog=exog, relative_var=optional)
