"""A `LinearGaussian` model as regressions on its states, which EM and Gibbs sampling both solve.

There are up to three kinds: "state" explains the next state, "obs" the observation, and "initial"
the first state. The last has only an intercept.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.series import Series
from jssm.kalman.engine import StateSums
from jssm.kalman.linalg import diagonal, matmul, negligible, whiten_outside_scans
from jssm.models.model import Model, Params
from jssm.models.multivariate.linear_gaussian import LinearGaussian

# For each kind of equation, the parameters that multiply the state, the constant 1, and the inputs.
_Names = tuple[str | None, str, str | None]
_COEFFICIENT_NAMES: dict[str, _Names] = {
    "state": ("transition", "state_intercept", "state_effects"),
    "obs": ("design", "obs_intercept", "obs_effects"),
    "initial": (None, "initial_mean", None),
}


class Equation(NamedTuple):
    """target = coefficients @ regressors + selection @ noise, where the noise has covariance `cov`.

    The regressors come in three groups: the state, the constant 1, and the inputs. The matrix of
    coefficients holds the parameters of those groups side by side.

    Attributes:
        names: the parameter of each group, or None if the equation has no such group.
        cov: the name of the parameter that is the covariance of the noise.
        selection: the matrix that maps the noise to the target.
        free: a mask of the coefficients that the regression can estimate.
        widths: the number of regressors in each group.
        linked: a mask of the pairs of rows whose errors may covary.
    """

    names: _Names
    cov: str
    selection: np.ndarray
    free: np.ndarray
    widths: tuple[int, int, int]
    linked: np.ndarray

    def stack(self, values: Params, like: Array) -> Array:
        """Return the matrix of coefficients, with zeros of `like`'s type for any not given."""
        groups = []
        for name, width in zip(self.names, self.widths, strict=True):
            shape = (len(self.free), width)
            if name in values:
                groups.append(values[name].reshape(shape))
            else:
                groups.append(jnp.zeros(shape, like.dtype))
        return jnp.hstack(groups)

    def unstack(self, matrix: Array, like: Params) -> Params:
        """Invert `stack`, for the parameters in `solved`. They get the shapes that `like` has."""
        groups = dict(zip(self.names, jnp.split(matrix, self._cuts, axis=1), strict=True))
        return {name: groups[name].reshape(like[name].shape) for name in self.solved}

    @property
    def solved(self) -> list[str]:
        """The parameters that the regression estimates."""
        groups = zip(self.names, np.split(self.free, self._cuts, axis=1), strict=True)
        return [name for name, free in groups if name is not None and free.any()]

    @property
    def _cuts(self) -> np.ndarray:
        """The columns at which the second and the third group start."""
        return np.cumsum(self.widths[:-1])

    @property
    def has_plain_noise(self) -> bool:
        """Whether `selection` is the identity."""
        return np.array_equal(self.selection, np.eye(len(self.selection)))

    @property
    def separates(self) -> bool:
        """Whether rows whose errors covary have the same regressors (Zellner 1962).

        Least squares for each row is then the best estimate, whatever the covariance.
        """
        _, pattern = np.unique(self.free, axis=0, return_inverse=True)
        return not (self.linked & (pattern.reshape(-1, 1) != pattern.ravel())).any()

    def noise(self, params: Params) -> Array:
        """Return the covariance of the regression's errors."""
        if self.has_plain_noise:
            return params[self.cov]
        selection = jnp.asarray(self.selection, params[self.cov].dtype)
        return selection @ params[self.cov] @ selection.T

    def information(self, params: Params, moments: Array) -> Array:
        """Return the precision of the free coefficients, given the regressors' sums of products."""
        rows, columns = np.nonzero(self.free)
        return precision(self.noise(params))[np.ix_(rows, rows)] * moments[np.ix_(columns, columns)]


def root_precision(cov: Array, block: Array | None = None) -> Array:
    """Return a G for which G' G is a generalised inverse of `cov`, or of the block in a mask."""
    block = jnp.ones(len(cov), bool) if block is None else block
    root, _, _ = whiten_outside_scans(cov, block, negligible(cov) * diagonal(cov))
    return root


def precision(cov: Array, block: Array | None = None) -> Array:
    """Return a generalised inverse, with zeros outside any block."""
    root = root_precision(cov, block)
    return root.T @ root


def equations(model: Model) -> dict[str, Equation]:
    """Return the equations of a model that are regressions, by kind. Most models have none."""
    form = model.equations_form
    if form is None:
        return {}
    kinds = ["state"]
    if model.family is None:  # Under a family, an observation has no Gaussian noise.
        kinds.append("obs")
    if not form.masks:  # A diffuse or stationary start has no mean and covariance to estimate.
        kinds.append("initial")
    candidates = {kind: _equation(form, kind) for kind in kinds}
    return {kind: equation for kind, equation in candidates.items() if equation is not None}


