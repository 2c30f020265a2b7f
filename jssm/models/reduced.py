"""The reduced form of a sum of components, which gives the tuned path its likelihood.

Differencing by the product of the components' unit-root polynomials leaves a stationary series.
Its likelihood is the exact diffuse one, but for the constant log |det O|, where O maps the
diffuse states to the first observations.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman import schur
from jssm.kalman.forward import Terms

# Past this condition number of O, unit roots coincide or cluster, and differences lose all digits.
_WORST_CONDITION = 1e9


class UnitRoots(NamedTuple):
    """The diffuse states of a component: their polynomial in the lag B, their T and their Z."""

    polynomial: np.ndarray
    transition: np.ndarray
    design: np.ndarray


class Shock(NamedTuple):
    """One noise in a differenced component: (1 - ar[0] B - ...) w = (ma[0] + ma[1] B + ...) e."""

    variance: Array
    ma: Any
    ar: Any = np.zeros(0)


def multiply(*polynomials: Any) -> Any:
    """Return a product of polynomials, in NumPy while they are all constants."""

    def times(left: Any, right: Any) -> Any:
        if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
            return np.convolve(left, right)
        dtype = (right if isinstance(left, np.ndarray) else left).dtype
        short, long = sorted((jnp.asarray(p, dtype) for p in (left, right)), key=len)
        return (short[:, None] * schur.shifted(long, len(short), len(short) + len(long) - 1)).sum(0)

    return functools.reduce(times, polynomials) if polynomials else np.ones(1)


def observability(transition: np.ndarray, design: np.ndarray, steps: int) -> np.ndarray:
    """Return the rows Z T^k for k below `steps`."""
    rows = np.empty((steps, len(design)))
    for k in range(steps):
        rows[k], design = design, design @ transition
    return rows


@dataclasses.dataclass(frozen=True, eq=False)
class ReducedForm:
    """The unit-root polynomial of each component, and a map from parameters to its shocks."""

    polynomials: Sequence[np.ndarray]
    shocks: Callable[[dict[str, Array]], Sequence[Sequence[Shock]]]
    log_det: float  # of O' O

    @property
    def order(self) -> int:
        """How many values differencing uses up."""
        return sum(len(polynomial) - 1 for polynomial in self.polynomials)

    def difference(self, y: Array) -> Array:
        """Return the stationary series, which is `order` values shorter."""
        for polynomial in self.polynomials:
            if len(polynomial) > 1:
                y = jnp.convolve(y, polynomial.astype(y.dtype), mode="valid")
        return y

    def autocov(self, params: dict[str, Array]) -> tuple[Array, Any]:
        """Return its first autocovariances, and the recursion that gives the rest."""
        shocks = []
        for i, own in enumerate(self.shocks(params)):
            others = multiply(*self.polynomials[:i], *self.polynomials[i + 1 :])
            shocks += [shock._replace(ma=multiply(shock.ma, others)) for shock in own]
        ar = -multiply(*(jnp.append(1, -shock.ar) for shock in shocks if len(shock.ar)))[1:]
        count = len(ar) + max(max(len(shock.ma) - len(shock.ar), 1) for shock in shocks)
        parts = [
            shock.variance
            * jnp.asarray(schur.arma_autocov(shock.ar, shock.ma, count), shock.variance.dtype)
            for shock in shocks
        ]
        return functools.reduce(jnp.add, parts), ar

    def terms(
        self,
        params: dict[str, Array],
        differenced: Array,
        length: Array,
        nudge: Array | float = 0.0,
    ) -> Terms:
        """Return the exact diffuse likelihood of a series of `length` values before differencing.

        `nudge` adds white noise, as a share of the differenced series' variance. Rounding acts
        like a nudge of eps, so its derivative shows when this form has lost too many digits: on
        long series with a fixed trend, or near a unit root.
        """
        autocov, ar = self.autocov(params)
        autocov *= jnp.where(jnp.arange(len(autocov)) == 0, 1 + nudge, 1)
        log_det, gram = schur.moments(autocov, ar, differenced[:, None], length - self.order)
        count = length.astype(log_det.dtype)
        return Terms(count, jnp.full_like(count, self.order), log_det + self.log_det, gram[0, 0])


def reduce(
    roots: Sequence[UnitRoots], shocks: Callable[[dict[str, Array]], Sequence[Sequence[Shock]]]
) -> ReducedForm | None:
    """Return the reduced form of a sum, or None if its components' unit roots are not distinct."""
    order = sum(len(part.design) for part in roots)
    matrix = np.hstack([observability(part.transition, part.design, order) for part in roots])
    sizes = np.linalg.svd(matrix, compute_uv=False)
    if order and sizes[-1] * _WORST_CONDITION < sizes[0]:
        return None
    return ReducedForm([part.polynomial for part in roots], shocks, 2 * float(np.log(sizes).sum()))
