"""What the twins of the filter and smoothers share: a system as the native kernel takes it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import jax.numpy as jnp
from jax import Array

from jssm.kalman.diffuse import DiffusePosterior
from jssm.kalman.native import calls
from jssm.kalman.native.calls import Sizes, Spec
from jssm.kalman.native.twin import Twin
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
    noiseless: Array  # which the kernel finds for itself

    @classmethod
    def of(cls, data: Observed) -> Started:
        """Return the arrays of a system whose first state has been worked out."""
        matrices = (getattr(data.matrices, name) for name in cls._fields[4:-2])
        return cls._make((*start(*data[:2]), *matrices, data.y, data.matrices.noiseless))

    def observed(self) -> Observed:
        """Invert `of`, with R Q R' as Q."""
        named = {name: getattr(self, name) for name in (*self._fields[4:-2], "noiseless")}
        selection = jnp.eye(len(self.first_cov), dtype=self.first_cov.dtype)
        matrices = Matrices(**named, selection=selection, state_cov=self.noise_cov)
        return Observed(Start(*self[:4]), matrices.with_constant_stack(), self.y)

    def call(
        self, name: str, results: Sequence[Spec], *more: tuple[Array, int], shocks: int = 0
    ) -> list[Array]:
        """Run a native kernel on these arrays, and `more`."""
        (columns, states), (steps, outputs) = self.first_mean.shape, self.y.shape
        sizes = Sizes(steps, states, outputs, columns, shocks)
        return calls.call(name, sizes, [*zip(self, RANKS, strict=False), *more], results)

    @property
    def posterior_specs(self) -> list[Spec]:
        """The results that `posterior` takes."""
        size = len(self.added_variance)
        return [Spec((size,)), Spec((size, size)), Spec((size,))]


# The axes of each array of `Started` that the kernel takes, at one step.
RANKS = (2, 2, 1, 1, 2, 2, 2, 2, 1, 1, 1)
TERMS = Spec((4,))


def posterior(mean: Array, basis: Array, is_open: Array) -> DiffusePosterior:
    """Return the posterior that a kernel stored."""
    return DiffusePosterior(mean, basis, is_open > 0)


def _may_lose_tangents(arguments: PyTree, moving: PyTree) -> bool:
    """Tell whether noises may begin to covary, which the kernel's `checked_variance` can refuse."""
    return moving[0].obs_cov and arguments[0].y.shape[1] > 1


def twinned(
    native: Callable[..., _Result],
    score: Callable[[PyTree, PyTree], PyTree] | None = None,
    pullback: Callable[[PyTree, PyTree, Array, PyTree], PyTree] | None = None,
) -> Callable[
    [Callable[Concatenate[Observed, _Rest], _Result]],
    Callable[Concatenate[Observed, _Rest], _Result],
]:
    """Give a function of `Observed` and further arrays a native twin, which takes `Started`."""

    def decorate(scan: Callable[..., _Result]) -> Callable[..., _Result]:
        def by_scan(system: Started, *rest: PyTree) -> _Result:
            return scan(system.observed(), *rest)

        twin = Twin(by_scan, native, score, pullback, _may_lose_tangents)

        @functools.wraps(scan)
        def either(data: Observed, *rest: PyTree) -> _Result:
            return twin(Started.of(data), *rest) if len(data.y) else scan(data, *rest)

        return either

    return decorate
