"""What the twins of the filter and smoothers share: a system as the native kernel takes it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman.diffuse import DiffusePosterior
from jssm.kalman.native import calls
from jssm.kalman.native.calls import Argument, Sizes, Spec
from jssm.kalman.native.twin import Twin
from jssm.kalman.start import start
from jssm.kalman.timeline import Matrices, Observed, Start
from jssm.typing import PyTree

_Result = TypeVar("_Result")
_Rest = ParamSpec("_Rest")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Movable:
    """A promise that only some entries of a system have derivatives.

    The native kernel then spares itself the gradient in the others. Each array has a flag for each
    state, and None stands for all states.
    """

    rows: np.ndarray | None = None  # of T
    columns: np.ndarray | None = None  # of T and of Z
    noisy: np.ndarray | None = None  # the rows and columns of R Q R'
    has_diagonal_obs_cov: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def arguments(self) -> list[Argument]:
        """The arguments that `Movable` in native/passes/adjoint.h reads."""
        covariances = np.zeros(1) if self.has_diagonal_obs_cov else None
        return [(flags, 1) for flags in (self.rows, self.columns, self.noisy, covariances)]


ANY_ENTRY = Movable()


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
        self, name: str, results: Sequence[Spec], *more: Argument, **sizes: int
    ) -> list[Array]:
        """Run a native kernel on these arrays, and `more`."""
        (columns, states), (steps, outputs) = self.first_mean.shape, self.y.shape
        all_sizes = Sizes(steps, states, outputs, columns, **sizes)
        return calls.call(name, all_sizes, [*zip(self, RANKS, strict=False), *more], results)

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
        specs = dict(zip(self._fields, map(Spec.like, self, RANKS, wanted), strict=False))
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


# The axes of each array of `Started` that the kernel takes, at one step.
RANKS = (2, 2, 1, 1, 2, 2, 2, 2, 1, 1, 1)
TERMS = Spec((4,))


def posterior(mean: Array, basis: Array, is_open: Array) -> DiffusePosterior:
    """Return the posterior that a kernel stored."""
    return DiffusePosterior(mean, basis, is_open > 0)


def added(gradients: Started, more: Started, weight: Array) -> Started:
    """Return `gradients + weight * more`."""
    floats = [a + weight * b for a, b in zip(gradients[:-1], more[:-1], strict=True)]
    return Started._make([*floats, gradients.noiseless])


def _may_lose_tangents(arguments: PyTree, moving: PyTree) -> bool:
    """Tell whether noises may begin to covary, which the kernel's `checked_variance` can refuse."""
    is_diagonal = any(isinstance(x, Movable) and x.has_diagonal_obs_cov for x in arguments)
    return moving[0].obs_cov and not is_diagonal and arguments[0].y.shape[1] > 1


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

        twin = Twin(by_scan, native, score, pullback, may_lose_tangents=_may_lose_tangents)

        @functools.wraps(scan)
        def either(data: Observed, *rest: PyTree) -> _Result:
            return twin(Started.of(data), *rest) if len(data.y) else scan(data, *rest)

        return either

    return decorate
