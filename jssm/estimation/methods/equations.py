"""A `LinearGaussian` model as regressions on its states, which EM and Gibbs sampling both solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.series import Series
from jssm.kalman.linalg import diagonal, negligible, whiten
from jssm.models.model import Model, Params
from jssm.models.multivariate.linear_gaussian import LinearGaussian


class Equation(NamedTuple):
    """target = coefficients @ regressors + selection @ noise, where the noise has covariance `cov`.

    The regressors are [state, 1, inputs]. `names` says which parameter multiplies each group.
    """

    names: tuple[str | None, str, str | None]
    cov: str
    selection: np.ndarray
    free: np.ndarray  # the coefficients that the regression can estimate
    widths: tuple[int, int, int]

    def stack(self, values: Params, like: Array) -> Array:
        """Return the groups side by side, with zeros for those that `values` lacks."""
        shapes = [(len(self.free), width) for width in self.widths]
        groups = zip(self.names, shapes, strict=True)
        return jnp.hstack(
            [values[n].reshape(s) if n in values else jnp.zeros(s, like.dtype) for n, s in groups]
        )

    def unstack(self, matrix: Array, like: Params) -> Params:
        """Invert `stack`, for the groups that have something to estimate."""
        cuts = np.cumsum(self.widths[:-1])
        groups = zip(
            self.names, jnp.split(matrix, cuts, 1), np.split(self.free, cuts, 1), strict=True
        )
        return {
            name: part.reshape(like[name].shape)
            for name, part, free in groups
            if name and free.any()
        }

    @property
    def solved(self) -> list[str]:
        """The parameters that the regression estimates."""
        groups = zip(self.names, np.split(self.free, np.cumsum(self.widths[:-1]), 1), strict=True)
        return [name for name, free in groups if name and free.any()]

    def noise(self, params: Params) -> Array:
        """Return the covariance of the regression's errors."""
        selection = jnp.asarray(self.selection, params[self.cov].dtype)
        return selection @ params[self.cov] @ selection.T

    def information(self, params: Params, moments: Array) -> Array:
        """Return the precision of the free coefficients, given the regressors' sums of products."""
        rows, columns = np.nonzero(self.free)
        return precision(self.noise(params))[np.ix_(rows, rows)] * moments[np.ix_(columns, columns)]


def root_precision(cov: Array) -> Array:
    """Return a G for which G' G is a generalised inverse of `cov`."""
    return whiten(cov, jnp.ones(len(cov), bool), negligible(cov) * diagonal(cov))[0]


def precision(cov: Array) -> Array:
    """Return a generalised inverse."""
    root = root_precision(cov)
    return root.T @ root


def equations(model: Model) -> dict[str, Equation]:
    """Return the "state", "obs" and "initial" equations that a model has."""
    general = getattr(model, "latent", model)
    if not isinstance(general, LinearGaussian):
        return {}
    patterns, states, inputs = general.patterns, general.traits.states, len(general.inputs)
    layouts: dict[str, tuple[tuple[str | None, str, str | None], np.ndarray]] = {
        "state": (
            ("transition", "state_intercept", "state_effects"),
            patterns.get("selection", np.eye(states)),
        ),
        "obs": (("design", "obs_intercept", "obs_effects"), np.eye(general.traits.outputs)),
        "initial": ((None, "initial_mean", None), np.eye(states)),
    }
    by_kind = {}
    for kind, (names, selection) in layouts.items():
        pattern = patterns.get(f"{kind}_cov")
        if pattern is None or np.isnan(selection).any() or (kind == "obs" and model.family):
            continue
        if np.linalg.matrix_rank(selection) < selection.shape[1] or (
            kind == "initial" and general.masks
        ):
            continue
        widths = (0, 1, 0) if kind == "initial" else (states, 1, inputs)
        shapes = [(len(selection), width) for width in widths]
        groups = [
            np.isnan(patterns.get(n or "", np.zeros(s))).reshape(s)
            for n, s in zip(names, shapes, strict=True)
        ]
        # Where a row has no noise of its own, the states fix its coefficients and they cannot move.
        noisy = selection[:, pattern.diagonal() != 0]
        own_noise = np.isclose((noisy @ np.linalg.pinv(noisy)).diagonal(), 1)
        free = np.hstack([group & own_noise[group.any(1)].all() for group in groups])
        by_kind[kind] = Equation(names, f"{kind}_cov", selection, free, widths)
    return by_kind


def from_the_prior(model: Model, series: Series) -> tuple[Model, Series, int]:
    """Return a model whose first state is the one with the prior, and the steps that adds."""
    general = getattr(model, "latent", model)
    if not isinstance(general, LinearGaussian) or not general.prior_before:
        return model, series, 0
    shifted = general.with_prior_on_first_step()
    inputs = jax.tree.map(lambda x: jnp.pad(x, (1, 0)), series.inputs)
    y = jnp.concatenate([jnp.full_like(series.y[:1], jnp.nan), series.y])
    return (
        shifted if model.family is None else shifted + model.family,
        Series(y, series.length + 1, inputs),
        1,
    )


def regressors(model: Model, series: Series, states: Array, lead: int) -> dict[str, Array]:
    """Return each equation's regressors, with rows of zeros at the steps that it does not cover."""
    time, general = jnp.arange(len(states))[:, None], getattr(model, "latent", model)
    one = jnp.ones_like(states[:, :1])
    rows = jnp.column_stack(
        [states, one, *(series.inputs.exog[name] for name in general.traits.regressors)]
    )
    return {
        "state": jnp.where(time < series.length - 1, rows, 0),
        "obs": jnp.where((time >= lead) & (time < series.length), rows, 0),
        "initial": one[:1],
    }