def _equation(form: LinearGaussian, kind: str) -> Equation | None:
    """Return one kind of equation, or None if its noise cannot be read off its residuals."""
    patterns, states = form.patterns, form.traits.states  # A pattern is NaN where it is free.
    cov_name = f"{kind}_cov"
    if kind == "state":
        selection = patterns.get("selection", np.eye(states))
    else:
        selection = np.eye(form.traits.outputs if kind == "obs" else states)
    if cov_name not in patterns or np.isnan(selection).any():
        return None
    if np.linalg.matrix_rank(selection) < selection.shape[1]:
        return None

    # Where a row has no noise of its own, the states fix its coefficients, and the regression
    # cannot move them. A parameter that is free in such a row is left out as a whole.
    noisy_columns = selection[:, patterns[cov_name].diagonal() != 0]
    projection = noisy_columns @ np.linalg.pinv(noisy_columns)
    has_own_noise = np.isclose(projection.diagonal(), 1)

    names = _COEFFICIENT_NAMES[kind]
    widths = (0, 1, 0) if kind == "initial" else (states, 1, len(form.inputs))
    masks = []
    for name, width in zip(names, widths, strict=True):
        free = np.zeros((len(selection), width), bool)
        if name in patterns:
            unknown = np.isnan(patterns[name]).reshape(free.shape)
            if has_own_noise[unknown.any(axis=1)].all():
                free = unknown
        masks.append(free)
    linked = np.abs(selection) @ (patterns[cov_name] != 0) @ np.abs(selection).T != 0
    return Equation(names, cov_name, selection, np.hstack(masks), widths, linked)


def from_the_prior(model: Model, series: Series) -> tuple[Model, Series, int]:
    """Return a model and a series that start at the state which has the prior.

    With `prior_before`, that state lies one step before the data, so the series gains a missing
    first step. The third result is the number of steps that were added: 0 or 1.
    """
    form = model.equations_form
    if form is None or not form.prior_before:
        return model, series, 0
    signal_model = form.with_prior_on_first_step()
    shifted_model = signal_model if model.family is None else signal_model + model.family
    inputs = jax.tree.map(lambda values: jnp.pad(values, (1, 0)), series.inputs)
    y = jnp.concatenate([jnp.full_like(series.y[:1], jnp.nan), series.y])
    return shifted_model, Series(y, series.length + (series.length > 0), inputs), 1


def regressors(model: Model, series: Series, states: Array, lead: int) -> dict[str, Array]:
    """Return each equation's regressors, with rows of zeros at the steps that it does not cover.

    `lead` is the number of steps that `from_the_prior` added.
    """
    form = model.equations_form
    assert form is not None
    time = jnp.arange(len(states))[:, None]
    ones = jnp.ones((len(states), 1), states.dtype)
    inputs = [series.inputs.exog[name] for name in form.traits.regressors]
    rows = jnp.column_stack([states, ones, *inputs])
    return {
        "state": jnp.where(time < series.length - 1, rows, 0),
        "obs": jnp.where((time >= lead) & (time < series.length), rows, 0),
        "initial": jnp.where(series.length > 0, ones[:1], 0),
    }


def are_solved(model: Model) -> bool:
    """Tell whether any equation of a model has coefficients to estimate."""
    return any(equation.solved for equation in equations(model).values())


def known_regressors(model: Model, series: Series, lead: int) -> dict[str, Array]:
    """Return `regressors` without the states, for the equations that have coefficients to estimate.

    The first column is 1 at the steps that an equation covers.
    """
    rows = regressors(model, series, jnp.zeros((len(series.y), 0), series.y.dtype), lead)
    return {kind: rows[kind] for kind, equation in equations(model).items() if equation.solved}


def weights(known: dict[str, Array]) -> Array | None:
    """Return the weights of the `StateSums` that `moments` needs, if it needs any."""
    columns = [rows for kind, rows in known.items() if kind != "initial"]
    return jnp.hstack(columns) if columns else None


def moments(known: dict[str, Array], sums: StateSums | None) -> dict[str, Array]:
    """Return the expected sums of products of each equation's regressors."""
    found, first = {}, 0
    for kind, rows in known.items():
        found[kind] = matmul(rows.T, rows)
        if kind != "initial":
            assert sums is not None
            cross = sums.states[first : first + rows.shape[1]]
            found[kind] = jnp.block([[sums.products[first], cross.T], [cross, found[kind]]])
            first += rows.shape[1]
    return found
