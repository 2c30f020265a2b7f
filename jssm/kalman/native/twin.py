"""A function with two bodies: a scan, and a call of the native kernel that must agree with it.

One JAX primitive stands for both, and the choice is made when it is lowered. So the scan is traced
only where it is used: on another device, in an export, and for derivatives that the kernel lacks.
The rules belong to the primitive, since JAX can drop a `custom_jvp` on a second derivative.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jssm.kalman.native import library
from jssm.kalman.native.functions import (
    Bodies,
    Curvature,
    Function,
    Indices,
    Linear,
    Results,
    Scored,
    Tangent,
    chosen,
    replaced,
)
from jssm.typing import PyTree

_Result = TypeVar("_Result")
_Flat = Callable[..., list[Array]]


class Twin(Bodies[_Result]):
    """A function that runs by whichever of its bodies suits the back end."""

    def __call__(self, *arguments: PyTree) -> _Result:
        leaves, structure = jax.tree.flatten(arguments)
        if library.current() == "scan" or _sharded(leaves):
            return self.scan(*arguments)
        leaves, function = list(map(jnp.asarray, leaves)), Results(self, structure)
        results = _Call(function)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(function.shapes(leaves)), results)


def _sharded(leaves: Sequence[Array]) -> bool:
    """Tell whether the work is spread over devices, which XLA can do only with the scan."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)
    return not all(mesh.empty for mesh in meshes)


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function of one series, under any number of vmaps."""

    function: Function
    vmaps: tuple[tuple[int | None, ...], ...] = ()  # the mapped axes, innermost first

    def __call__(self, *operands: Array) -> list[Array]:
        return primitive.bind(*operands, call=self)

    def body(self, native: bool) -> _Flat:
        """Return the function that one back end runs."""

        # This is traced late, outside the settings of the kernel that called.
        @jax.numpy_rank_promotion("allow")
        @jax.default_matmul_precision("highest")
        def of_one_series(*operands: Array) -> list[Array]:
            return self.function(operands, native)

        return functools.reduce(jax.vmap, self.vmaps, of_one_series)


primitive = Primitive("jssm_twin")
primitive.multiple_results = True


@primitive.def_impl
@functools.partial(jax.jit, static_argnames="call")
def _evaluate(*leaves: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return primitive.bind(*leaves, call=call)


@functools.lru_cache(maxsize=256)
def _traced(leaves: tuple[tuple[tuple[int, ...], np.dtype], ...], call: _Call) -> ClosedJaxpr:
    return jax.make_jaxpr(call.body(True))(*(jax.ShapeDtypeStruct(*x) for x in leaves))


def native_body(equation: JaxprEqn) -> ClosedJaxpr:
    """Return what the native back end runs for one use of the primitive."""
    leaves = cast(list[ShapedArray], [x.aval for x in equation.invars])
    return _traced(tuple((x.shape, x.dtype) for x in leaves), **equation.params)


@primitive.def_abstract_eval
def _shapes(*leaves: ShapedArray, call: _Call) -> list[ShapedArray]:
    results = _traced(tuple((x.shape, x.dtype) for x in leaves), call).out_avals
    return [ShapedArray(x.shape, x.dtype) for x in results]


def _lower(context: mlir.LoweringRuleContext, *leaves: PyTree, call: _Call) -> PyTree:
    module = context.module_context
    native = tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.for_export
    return mlir.lower_fun(call.body(native), multiple_results=True)(context, *leaves)


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], call: _Call
) -> tuple[list[Array], list[int]]:
    operands, axes = list(operands), list(axes)
    # Linear operands are mapped on their first axis, as results are, for a transpose swaps the two.
    for i in range(len(operands) - call.function.linear_count, len(operands)):
        if (axis := axes[i]) is not None:
            operands[i], axes[i] = jnp.moveaxis(operands[i], axis, 0), 0
    results = _Call(call.function, (*call.vmaps, tuple(axes)))(*operands)
    return results, [0] * len(results)


def _differentiate(
    operands: Sequence[Array], tangents: Sequence[Array], call: _Call
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moving = tuple(
        i for i, x in enumerate(tangents) if type(x) is not ad.Zero and x.dtype != jax.float0
    )

    def of_one_series(*arrays: Array) -> tuple[list[Array], dict[int, Array]]:
        return _with_tangents(
            call.function, arrays[: len(operands)], moving, arrays[len(operands) :]
        )

    vmaps = [(*axes, *chosen(axes, moving)) for axes in call.vmaps]
    mapped = functools.reduce(jax.vmap, vmaps, of_one_series)
    results, slopes = mapped(*operands, *chosen(tangents, moving))
    return results, [
        slopes[i] if i in slopes else ad.Zero(jax.typeof(x).to_tangent_aval())
        for i, x in enumerate(results)
    ]


def _with_tangents(
    function: Function, operands: Sequence[Array], moving: Indices, changes: Sequence[Array]
) -> tuple[list[Array], dict[int, Array]]:
    """Return one series' results, and by their numbers the tangents that may be other than zero."""
    if not moving:
        return _Call(function)(*operands), {}
    if isinstance(function, Scored):
        return _with_tangents_of_scalar(
            function.results, function.scored, operands, moving, changes
        )
    if isinstance(function, Results) and function.bodies.score:
        return _with_tangents_of_scalar(function, (), operands, moving, changes)
    if isinstance(function, Results) and (function.bodies.pullback or function.bodies.has_tangents):
        results = _Call(function)(*operands)
        moved = _floats(results)
        # No derivative comes through this operand: the scan, which gives further ones, ignores it.
        first = lax.stop_gradient(results[0])
        slopes = _Call(Tangent(function, moving, moved))(*operands, first, *changes)
        return results, dict(zip(moved, slopes, strict=True))

    def by_scan(own: list[Array]) -> list[Array]:
        return _Call(function).body(native=False)(*replaced(operands, moving, own))

    results, slopes = jax.jvp(by_scan, (chosen(operands, moving),), (list(changes),))
    return results, {i: slopes[i] for i in _floats(results)}


