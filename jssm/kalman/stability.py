"""Whether a transition matrix damps, keeps or amplifies the state."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.system import System, as_gaussian
from jssm.kalman.timeline import float_type, kernel, sizes_of

_KINDS = np.array(["stable", "marginally stable", "unstable"], object)
_HIGHEST_MULTIPLICITY = 8


class Stability(NamedTuple):
    """The output of `stability`.

    Attributes:
        code: 0 if all eigenvalues lie inside the unit circle, 1 if the largest lie on it, else 2.
        eigenvalues: of the transition, the largest in modulus first.
        radius: the largest modulus.
    """

    code: Array
    eigenvalues: Array
    radius: Array

    @property
    def kind(self) -> str | np.ndarray:
        """The word for `code`: "stable", "marginally stable" or "unstable"."""
        return _KINDS[np.asarray(self.code)]

    def __repr__(self) -> str:
        verdict = self.code if checks.is_traced(self.code) else self.kind
        return f"Stability({verdict!r}, radius={self.radius}, eigenvalues={self.eigenvalues})"


def stability(system: System) -> Stability:
    """Classify a system with a constant transition. Repeated unit roots count as marginal.

    Args:
        system: a model whose transition is `(states, states)`.

    Returns:
        A `Stability`: its `kind` and `code`, the `eigenvalues`, `(states,)`, and their `radius`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> print(jssm.stability(level).kind)
        marginally stable
    """
    sizes_of(as_gaussian(system))
    if system.transition.ndim != 2:
        raise InputError(
            f"transition must be constant to have eigenvalues, got shape {system.transition.shape}."
        )
    return _stability(system.transition)


@kernel()
def _stability(transition: Array) -> Stability:
    transition = transition.astype(float_type(transition))
    eps = jnp.finfo(transition.dtype).eps
    size = jnp.clip((transition**2).sum(), len(transition), 1e5)
    tolerance = jnp.minimum(100 * eps * size, 3 * eps**0.5)
    roots = jnp.linalg.eigvals(transition)
    roots = jax.vmap(_merged, (0, None, None))(roots, roots, tolerance)
    roots = roots[jnp.argsort(-jnp.abs(roots))]
    radius = jnp.abs(roots[0])
    code = jnp.where(radius < 1 - tolerance, 0, jnp.where(radius <= 1 + tolerance, 1, 2))
    return Stability(code, roots, radius)


def _merged(root: Array, roots: Array, tolerance: Array) -> Array:
    """Return the mean of the largest cluster about `root` that is one repeated root.

    Rounding scatters a root of multiplicity k by eps^(1/k), but moves the cluster's mean, and the
    sums of powers of its deviations, by only eps. Distinct roots give much larger sums.
    """
    nearest = roots[jnp.argsort(jnp.abs(roots - root))]
    for count in range(2, min(len(roots), _HIGHEST_MULTIPLICITY) + 1):
        centre = nearest[:count].mean()
        powers = jnp.vander(nearest[:count] - centre, count + 1, increasing=True)[:, 2:]
        root = jnp.where((jnp.abs(powers.sum(0)) <= count * tolerance).all(), centre, root)
    return root
