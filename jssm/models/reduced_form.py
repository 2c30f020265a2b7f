"""The reduced form of a sum of components, whose likelihood the Schur recursion computes.

Differencing by the product of the components' unit-root polynomials leaves a stationary series.
Its likelihood is the exact diffuse one, but for the constant log |det O|, where O maps the
diffuse states to the first observations. Regressors with fixed coefficients are differenced in the
same way, and the recursion takes them as further columns beside the series.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman import diffuse, schur
from jssm.kalman.engine import Likelihood, Terms
from jssm.kalman.lag_polynomials import multiply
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


# From a model's parameters to the shocks of each of its components.
Shocks = Callable[[dict[str, Array]], Sequence[Sequence[Shock]]]
# From the inputs of a series to its regressors, each `(time,)`.
RegressorColumns = Callable[[Inputs], list[Array]]


def observability(transition: np.ndarray, design: np.ndarray, steps: int) -> np.ndarray:
    """Return the rows Z T^k for k below `steps`."""
    rows, row = np.empty((steps, len(design))), design
    for k in range(steps):
        rows[k] = row
        row = row @ transition
    return rows


class Differenced(NamedTuple):
    """A differenced series, ready for the Schur recursion."""

    # (time, 1 + regressors): the series less its least-squares fit on the regressors, and then the
    # regressors made orthonormal.
    columns: Array
    regressors: Array  # only differenced, so that one which begins late has exact zeros before
    known: Terms  # the part of the likelihood that no parameter changes
    steps: Array  # how many rows are not padding
    usable: Array  # false if the regressors and unit roots are collinear


def orthonormalised(columns: Array, regressor_norms: Array) -> tuple[Array, Terms, Array]:
    """Return a series and its regressors as `Differenced.columns` holds them.

    The second result is what that change of basis adds to the likelihood. The third tells whether
    the regressors that are not all zero are independent.
    """
    least_squares, row_terms = diffuse.solve(columns, regressor_norms)
    residual = columns @ jnp.append(1, least_squares.mean)
    orthonormal = columns[:, 1:] @ jnp.where(least_squares.open, 0, least_squares.basis)
    zero, count = jnp.zeros((), columns.dtype), row_terms.diffuse.astype(columns.dtype)
    known = Terms(observed=zero, diffuse=count, log_det=row_terms.log_det, squares=zero)
    return jnp.column_stack([residual, orthonormal]), known, count == (regressor_norms > 0).sum()


@dataclasses.dataclass(frozen=True, eq=False)
class ReducedForm:
    """The unit-root polynomial of each component, with maps to their shocks and regressors."""

    polynomials: Sequence[np.ndarray]
    shocks: Shocks
    regressors: RegressorColumns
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
        padded = jnp.column_stack([jnp.nan_to_num(y), *self.regressors(inputs)])
        columns = jnp.where(inside[:, None], padded, 0)
        regressor_norms = jnp.linalg.norm(columns[:, 1:], axis=0)

        columns = self._difference(columns)
        if centre is not None:
            centres = centre * jnp.ones_like(regressor_norms)
            columns -= jnp.pad(centres, (1, 0))  # The series itself, in column 0, is not moved.
        columns = jnp.where(inside[self.order :, None], columns, 0)

        independent, of_regressors, usable = orthonormalised(columns, regressor_norms)
        known = of_regressors._replace(
            observed=jnp.asarray(length, y.dtype),
            diffuse=self.order + of_regressors.diffuse,
            log_det=self.log_det + of_regressors.log_det,
        )
        return Differenced(independent, columns[:, 1:], known, length - self.order, usable)

    def _difference(self, columns: Array) -> Array:
        """Apply all the unit-root polynomials, which uses up the first `order` rows."""
        polynomial, steps = multiply(*self.polynomials), len(columns) - self.order
        terms = [
            float(polynomial[lag]) * columns[self.order - lag :][:steps]
            for lag in np.flatnonzero(polynomial)
        ]
        return jnp.asarray(sum(terms))

    def likelihood(
        self, params: dict[str, Array], data: Differenced, scale: Array, added_noise: Array | float
    ) -> Likelihood:
        """Return the exact diffuse likelihood.

        `added_noise` adds white noise, as a share of the differenced series' variance. Rounding
        errors act like a share of eps, so the derivative in `added_noise` shows when this form has
        lost too many digits. That happens on long series with a fixed trend, and near a unit root.
        """
        autocov, ar, columns = self._stationary(params, data)
        autocov *= jnp.where(jnp.arange(len(autocov)) == 0, 1 + added_noise, 1)
        return schur.likelihood(autocov, ar, columns, data.steps, data.known, scale)

    def innovations(self, params: dict[str, Array], data: Differenced) -> tuple[Array, Array]:
        """Return each step's innovation variance, and the innovations of y and each regressor."""
        data = data._replace(columns=jnp.column_stack([data.columns[:, 0], data.regressors]))
        return schur.innovations(*self._stationary(params, data), data.steps)

    def _stationary(
        self, params: dict[str, Array], data: Differenced
    ) -> tuple[Array, Array | np.ndarray, Array]:
        """Return the autocovariances, the AR coefficients, and the columns less their mean."""
        shocks, columns = [], data.columns
        series_column = np.eye(1, columns.shape[1], dtype=columns.dtype)
        for i, component_shocks in enumerate(self.shocks(params)):
            # The other components' polynomials difference this one too.
            others = multiply(*self.polynomials[:i], *self.polynomials[i + 1 :])
            for shock in component_shocks:
                shocks.append(shock._replace(ma=multiply(shock.ma, others)))
                if shock.mean is not None:
                    columns -= shock.mean * float(others.sum()) * series_column
        return *_autocov(shocks), columns


def _autocov(shocks: list[Shock]) -> tuple[Array, Array | np.ndarray]:
    """Return the first autocovariances of a sum, and the AR coefficients that give the rest."""
    # Shocks that hold the very same array, as the two of a damped cycle do, share one AR factor.
    distinct = {id(shock.ar): shock.ar for shock in shocks if len(shock.ar)}
    factors = [jnp.append(1, -coefficients) for coefficients in distinct.values()]
    ar = -multiply(*factors)[1:]
    longest_excess = max(len(shock.ma) - len(shock.ar) for shock in shocks)
    count = len(ar) + max(longest_excess, 1)

    def of_shock(shock: Shock) -> Array:
        at_unit_variance = schur.arma_autocov(shock.ar, shock.ma, count)
        return shock.variance * jnp.asarray(at_unit_variance, shock.variance.dtype)

    return functools.reduce(jnp.add, map(of_shock, shocks)), ar


def of_sum(
    roots: Sequence[UnitRoots], shocks: Shocks, regressors: RegressorColumns
) -> ReducedForm | None:
    """Return the reduced form of a sum, or None if its components' unit roots are not distinct."""
    order = sum(len(part.design) for part in roots)
    matrix = np.hstack([observability(part.transition, part.design, order) for part in roots])
    singular_values = np.linalg.svd(matrix, compute_uv=False)
    if order > 0 and singular_values.min() * _WORST_CONDITION <= singular_values.max():
        return None
    log_det = 2 * float(np.log(singular_values).sum())
    return ReducedForm([part.polynomial for part in roots], shocks, regressors, log_det)
