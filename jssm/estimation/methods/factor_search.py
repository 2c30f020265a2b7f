"""Maximum likelihood for large factor models, in time linear in the number of outputs.

The search starts from principal components. By Fisher's identity, the gradient times the inverse of
the complete data's information is a step of EM, here with the factors' stationary moments for their
smoothed ones. That is the first guess of L-BFGS, so the search begins as EM and ends as
quasi-Newton. The loadings are left free to rotate until the end: held at zero above the diagonal,
they would make its pace depend on which outputs come first.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jssm.estimation.estimator import Estimate, Estimator, Search, best_start
from jssm.estimation.forms.collapsed import least_variance
from jssm.estimation.minimisers import lbfgs
from jssm.estimation.series import Prepared, Series
from jssm.estimation.status import Status
from jssm.kalman import loops
from jssm.kalman.linalg import solve
from jssm.kalman.stationary import stationary_cov
from jssm.kalman.timeline import index_tree
from jssm.models.model import Params
from jssm.models.multivariate.dynamic_factor import DynamicFactor
from jssm.models.multivariate.varma import companion_form

# The first steps are EM's own, since bolder ones can leap to a lower peak.
_EM_STEPS = 5
_TRIAL_STEPS = 20  # from each start, before the best is chosen
# At the start, each output has at least this much noise, in its own units.
_LEAST_START_NOISE = 1e-4
# A quarter weighs five months' noise by 1, 2, 3, 2, 1, for a long-run variance of 9^2 / 3.
_QUARTERLY_FACTOR = 27


@dataclasses.dataclass(frozen=True)
class FactorSearch(Estimator):
    """A search whose position holds the loadings, the mean and the factors' AR as they are.

    It holds the logs of the noise variances, and the free numbers of "noise.ar".
    """

    @property
    def _model(self) -> DynamicFactor:
        model = self.problem.model.factor_structure
        assert model is not None
        return model

    @property
    def needs_only_scores(self) -> bool:
        return True

    @property
    def typical_steps(self) -> float:
        return 120

    @property
    def working_size(self) -> int:
        return 100 * self.problem.size

    def _parts(self, vector: Array) -> Params:
        """Return the parts of a position, a move or a gradient, by parameter and in its shape."""
        like = {
            name: np.zeros(constraint.shape, vector.dtype)
            for name, constraint in self.problem.free.items()
        }
        _, unravel = ravel_pytree(like)
        return unravel(vector)

    def _params(self, position: Array, data: Prepared) -> Params:
        params = self._parts(position)
        params["noise.var"] = jnp.exp(params["noise.var"]) + least_variance(data)
        if "noise.ar" in params:
            constraint = self.problem.free["noise.ar"]
            params["noise.ar"] = constraint.constrain(params["noise.ar"], data.units)
        return params

    def _position(self, start: Params, data: Prepared) -> Array:
        """Return the position of a start, whose variances are kept away from zero."""
        parts = dict(start)
        parts["noise.var"] = jnp.log(start["noise.var"] + _LEAST_START_NOISE * data.units.scale**2)
        if "noise.ar" in start:
            constraint = self.problem.free["noise.ar"]
            parts["noise.ar"] = constraint.unconstrain(start["noise.ar"], data.units)
        return ravel_pytree(parts)[0]

    def init(self, series: Series) -> tuple[Prepared, Search]:
        """Take a few steps from each start, and keep only the one that is then the best."""
        series, data, starts = self.opening(series)

        def begin(start: Array) -> Search:
            state = lbfgs.init(self._position(self.problem.params(start, data), data))
            search = Search(data.status, state.value, jnp.int32(0), state)
            return search if series.start is not None else self.advance(data, search, _TRIAL_STEPS)

        searches = loops.each(begin, starts)
        return data, index_tree(searches, best_start(searches.value, searches.status)[None])

    def usual_search_count(self, series: Series) -> int:
        return 1

    def _of_units(self, data: Prepared) -> Array:
        """Return what the units of the data take off the log-likelihood."""
        return (~jnp.isnan(data.series.y)).sum(0, data.observed.dtype) @ jnp.log(data.units.scale)

    def step(self, data: Prepared, search: Search) -> Search:
        def objective(position: Array) -> Array:
            loglik = self.problem.likelihood(self._params(position, data), data).value
            return -loglik - self._of_units(data)

        def shorten(move: Array) -> Array:
            """Let no log of a noise's size, and no free number of its AR, move by more than 1."""
            parts = self._parts(move)
            changes = jnp.append(parts["noise.var"] / 2, parts.get("noise.ar", move[:0]))
            return move / jnp.abs(changes).max(initial=1)

        trial = search.inner.trial
        value, gradient = jax.value_and_grad(objective)(trial)
        first_guess = self._em_step(self._params(trial, data), data)
        learning = search.iterations >= _EM_STEPS
        state, status = lbfgs.tell(
            search.inner, value, gradient, data.observed, first_guess, shorten, learning
        )
        # Where outputs repeat each other, the likelihood still climbs at the floor of their noise.
        at_floor = jnp.exp(self._parts(state.position)["noise.var"]) < least_variance(data)
        climbing = self._parts(state.gradient)["noise.var"] > 0.5
        status = jnp.where((at_floor & climbing).any(), Status.COLLAPSED, status)
        return Search(status.astype(jnp.int32), state.value, search.iterations, state)

    def _em_step(self, params: Params, data: Prepared) -> Callable[[Array], Array]:
        """Return the product with the inverse of the complete data's information."""
        model, seen, variances = self._model, ~jnp.isnan(data.series.y), params["noise.var"]
        counts, size, dtype = seen.sum(0).clip(1), model.factors, variances.dtype
        # The factors' stationary moments, with their lags, and their average autocorrelation.
        factors = companion_form(params["factor.ar"], jnp.eye(size, dtype=dtype))
        cov = stationary_cov(factors.transition, factors.selection @ factors.selection.T)
        precision = solve(cov[:size, :size], jnp.eye(size, dtype=dtype))
        persistence = jnp.trace((factors.transition @ cov)[:size, :size] @ precision) / size
        # With AR(1) noise, an output is regressed on f[t] - ar f[t-1], which has this variance.
        ar = params["noise.ar"][:, 0] if model.noise_lags else jnp.zeros_like(variances)
        regressor_variance = 1 + ar**2 - 2 * ar * persistence
        variance_of_mean = variances / counts

        def product(gradient: Array) -> Array:
            slopes = self._parts(gradient)
            by_lag = slopes["factor.ar"].transpose(0, 2, 1).reshape(-1, size)
            loading_variance = variance_of_mean / regressor_variance
            step = {
                "factor.loadings": loading_variance[:, None]
                * (slopes["factor.loadings"] @ precision),
                "factor.ar": solve(cov, by_lag).reshape(-1, size, size).mT / seen.any(1).sum(),
                "noise.var": 2 * slopes["noise.var"] / counts,
            }
            if model.noise_lags:
                step["noise.ar"] = slopes["noise.ar"] / (counts * (1 - ar**2) + 2)[:, None]
            if model.constant:
                information = (1 - ar) ** 2 + (1 - ar**2) / counts
                factor = np.where(model.is_quarterly, _QUARTERLY_FACTOR, 1).astype(dtype)
                step["factor.mean"] = (
                    slopes["factor.mean"] * variance_of_mean * factor / information
                )
            return ravel_pytree(step)[0]

        return product

    def finish(self, data: Prepared, search: Search) -> tuple[Estimate, Array]:
        params = self._model.with_lower_loadings(self._params(search.inner.position, data))
        position = self.problem.position(params, data)
        loglik = -search.value - self._of_units(data)
        return self.report(data, search, position, loglik), jnp.array(True)
