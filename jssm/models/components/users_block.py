"""Building a component's block, which is not taken on trust if a user wrote it."""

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


def is_users(part: "Component") -> bool:
    """Tell whether a component's `block` was written outside the package."""
    return not type(part).block.__module__.startswith("jssm.")


def built(part: "Component", params: Params, inputs: Inputs) -> Block:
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


def reads_history(part: "Component") -> bool:
    """Tell whether a step of a component's block may depend on other steps' inputs."""
    return is_users(part) and not _is_stepwise(part)


def check(part: "Component") -> None:
    """Raise any error that a block has at its first use, such as a wrong shape."""
    jax.eval_shape(functools.partial(_call_block, part), *_argument_shapes(part, False, 2))


def _call_block(part: "Component", params: Params, inputs: Inputs) -> Block:
    with users_code.marked():
        block = part.block(params, inputs)
    return Block.checked(block, part.name, part.states)


@functools.lru_cache(maxsize=256)
def _is_stepwise(part: "Component") -> bool:
    build = functools.partial(_call_block, part)
    return all(
        is_stepwise(build, functools.partial(_argument_shapes, part, optional_inputs))
        for optional_inputs in (False, True)
    )


def _argument_shapes(part: "Component", optional_inputs: bool, steps: int) -> tuple[PyTree, Inputs]:
    """Describe a block's parameters and inputs, with or without gaps and relative variances."""
    dtype, known = jnp.result_type(float), part.own_parameters().items()
    params = {name: jax.ShapeDtypeStruct(p.constraint.shape, dtype) for name, p in known}
    column: PyTree = jax.ShapeDtypeStruct((steps,), dtype)
    optional = column if optional_inputs else None
    exog: dict[str, PyTree] = dict.fromkeys(part.regressor_names, column)
    return params, Inputs(column, optional, exog, optional)
