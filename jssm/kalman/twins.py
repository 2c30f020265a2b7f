"""What the twins of the filter and smoothers share: a system as the native kernel takes it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman.diffuse import DiffusePosterior
from jssm.kalman.movable import ANY_ENTRY, Movable
from jssm.kalman.native import calls
from jssm.kalman.native.calls import Argument, Sizes, Spec
from jssm.kalman.native.twin import Twin
from jssm.kalman.sparsity import Sparsity
from jssm.kalman.start import start
from jssm.kalman.timeline import Matrices, Observed, Start
from jssm.typing import PyTree

_Result = TypeVar("_Result")
_Rest = ParamSpec("_Rest")


class Started(NamedTuple):
    """The arrays that a pass reads, in the order of `System` in native/passes/system.h."""

    first_mean: Array
    first_cov: Array
    added_variance: Array
    state_weights: Array
    transition: Array
    design: Array
    noise_cov: Array
    obs_cov: Array
    state_intercept: Array
    obs_intercept: Array
    y: Array
    noiseless: Array  # which the kernel finds for itself, as it does the zeros
    sparsity: Sparsity

    @classmethod
    def of(cls, data: Observed) -> Started:
        """Return the arrays of a system whose first state has been worked out."""
        matrices = {name: getattr(data.matrices, name) for name in _OF_MATRICES}
        return cls(*start(*data[:2]), y=data.y, **matrices)

    def observed(self) -> Observed:
        """Invert `of`, with R Q R' as Q."""
        named = {name: getattr(self, name) for name in _OF_MATRICES}
        selection = jnp.eye(len(self.first_cov), dtype=self.first_cov.dtype)
        matrices = Matrices(**named, selection=selection, state_cov=self.noise_cov)
        return Observed(Start(*self[:4]), matrices, self.y)

    @property
    def arrays(self) -> list[Array]:
        """The arrays that the kernel reads."""
        return [getattr(self, name) for name in self._fields[: len(RANKS)]]

    def call(
        self, name: str, results: Sequence[Spec], *more: Argument, **sizes: int
    ) -> list[Array]:
        """Run a native kernel on these arrays, and `more`."""
        (columns, states), (steps, outputs) = self.first_mean.shape, self.y.shape
        all_sizes = Sizes(steps, states, outputs, columns, **sizes)
        return calls.call(name, all_sizes, [*zip(self.arrays, RANKS, strict=True), *more], results)

    def call_adjoint(
        self,
        name: str,
        wanted: PyTree,
        *more: Argument,
        movable: Movable = ANY_ENTRY,
        before: Sequence[Spec] = (),
        after: Sequence[Spec] = (),
        **sizes: int,
    ) -> tuple[Started, list[Array]]:
        """Run a kernel that has an `Adjoint`. Return its gradients, and any results around them.

        `wanted` is the system's like, with True at the arrays whose gradient is to be found. The
        others get zeros.
        """
        specs = dict(zip(self._fields, map(Spec.like, self.arrays, RANKS, wanted), strict=False))
        del specs["added_variance"], specs["state_weights"]  # No result depends on them.
        flags = movable.arguments
        found = self.call(name, [*before, *specs.values(), *after], *more, *flags, **sizes)
        slopes = zip(specs.items(), found[len(before) :], strict=False)
        gradients = {name: slope for (name, spec), slope in slopes if spec.wanted}
        others = found[: len(before)] + found[len(before) + len(specs) :]
        return jax.tree.map(jnp.zeros_like, self)._replace(**gradients), others

    @property
    def posterior_specs(self) -> list[Spec]:
        """The results that `posterior` takes."""
        size = len(self.added_variance)
        return [Spec((size,)), Spec((size, size)), Spec((size,))]


_OF_MATRICES = [name for name in Started._fields if name in Matrices._fields]
# The axes of each array of `Started` that the kernel takes, at one step.
RANKS = (2, 2, 1, 1, 2, 2, 2, 2, 1, 1, 1)
TERMS = Spec((4,))


def posterior(mean: Array, basis: Array, is_open: Array) -> DiffusePosterior:
    """Return the posterior that a kernel stored."""
    return DiffusePosterior(mean, basis, is_open > 0)


def added(gradients: Started, more: Started, weight: Array) -> Started:
    """Return `gradients + weight * more`."""
    floats = [a + weight * b for a, b in zip(gradients.arrays, more.arrays, strict=True)]
    return Started._make([*floats, gradients.noiseless, gradients.sparsity])


def _may_lose_tangents(arguments: PyTree, moving: PyTree) -> bool:
    """Tell whether noises may begin to covary, which the kernel's `checked_variance` can refuse."""
    is_diagonal = any(isinstance(x, Movable) and x.has_diagonal_obs_cov for x in arguments)
    return moving[0].obs_cov and not is_diagonal and arguments[0].y.shape[1] > 1


def twinned(
    native: Callable[..., _Result],
    score: Callable[[PyTree, PyTree], PyTree] | None = None,
    pullback: Callable[[PyTree, PyTree, Array, PyTree], PyTree] | None = None,
    scan_score: Callable[[PyTree, PyTree], PyTree] | None = None,
    has_curvature: bool = True,
) -> Callable[
    [Callable[Concatenate[Observed, _Rest], _Result]],
    Callable[Concatenate[Observed, _Rest], _Result],
]:
    """Give a function of `Observed` and further arrays a native twin, which takes `Started`."""

    def decorate(scan: Callable[..., _Result]) -> Callable[..., _Result]:
        def by_scan(system: Started, *rest: PyTree) -> _Result:
            return scan(system.observed(), *rest)

        twin = Twin(
            by_scan,
            native,
            score,
            pullback,
            may_lose_tangents=_may_lose_tangents,
            scan_score=scan_score,
            has_curvature=has_curvature,
        )

        @functools.wraps(scan)
        def either(data: Observed, *rest: PyTree) -> _Result:
            return twin(Started.of(data), *rest) if len(data.y) else scan(data, *rest)

        return either

    return decorate
