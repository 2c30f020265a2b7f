"""Maximum likelihood for large factor models, in time linear in the number of outputs.

The search starts from principal components. By Fisher's identity, the gradient times the inverse of
the complete data's information is a step of EM, here with the factors' stationary moments for their
smoothed ones. That is the first guess of L-BFGS, so the search begins as EM and ends as
quasi-Newton. The loadings are left free to rotate until the end: held at zero above the diagonal,
they would make its pace depend on which outputs come first.
"""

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
from jssm.kalman.linalg import solve
from jssm.kalman.stationary import stationary_cov
from jssm.kalman.timeline import index_tree
from jssm.models.model import Params
from jssm.models.multivariate.dynamic_factor import DynamicFactor
from jssm.models.multivariate.varma import companion_form

# Bolder early steps can leap to a lower peak.
_EM_STEPS, _TRIAL_STEPS = 5, 20


@dataclasses.dataclass(frozen=True)
class FactorSearch(Estimator):
    """Its position holds the parameters, with logs of variances and free numbers of "noise.ar"."""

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
    def effort(self) -> float:
        return 8  # NumPy is that much slower than its count at these products.

    @property
    def working_size(self) -> int:
        return 100 * self.problem.size

    def _parts(self, position: Array) -> Params:
        shapes = {name: c.shape for name, c in self.problem.free.items()}
        return ravel_pytree({k: np.zeros(x, position.dtype) for k, x in shapes.items()})[1](
            position
        )

    def _params(self, position: Array, data: Prepared) -> Params:
        params = self._parts(position)
        params["noise.var"] = jnp.exp(params["noise.var"]) + least_variance(data)
        if "noise.ar" in params:
            params["noise.ar"] = self.problem.free["noise.ar"].constrain(
                params["noise.ar"], data.units
            )
        return params

    def init(self, series: Series) -> tuple[Prepared, Search]:
        """Take a few steps from each start, and keep only the one that is then the best."""
        problem, (series, data, starts) = self.problem, self.opening(series)

        def begin(free: Array) -> Search:
            parts = problem.params(free, data)
            parts["noise.var"] = jnp.log(parts["noise.var"] + 1e-4 * data.units.scale**2)
            if "noise.ar" in parts:
                parts["noise.ar"] = problem.free["noise.ar"].unconstrain(
                    parts["noise.ar"], data.units
                )
            state = lbfgs.init(ravel_pytree(parts)[0])
            search = Search(data.status, state.value, jnp.int32(0), state)
            return search if series.start is not None else self.advance(data, search, _TRIAL_STEPS)

        searches = jax.lax.map(begin, starts)
        return data, index_tree(searches, best_start(searches.value, searches.status)[None])

    def _units(self, data: Prepared) -> Array:
        """Return what the units of the data take off the log-likelihood."""
        return (~jnp.isnan(data.series.y)).sum(0) @ jnp.log(data.units.scale)

    def step(self, data: Prepared, search: Search) -> Search:
        def objective(position: Array) -> Array:
            loglik = self.problem.likelihood(self._params(position, data), data).value
            return -loglik - self._units(data)

        def shorten(move: Array) -> Array:
            parts = self._parts(move)
            logs = jnp.append(parts["noise.var"] / 2, parts.get("noise.ar", move[:0]))
            return move / jnp.abs(logs).max(initial=1)

        trial = search.inner.trial
        value, gradient = jax.value_and_grad(objective)(trial)
        guess = self._em_step(self._params(trial, data), data)
        learning = search.iterations >= _EM_STEPS
        state, status = lbfgs.tell(
            search.inner, value, gradient, data.observed, guess, shorten, learning
        )
        # Where outputs repeat each other, the likelihood still climbs as their noise nears its
        # floor.
        vanished = jnp.exp(self._parts(state.position)["noise.var"]) < least_variance(data)
        climbing = self._parts(state.gradient)["noise.var"] > 0.5
        status = jnp.where((vanished & climbing).any(), Status.COLLAPSED, status)
        return Search(status.astype(jnp.int32), state.value, search.iterations, state)

    def _em_step(self, params: Params, data: Prepared) -> Callable[[Array], Array]:
        """Return the product with the inverse of the complete data's information."""
        model, seen, variances = self._model, ~jnp.isnan(data.series.y), params["noise.var"]
        counts, size, dtype = seen.sum(0).clip(1), model.factors, variances.dtype
        factors = companion_form(params["factor.ar"], jnp.eye(size, dtype=dtype))
        cov = stationary_cov(factors.transition, factors.selection @ factors.selection.T)
        inverse = solve(cov[:size, :size], jnp.eye(size, dtype=dtype))
        persistence = jnp.trace((factors.transition @ cov)[:size, :size] @ inverse) / size
        ar = params["noise.ar"][:, 0] if model.noise_lags else jnp.zeros_like(variances)
        each, quarterly = variances / counts, model.is_quarterly.astype(dtype)

        def product(gradient: Array) -> Array:
            g = self._parts(gradient)
            slopes = g["factor.ar"].transpose(0, 2, 1).reshape(-1, size)
            step = {
                "factor.loadings": (each / (1 + ar**2 - 2 * ar * persistence))[:, None]
                * (g["factor.loadings"] @ inverse),
                "factor.ar": solve(cov, slopes).reshape(-1, size, size).mT / seen.any(1).sum(),
                "noise.var": 2 * g["noise.var"] / counts,
            }
            if model.noise_lags:
                step["noise.ar"] = g["noise.ar"] / (counts * (1 - ar**2) + 2)[:, None]
            if model.constant:
                persistent = (1 - ar) ** 2 + (1 - ar**2) / counts
                step["factor.mean"] = g["factor.mean"] * each * (1 + 26 * quarterly) / persistent
            return ravel_pytree(step)[0]

        return product

    def finish(self, data: Prepared, search: Search) -> tuple[Estimate, Array]:
        params = self._model.with_lower_loadings(self._params(search.inner.position, data))
        position, loglik = self.problem.position(params, data), -search.value - self._units(data)
        return self.report(data, search, position, loglik), jnp.array(True)
