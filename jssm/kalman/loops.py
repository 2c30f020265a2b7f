"""JAX's loops and branches, made to work under `jax.shard_map` with its default options.

There, the type of an array says over which axes of the mesh it varies, and a loop must return its
carry with the type that it was given. A carry that starts from constants varies over none, while
the data that enter it do. These functions mark it beforehand. Elsewhere they are JAX's own,
but for staying loops in the traces of `inlining.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jssm.kalman import inlining
from jssm.typing import PyTree, Tree

_Carry = TypeVar("_Carry")
_Outputs = TypeVar("_Outputs")


def scan(
    step: Callable[[_Carry, PyTree], tuple[_Carry, _Outputs]],
    carry: _Carry,
    inputs: PyTree = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[_Carry, _Outputs]:
    """Do as `lax.scan` does."""

    def one_step() -> _Carry:
        row = jax.tree.map(lambda x: x[0] if len(x) else x.sum(0, dtype=x.dtype), inputs)
        return step(carry, row)[0]

    axes = _axes_of_results(lambda: (carry, one_step()))

    def varying_step(carry: _Carry, inputs: PyTree) -> tuple[_Carry, _Outputs]:
        carry, outputs = step(carry, inputs)
        return _varying_over(axes, carry), outputs

    def loop(body: Callable[..., PyTree]) -> tuple[_Carry, _Outputs]:
        return lax.scan(body, _varying_over(axes, carry), inputs, length, reverse, unroll)

    return inlining.as_loop(loop, varying_step if axes else step)


def each(
    function: Callable[[PyTree], _Outputs], inputs: PyTree, batch_size: int | None = None
) -> _Outputs:
    """Do as `lax.map` does."""
    return inlining.as_loop(lambda body: lax.map(body, inputs, batch_size=batch_size), function)


def scan_sizes(params: Mapping[str, Any]) -> tuple[int, int]:
    """Return how many operands of a scan's equation are constants, and how many its carry."""
    if "ft_in" in params:  # JAX 0.12
        constants, carry, _ = params["ft_in"].unpack()
        return len(constants), len(carry)
    return params["num_consts"], params["num_carry"]


def while_loop(
    going: Callable[[_Carry], Array], step: Callable[[_Carry], _Carry], carry: _Carry
) -> _Carry:
    """Do as `lax.while_loop` does."""
    axes = _axes_of_results(lambda: (carry, going(carry), step(carry)))
    body = (lambda carry: _varying_over(axes, step(carry))) if axes else step
    carry = _varying_over(axes, carry)
    return inlining.as_loop(lambda body: lax.while_loop(going, body, carry), body)


def repeat(times: int, step: Callable[[_Carry], _Carry], carry: _Carry) -> _Carry:
    """Return the carry after so many steps."""
    if times < 1:  # Without jit, JAX refuses a scan of no steps.
        return carry
    return scan(lambda carry, _: (step(carry), None), carry, length=times)[0]


def switch(index: Array, branches: Sequence[Callable[[], Tree]]) -> Tree:
    """Do as `lax.switch` does. If the index differs among shards, every branch is computed."""
    if varies(index):
        # `vmap` would make all that a branch reads vary, though it was traced as a constant.
        results = [branch() for branch in branches]
        return jax.tree.map(lambda *cases: lax.select_n(index, *cases), *results)
    axes = _axes_of_results(lambda: (index, [branch() for branch in branches]))
    return lax.switch(index, [lambda b=branch: _varying_over(axes, b()) for branch in branches])


def unless_needed(needed: Array, quick: Callable[[], Tree], general: Callable[[], Tree]) -> Tree:
    """Return `quick()`, or `general()` if that is `needed`. Both have derivatives.

    Under vmap only one of them runs: the general one, if any series needs it.
    """
    return switch(in_any_series.bind(needed).astype(jnp.int32), [quick, general])


# A flag as it is, but under vmap whether any of the flags is set.
in_any_series = Primitive("jssm_in_any_series")
in_any_series.def_impl(lambda flag: flag)
in_any_series.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(in_any_series, lambda _, flag: [flag])


def _in_any_along(flags: Sequence[Array], axes: Sequence[int]) -> tuple[Array, None]:
    if jax.export.is_symbolic_dim(flags[0].shape[axes[0]]):
        # A program for all lengths takes the general way. No entry then reads another, which
        # `is_stepwise` must be able to prove.
        return jnp.array(True), None
    return in_any_series.bind(flags[0].any(axes[0])), None


batching.primitive_batchers[in_any_series] = _in_any_along


def any_along(flags: Array) -> Array:
    """Tell whether any entry of a vector needs the general way, for `unless_needed`."""
    return jax.vmap(in_any_series.bind, out_axes=None)(flags)


def if_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `compute()` if `needed`. There is no derivative.

    Unlike `lax.cond`, this skips the work under vmap too, when no series needs it.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def once(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        inputs = traced.consts
        if not varies(carry[0]):  # Under shard_map, a barrier would make all its arrays vary.
            # Work that does not depend on the carry would be moved ahead of the loop, by XLA.
            inputs, _ = lax.optimization_barrier((inputs, carry[0]))
        results = jax.core.eval_jaxpr(traced.jaxpr, inputs)
        return jnp.array(False), jax.tree.unflatten(jax.tree.structure(shapes), results)

    return while_loop(lambda carry: carry[0], once, (needed, otherwise))[1]


def varying_alike(tree: Tree) -> Tree:
    """Return a pytree whose arrays all vary wherever any of them does."""
    return varying_as(lambda: tree, tree)


def varying_as(function: Callable[[], PyTree], tree: Tree) -> Tree:
    """Return a pytree whose arrays also vary wherever any of a function's results does.

    JAX sums a gradient over all the shards that share its argument. So a value at which each shard
    takes its own gradient must vary as the function does.
    """
    return _varying_over(_axes_of_results(function), tree)


def varies(array: Array) -> bool:
    """Tell whether an array may differ among shards."""
    return bool(_axes_of_results(lambda: array))


def varies_less(array: Array, other: Array) -> bool:
    """Tell whether some shards share an array, though they do not share the other."""
    return not _axes_of_results(lambda: other) <= _axes_of_results(lambda: array)


def _axes_of_results(function: Callable[[], PyTree]) -> frozenset[str]:
    """Return the mesh's axes over which any result varies, tracing only under `shard_map`."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual or not _axes(lax.pcast(jnp.zeros(()), manual, to="varying")):
        return frozenset()  # The second case is that of `check_vma=False`.
    results = jax.make_jaxpr(function)().out_avals
    return frozenset().union(*(result.manual_axis_type.varying for result in results))


def _axes(array: Array) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying


def _varying_over(axes: frozenset[str], tree: Tree) -> Tree:
    if not axes:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _axes(x)), to="varying"), tree)
