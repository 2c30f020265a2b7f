"""A function with two bodies: a scan, and a call of the native kernel that must agree with it.

One JAX primitive stands for both, and the choice is made when it is lowered. So the scan is traced
only where it is used: on another device, in an export, and for derivatives that the kernel lacks.
The rules belong to the primitive, since JAX can drop a `custom_jvp` on a second derivative.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jssm.kalman.native import library
from jssm.typing import PyTree

_Result = TypeVar("_Result")
_Flat = Callable[..., list[Array]]


@dataclasses.dataclass(frozen=True)
class Twin(Generic[_Result]):
    """Both bodies of a function of pytrees of arrays, written for one series.

    Attributes:
        scan: the definition.
        native: the same through the kernel.
        score: for a function whose only derivative is that of its first result, a scalar. It takes
            the arguments, and their like with True at the leaves whose gradient is wanted. It
            returns the results, and the arguments' like with those gradients.
    """

    scan: Callable[..., _Result]
    native: Callable[..., _Result]
    score: Callable[[PyTree, PyTree], tuple[_Result, PyTree]] | None = None

    def __call__(self, *arguments: PyTree) -> _Result:
        leaves, structure = jax.tree.flatten(arguments)
        if library.current() == "scan" or _sharded(leaves):
            return self.scan(*arguments)
        leaves = list(map(jnp.asarray, leaves))
        results = primitive.bind(*leaves, call=_Call(self, structure))
        shapes = jax.eval_shape(self.native, *jax.tree.unflatten(structure, leaves))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _sharded(leaves: Sequence[Array]) -> bool:
    """Tell whether the work is spread over devices, which XLA can do only with the scan."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)
    return not all(mesh.empty for mesh in meshes)


@dataclasses.dataclass(frozen=True)
class _Call:
    """A twin as a function of leaves, under any number of vmaps."""

    twin: Twin[PyTree]
    structure: jax.tree_util.PyTreeDef
    vmaps: tuple[tuple[int | None, ...], ...] = ()  # the mapped axes, innermost first
    scored: tuple[int, ...] = ()  # the leaves whose gradients follow the results

    def mapped(self, function: _Flat, leaves: Sequence[int] | None = None) -> _Flat:
        """Apply the vmaps to a function of all leaves; or of some, then as many mapped arrays."""
        for axes in self.vmaps:
            some = None if leaves is None else (*(axes[i] for i in leaves), *[0] * len(leaves))
            function = jax.vmap(function, some or axes)
        return function

    def body(self, native: bool) -> _Flat:
        """Return the function that one back end runs."""
        unflatten = functools.partial(jax.tree.unflatten, self.structure)

        def results(*leaves: Array) -> list[Array]:
            function = self.twin.native if native else self.twin.scan
            return jax.tree.leaves(function(*unflatten(leaves)))

        def with_score(*leaves: Array) -> list[Array]:
            if native and self.twin.score:
                wanted = unflatten([i in self.scored for i in range(len(leaves))])
                values, gradients = self.twin.score(unflatten(leaves), wanted)
                return jax.tree.leaves(values) + [
                    jax.tree.leaves(gradients)[i] for i in self.scored
                ]

            def first(*leaves: Array) -> tuple[Array, list[Array]]:
                return (values := results(*leaves))[0], values

            gradients, values = jax.grad(first, self.scored, has_aux=True)(*leaves)
            return [*values, *gradients]

        # These are traced late, outside the settings of the kernel that called.
        exact = jax.default_matmul_precision("highest")(with_score if self.scored else results)
        return self.mapped(jax.numpy_rank_promotion("allow")(exact))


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
    leaves: Sequence[Array], axes: Sequence[int | None], call: _Call
) -> tuple[list[Array], list[int]]:
    call = dataclasses.replace(call, vmaps=(*call.vmaps, tuple(axes)))
    results = primitive.bind(*leaves, call=call)
    return results, [0] * len(results)


def _differentiate(
    leaves: Sequence[Array], tangents: Sequence[Array], call: _Call
) -> tuple[list[Array], list[Array | ad.Zero]]:
    def zero(x: Array) -> ad.Zero:
        return ad.Zero(jax.typeof(x).to_tangent_aval())

    moving = tuple(
        i for i, x in enumerate(tangents) if type(x) is not ad.Zero and x.dtype != jax.float0
    )
    changes = [tangents[i] for i in moving]
    if not moving:
        results = primitive.bind(*leaves, call=call)
        return results, list(map(zero, results))
    if call.twin.score and not call.scored:

        def along(*arrays: Array) -> list[Array]:
            pairs = zip(arrays[: len(moving)], arrays[len(moving) :], strict=True)
            return [functools.reduce(jnp.add, [(change * slope).sum() for change, slope in pairs])]

        both = primitive.bind(*leaves, call=dataclasses.replace(call, scored=moving))
        results, gradients = both[: -len(moving)], both[-len(moving) :]
        return results, [*call.mapped(along, moving)(*changes, *gradients), *map(zero, results[1:])]

    def scan(*moved: Array) -> list[Array]:
        given = dict(enumerate(leaves)) | dict(zip(moving, moved, strict=True))
        return call.body(False)(*given.values())

    results, slopes = jax.jvp(scan, [leaves[i] for i in moving], changes)
    return results, [
        zero(x) if dx.dtype == jax.float0 else dx for x, dx in zip(results, slopes, strict=True)
    ]


mlir.register_lowering(primitive, _lower)
batching.primitive_batchers[primitive] = _batch
ad.primitive_jvps[primitive] = _differentiate
