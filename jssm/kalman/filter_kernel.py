"""Calling the native filter and its gradient, on which the twins of filters and forecasts rest."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import diffuse
from jssm.kalman.diffuse import DiffusePosterior
from jssm.kalman.native.calls import Argument, Spec
from jssm.kalman.twins import Started
from jssm.typing import PyTree


class FilterArrays(NamedTuple):
    """The results of native/results/filtering.h, or a loss's gradients in them; None for zero."""

    output_mean: PyTree = None
    output_cov: PyTree = None
    predicted_mean: PyTree = None
    predicted_cov: PyTree = None
    mean: PyTree = None
    cov: PyTree = None
    diffuse_cov: PyTree = None
    step_loglik: PyTree = None
    unbounded: PyTree = None  # which outputs have infinite variance
    closed: PyTree = None  # which values closed a direction of b


def run(
    system: Started,
    wanted: Collection[str],
    first: DiffusePosterior | None = None,
    unreported: int = 0,
) -> FilterArrays:
    """Return the arrays that are named, at all but the first `unreported` steps.

    `first` is the posterior of b to start from, if it is not flat.
    """
    steps, shapes = len(system.y) - unreported, _shapes(system)._asdict()
    specs = [Spec(shape, steps, name in wanted) for name, shape in shapes.items()]
    found = system.call("filter", specs, *_posterior(system, first), unreported=unreported)
    return FilterArrays(*found)


def outputs(
    system: Started, first: DiffusePosterior | None = None, unreported: int = 0
) -> tuple[Array, Array, Array]:
    """Return each y's mean and finite covariance given the earlier ones, and which are diffuse."""
    found = run(system, ["output_mean", "output_cov", "unbounded"], first, unreported)
    return found.output_mean, found.output_cov, found.unbounded > 0


def pull_back(
    system: Started,
    wanted: PyTree,
    seeds: FilterArrays,
    first: DiffusePosterior | None = None,
    unreported: int = 0,
) -> tuple[Started, DiffusePosterior]:
    """Take gradients in the results of `run` back to the system, and to the first posterior."""
    flat = diffuse.flat(len(system.added_variance), system.y)
    if all(seed is None for seed in seeds):
        return jax.tree.map(jnp.zeros_like, (system, flat))
    # The last two arrays are flags, and have no gradient.
    given = [(seed, len(shape)) for seed, shape in zip(seeds[:-2], _shapes(system), strict=False)]
    gradients, (on_mean, on_basis) = system.call_adjoint(
        "filter_gradient",
        wanted,
        *_posterior(system, first),
        *given,
        after=system.posterior_specs[:2],
        unreported=unreported,
    )
    return gradients, flat._replace(mean=on_mean, basis=on_basis)


def _shapes(system: Started) -> FilterArrays:
    """Return the shape of each array at one step."""
    p, m = system.y.shape[1], len(system.first_cov)
    return FilterArrays((p,), (p, p), (m,), (m, m), (m,), (m, m), (m, m), (), (p,), (p,))


def _posterior(system: Started, first: DiffusePosterior | None) -> list[Argument]:
    first = first or diffuse.flat(len(system.added_variance), system.y)
    return [(first.mean, 1), (first.basis, 2), (first.open, 1)]
