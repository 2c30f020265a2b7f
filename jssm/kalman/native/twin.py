"""A function with two bodies: a scan, and a call of the native kernel that must agree with it.

One JAX primitive stands for both. It collects the vmaps around it, and its body is made only when
it is lowered. By then the device is known, and so is the number of series, which either body takes
in lanes. The derivatives are rules of the primitive, since JAX can drop a `custom_jvp` when it
differentiates twice.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jssm.kalman import inlining, loops
from jssm.kalman.lanes.mapping import Axes, Target, mapped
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
_Types = tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and type of each operand
_Flat = Callable[..., list[Array]]


class Twin(Bodies[_Result]):
    """A function that runs by whichever of its bodies suits the back end."""

    def __call__(self, *arguments: PyTree) -> _Result:
        leaves, structure = jax.tree.flatten(arguments)
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]
        if any(mesh.explicit_axes for mesh in meshes):
            return self.scan(*arguments)  # The types of its results must say how they are split.
        is_spread = not all(mesh.empty for mesh in meshes)  # XLA can do that only with the scan.
        may_be_native = self.native is not None and library.current() == "native" and not is_spread
        leaves = loops.varying_alike(list(map(jnp.asarray, leaves)))
        call = _Call(Results(self, structure), may_be_native)
        return jax.tree.unflatten(_traced(_types_of(leaves), call).structure, call(*leaves))


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function of one series, under any number of vmaps."""

    function: Function
    may_be_native: bool
    vmaps: tuple[Axes, ...] = ()  # the mapped axes, innermost first

    def __call__(self, *operands: Array) -> list[Array]:
        return primitive.bind(*operands, call=self)

    def of(self, function: Function, vmaps: tuple[Axes, ...] = ()) -> _Call:
        """Return the call of another function, on the same back end."""
        return _Call(function, self.may_be_native, vmaps)

    def body(self, native: bool) -> _Flat:
        """Return the function that one back end runs."""
        return functools.reduce(jax.vmap, self.vmaps, self.of_one_series(native))

    def of_one_series(self, native: bool) -> _Flat:
        """Return that function without its vmaps."""
        return lambda *operands: jax.tree.leaves(self.as_tree(native, *operands))

    # This is traced late, outside the settings of the kernel that called.
    @jax.numpy_rank_promotion("allow")
    @jax.default_matmul_precision("highest")
    def as_tree(self, native: bool, *operands: Array) -> PyTree:
        """Return the results for one series, as the function gives them to its caller."""
        tracing = inlining.inlined() if native else contextlib.nullcontext()
        with library.forced("native" if native else "scan"), tracing:
            return self.function.as_tree(operands, native)


primitive = Primitive("jssm_twin")
primitive.multiple_results = True


@primitive.def_impl
@functools.partial(jax.jit, static_argnames="call")
def _evaluate(*leaves: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return primitive.bind(*leaves, call=call)


class _Trace(NamedTuple):
    """The native body of a call, and the structure of its results."""

    jaxpr: ClosedJaxpr
    structure: jax.tree_util.PyTreeDef


def _types_of(leaves: Iterable[PyTree]) -> _Types:
    return tuple((x.shape, x.dtype) for x in leaves)


@functools.lru_cache(maxsize=256)
def _traced(leaves: _Types, call: _Call) -> _Trace:
    body = functools.reduce(jax.vmap, call.vmaps, functools.partial(call.as_tree, True))
    types = [jax.ShapeDtypeStruct(*x) for x in leaves]
    jaxpr, results = jax.make_jaxpr(body, return_shape=True)(*types)
    return _Trace(jaxpr, jax.tree.structure(results))


def native_body(equation: JaxprEqn) -> ClosedJaxpr:
    """Return what the native back end runs for one use of the primitive."""
    return _traced(_types_of(x.aval for x in equation.invars), equation.params["call"]).jaxpr


def shapes_of_one_series(equation: JaxprEqn) -> list[list[int]]:
    """Return the shapes of the operands of one use of the primitive, without the mapped axes."""
    shapes = [list(cast(ShapedArray, x.aval).shape) for x in equation.invars]
    for axes in reversed(equation.params["call"].vmaps):
        for shape, axis in zip(shapes, axes, strict=True):
            if axis is not None:
                del shape[axis]
    return shapes


@primitive.def_abstract_eval
def _shapes(*leaves: ShapedArray, call: _Call) -> list[ShapedArray]:
    results = _traced(_types_of(leaves), call).jaxpr.out_avals
    # Under shard_map, all operands vary over the same axes, and so do the results.
    whole = NamedSharding(leaves[0].sharding.mesh, PartitionSpec())
    place = {"sharding": whole, "manual_axis_type": leaves[0].manual_axis_type}
    return [ShapedArray(x.shape, x.dtype, **place) for x in results]


def _lower(context: mlir.LoweringRuleContext, *leaves: PyTree, call: _Call) -> PyTree:
    module = context.module_context
    on_cpu = tuple(module.platforms) == ("cpu",)
    if module.lowering_parameters.for_export:  # An export may hold no hint for one version of XLA.
        body = call.body(native=False)
    elif call.may_be_native and on_cpu:
        body = call.body(native=True)
    elif on_cpu and not call.function.suits_cpu_lanes:
        body = call.body(native=False)
    else:
        is_sharded = getattr(module.axis_context, "num_devices", 1) > 1
        target = Target(is_accelerator=not on_cpu, is_sharded=is_sharded)
        body = functools.partial(mapped, call.of_one_series(native=False), call.vmaps, target)
    # The body is that of one shard, in which nothing needs to be marked as varying.
    plain = context.replace(avals_in=_plain(context.avals_in), avals_out=_plain(context.avals_out))
    return mlir.lower_fun(body, multiple_results=True)(plain, *leaves)


def _plain(types: Sequence[PyTree]) -> list[ShapedArray]:
    return [ShapedArray(x.shape, x.dtype, x.weak_type) for x in types]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], call: _Call
) -> tuple[list[Array], list[int]]:
    operands, axes = list(operands), list(axes)
    # Linear operands are mapped on their first axis, as results are, for a transpose swaps the two.
    for i in range(len(operands) - call.function.linear_count, len(operands)):
        if (axis := axes[i]) is not None:
            operands[i], axes[i] = jnp.moveaxis(operands[i], axis, 0), 0
    results = call.of(call.function, (*call.vmaps, tuple(axes)))(*operands)
    return results, [0] * len(results)


