"""The reduced form of a sum of components, whose likelihood the Schur recursion computes.

Differencing by the product of the components' unit-root polynomials leaves a stationary series.
Its likelihood is the exact diffuse one, but for the constant log |det O|, where O maps the
diffuse states to the first observations. Fixed regressors ride along as further columns.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman import diffuse, schur
from jssm.kalman.engine import Likelihood, Terms
from jssm.models.inputs import Inputs

# Past this condition number of O, unit roots coincide or cluster, and differences lose all digits.
_WORST_CONDITION = 1e9


class UnitRoots(NamedTuple):
    """The diffuse states of a component: their polynomial in the lag B, their T and their Z."""

    polynomial: np.ndarray  # (states + 1,)
    transition: np.ndarray  # (states, states)
    design: np.ndarray  # (states,)


NO_ROOTS = UnitRoots(np.ones(1), np.zeros((0, 0)), np.zeros(0))


class Shock(NamedTuple):
    """One noise in a differenced component: (1 - ar[0] B - ...) w = (ma[0] + ma[1] B + ...) e."""

    variance: Array
    ma: Array | np.ndarray  # by lag, from 0
    ar: Array | np.ndarray = np.zeros(0)  # by lag, from 1
    mean: Array | None = None  # of w


Shocks = Callable[[dict[str, Array]], Sequence[Sequence[Shock]]]  # of each component, at params
Regressors = Callable[[Inputs], list[Array]]  # each (time,)


@overload
def multiply(*polynomials: np.ndarray) -> np.ndarray: ...
@overload
def multiply(*polynomials: Array | np.ndarray) -> Array | np.ndarray: ...
def multiply(*polynomials: Array | np.ndarray) -> Array | np.ndarray:
    """Return a product of polynomials, in NumPy while they are all constants."""

    def product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array | np.ndarray:
        if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
            return np.convolve(left, right)
        dtype = (right if isinstance(left, np.ndarray) else left).dtype
        short, long = sorted((jnp.asarray(p, dtype) for p in (left, right)), key=len)
        return (short[:, None] * schur.shifted(long, len(short), len(short) + len(long) - 1)).sum(0)

    return functools.reduce(product, polynomials) if polynomials else np.ones(1)


def observability(transition: np.ndarray, design: np.ndarray, steps: int) -> np.ndarray:
    """Return the rows Z T^k for k below `steps`."""
    rows = np.empty((steps, len(design)))
    for k in range(steps):
        rows[k], design = design, design @ transition
    return rows


class Differenced(NamedTuple):
    """A differenced series, ready for the Schur recursion."""

    columns: Array  # (time, 1 + regressors): its residual, then the regressors made orthonormal
    known: Terms  # the part of the likelihood that no parameter changes
    steps: Array
    usable: Array  # false if the regressors and unit roots are collinear


@dataclasses.dataclass(frozen=True, eq=False)
class ReducedForm:
    """The unit-root polynomial of each component, with maps to their shocks and regressors."""

    polynomials: Sequence[np.ndarray]
    shocks: Shocks
    regressors: Regressors
    log_det: float  # of O' O

    @property
    def order(self) -> int:
        """How many values differencing uses up."""
        return sum(len(polynomial) - 1 for polynomial in self.polynomials)

    def prepare(
        self, y: Array, length: Array, inputs: Inputs, centre: Array | float | None = None
    ) -> Differenced:
        """Difference a series of `length` steps, none of which is missing.

        `centre` is taken off the differenced regressors.
        """
        inside = jnp.arange(len(y)) < length
        raw = jnp.column_stack([jnp.nan_to_num(y), *self.regressors(inputs)])
        columns = jnp.where(inside[:, None], raw, 0)
        scale = jnp.linalg.norm(columns[:, 1:], axis=0)
        polynomial, steps = multiply(*self.polynomials), len(y) - self.order
        lags = np.flatnonzero(polynomial)
        parts = [float(polynomial[k]) * columns[self.order - k :][:steps] for k in lags]
        if centre is not None:
            parts.append(-jnp.pad(centre * jnp.ones_like(scale), (1, 0)))
        columns = jnp.where(inside[self.order :, None], sum(parts), 0)
        posterior, row_terms = diffuse.solve(columns, scale)
        white = columns[:, 1:] @ jnp.where(posterior.open, 0, posterior.basis)
        known = length, self.order + row_terms.diffuse, self.log_det + row_terms.log_det, 0
        return Differenced(
            columns=jnp.column_stack([columns @ jnp.append(1, posterior.mean), white]),
            known=Terms._make(jnp.asarray(x, y.dtype) for x in known),
            steps=length - self.order,
            usable=row_terms.diffuse == (scale > 0).sum(),
        )

    def likelihood(
        self, params: dict[str, Array], data: Differenced, scale: Array, added_noise: Array | float
    ) -> Likelihood:
        """Return the exact diffuse likelihood.

        `added_noise` is white noise, as a share of the differenced series' variance. Rounding
        acts like eps of it, so its derivative shows when this form has lost too many digits: on
        long series with a fixed trend, or near a unit root.
        """
        shocks, columns = [], data.columns
        for i, own in enumerate(self.shocks(params)):
            others = multiply(*self.polynomials[:i], *self.polynomials[i + 1 :])
            shocks += [shock._replace(ma=multiply(shock.ma, others)) for shock in own]
            for shock in own:
                if shock.mean is not None:
                    first = np.eye(1, columns.shape[1], dtype=columns.dtype)
                    columns -= shock.mean * float(others.sum()) * first
        autocov, ar = _autocov(shocks)
        autocov *= jnp.where(jnp.arange(len(autocov)) == 0, 1 + added_noise, 1)
        return schur.likelihood(autocov, ar, columns, data.steps, data.known, scale)


def _autocov(shocks: list[Shock]) -> tuple[Array, Array | np.ndarray]:
    """Return the first autocovariances of a sum, and the recursion that gives the rest."""
    distinct = {id(shock.ar): shock.ar for shock in shocks if len(shock.ar)}
    ar = -multiply(*(jnp.append(1, -own) for own in distinct.values()))[1:]
    count = len(ar) + max(max(len(shock.ma) - len(shock.ar), 1) for shock in shocks)
    parts = [
        variance * jnp.asarray(schur.arma_autocov(own, ma, count), variance.dtype)
        for variance, ma, own, _ in shocks
    ]
    return functools.reduce(jnp.add, parts), ar


def reduce(
    roots: Sequence[UnitRoots], shocks: Shocks, regressors: Regressors
) -> ReducedForm | None:
    """Return the reduced form of a sum, or None if its components' unit roots are not distinct."""
    order = sum(len(part.design) for part in roots)
    matrix = np.hstack([observability(part.transition, part.design, order) for part in roots])
    sizes = np.linalg.svd(matrix, compute_uv=False)
    if order and sizes[-1] * _WORST_CONDITION <= sizes[0]:
        return None
    log_det = 2 * float(np.log(sizes).sum())
    return ReducedForm([part.polynomial for part in roots], shocks, regressors, log_det)