def _with_tangents_of_scalar(
    results: Results,
    scored: Indices,
    operands: Sequence[Array],
    moving: Indices,
    changes: Sequence[Array],
) -> tuple[list[Array], dict[int, Array]]:
    """Do as `_with_tangents` does, for results with a score and any gradients that follow them."""
    both = tuple(sorted({*scored, *moving}))
    found = _Call(Scored(results, both))(*operands)
    values, gradients = found[: -len(both)], dict(zip(both, found[-len(both) :], strict=True))
    along = [(change * gradients[i]).sum() for i, change in zip(moving, changes, strict=True)]
    slopes = {0: functools.reduce(jnp.add, along)}
    if scored:
        products = _Call(Curvature(results, scored, moving))(*operands, *changes)
        slopes |= dict(enumerate(products, len(values)))
    return values + [gradients[i] for i in scored], slopes


def _floats(arrays: Sequence[Array]) -> Indices:
    return tuple(i for i, x in enumerate(arrays) if jnp.issubdtype(x.dtype, jnp.floating))


def _transpose(cotangents: Sequence[Array], *operands: Array, call: _Call) -> list[Array | None]:
    function = call.function
    assert isinstance(function, Linear)
    seeded = tuple(i for i, x in enumerate(cotangents) if type(x) is not ad.Zero)
    if not seeded:
        return [None] * len(operands)
    known = len(operands) - function.linear_count
    vmaps = tuple((*axes[:known], *[0] * len(seeded)) for axes in call.vmaps)
    transposed = _Call(function.transposed(seeded), vmaps)
    found = transposed(*operands[:known], *chosen(cotangents, seeded))
    gradients: list[Array | None] = [None] * len(operands)
    for i, gradient in enumerate(found, known):
        if ad.is_undefined_primal(operands[i]):
            # An operand that a vmap's series share gets the sum of their gradients.
            shared = [level for level, axes in enumerate(call.vmaps[::-1]) if axes[i] is None]
            gradients[i] = gradient.sum(shared)
    return gradients


mlir.register_lowering(primitive, _lower)
batching.primitive_batchers[primitive] = _batch
ad.primitive_jvps[primitive] = _differentiate
ad.primitive_transposes[primitive] = _transpose