def _differentiate(
    operands: Sequence[Array], tangents: Sequence[Array], call: _Call
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moving = tuple(
        i for i, x in enumerate(tangents) if type(x) is not ad.Zero and x.dtype != jax.float0
    )

    def of_one_series(*arrays: Array) -> tuple[list[Array], dict[int, Array]]:
        return _with_tangents(
            call.of(call.function), arrays[: len(operands)], moving, arrays[len(operands) :]
        )

    vmaps = [(*axes, *chosen(axes, moving)) for axes in call.vmaps]
    of_all_series = functools.reduce(jax.vmap, vmaps, of_one_series)
    results, slopes = of_all_series(*operands, *chosen(tangents, moving))
    return results, [
        slopes[i] if i in slopes else ad.Zero(jax.typeof(x).to_tangent_aval())
        for i, x in enumerate(results)
    ]


def _with_tangents(
    call: _Call, operands: Sequence[Array], moving: Indices, changes: Sequence[Array]
) -> tuple[list[Array], dict[int, Array]]:
    """Return one series' results, and by their numbers the tangents that may be other than zero."""
    function = call.function
    if not moving:
        return call(*operands), {}
    if isinstance(function, Scored) and function.results.bodies.has_curvature:
        return _with_tangents_of_scalar(
            call, function.results, function.scored, operands, moving, changes
        )
    if isinstance(function, Results) and (
        function.bodies.score or function.bodies.has_scalar_result
    ):
        return _with_tangents_of_scalar(call, function, (), operands, moving, changes)
    if isinstance(function, Results) and (function.bodies.pullback or function.bodies.has_tangents):
        results = call(*operands)
        moved = _floats(results)
        # No derivative comes through this operand: the scan, which gives further ones, ignores it.
        first = lax.stop_gradient(results[0])
        slopes = call.of(Tangent(function, moving, moved))(*operands, first, *changes)
        return results, dict(zip(moved, slopes, strict=True))

    def by_scan(own: list[Array]) -> list[Array]:
        return call.body(native=False)(*replaced(operands, moving, own))

    results, slopes = jax.jvp(by_scan, (chosen(operands, moving),), (list(changes),))
    return results, {i: slopes[i] for i in _floats(results)}


def _with_tangents_of_scalar(
    call: _Call,
    results: Results,
    scored: Indices,
    operands: Sequence[Array],
    moving: Indices,
    changes: Sequence[Array],
) -> tuple[list[Array], dict[int, Array]]:
    """Do as `_with_tangents` does, for results with a score and any gradients that follow them."""
    both = tuple(sorted({*scored, *moving}))
    found = call.of(Scored(results, both))(*operands)
    values, gradients = found[: -len(both)], dict(zip(both, found[-len(both) :], strict=True))
    along = [(change * gradients[i]).sum() for i, change in zip(moving, changes, strict=True)]
    slopes = {0: functools.reduce(jnp.add, along)}
    if scored:
        products = call.of(Curvature(results, scored, moving))(*operands, *changes)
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
    transposed = call.of(function.transposed(seeded), vmaps)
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
