"""Gibbs sampling as an estimator: its arguments, its chains, and the summary of their draws."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.estimation import intercept, pure
from jssm.estimation import priors as priors_module
from jssm.estimation.arguments import one_series
from jssm.estimation.estimator import Estimate, Estimator, Search
from jssm.estimation.penalties import with_fixed
from jssm.estimation.priors import Prior, Priors, entries
from jssm.estimation.problem import Problem
from jssm.estimation.sampling import convergence
from jssm.estimation.sampling.posterior import Posterior
from jssm.estimation.sampling.sweeps import Sweeps
from jssm.estimation.series import Prepared, Series, Survey
from jssm.estimation.status import RUNNING, Status
from jssm.kalman import loops
from jssm.kalman.timeline import where_tree
from jssm.models.model import Model, Params
from jssm.typing import ArrayLike, Regressors

_HIGHEST_RHAT = 1.05


def gibbs(
    key: Array,
    model: Model,
    y: ArrayLike,
    *,
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    priors: Mapping[str, Prior] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
) -> Estimate:
    """Draw the parameters of one series from their posterior. It works under jit and vmap.

    Args:
        key: a JAX key.
        model, y, exog, times, relative_var, fixed: as in `mle`.
        priors: by parameter name, an `InverseGamma`, a `Normal`, or a function from the value to
            its log-density. The others are wide on the data's scale.
        chains, draws, warmup: the number of chains, and the sweeps that each keeps and discards.

    Returns:
        `draws`, `rhat` and `ess` by name, with draws as `(chain, draw, ...)`; `params`, the
        posterior means; `loglik` at those; and `status`, converged only if every R-hat is low.

    Example:
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> sample = jssm.gibbs(jax.random.key(0), jssm.Noise(), y, draws=100, warmup=50)
        >>> print(sample.draws["noise.var"].shape)
        (4, 100)
    """
    model, series = one_series(model, y, exog, times, relative_var)
    series = with_fixed(model, series, fixed, priors)
    estimator = sampler(model, priors, chains, draws, warmup, series.fixed or ())
    seed = jax.random.bits(checks.random_key(key), (2,), jnp.uint32)
    return pure.estimate_once(estimator, series._replace(seed=seed))


def sampler(
    model: Model,
    priors: Mapping[str, Prior] | None,
    chains: int,
    draws: int,
    warmup: int,
    fixed: Iterable[str] = (),
) -> Estimator:
    """Return the estimator for the arguments of `gibbs`."""
    if model.family is not None:
        raise InputError(
            f"Gibbs sampling needs Gaussian observations, not {model.family!r}. Use 'mle' or "
            "'em', or hand jssm.posterior(model, y) to a sampler such as NUTS."
        )
    if model.traits.is_nonlinear:
        raise InputError("Gibbs sampling needs a linear system. Use 'mle', or jssm.posterior.")
    if model.traits.has_regimes:
        raise InputError(
            "Gibbs sampling needs a model without regimes. Use 'mle', or jssm.posterior."
        )
    problem = Problem(model).holding(tuple(fixed))
    if problem.size == 0:
        raise InputError(f"{model!r} has no free parameter to draw.")
    named_priors = priors_module.checked(problem, priors)
    # The priors are part of the estimator, which must be hashable.
    leaves = jax.tree.leaves([prior for _, prior in named_priors])
    if not all(callable(leaf) or isinstance(leaf, int | float) for leaf in leaves):
        raise InputTypeError(
            "The sampler's priors must hold plain numbers. Use a function for more."
        )
    return Gibbs(
        problem,
        max_iterations=1,
        priors=named_priors,
        chains=checks.whole_number("chains", chains, 1),
        draws=checks.whole_number("draws", draws, 8),
        warmup=checks.whole_number("warmup", warmup, 0),
    )


class GibbsData(NamedTuple):
    """A series as the likelihood and as the conjugate draws need it."""

    data: Prepared
    series: Series
    starts: Array  # (starts, free numbers)


@dataclasses.dataclass(frozen=True)
class Gibbs(Estimator):
    """All the chains of a series, as a search of one step."""

    priors: Priors
    chains: int
    draws: int
    warmup: int

    def quickest(self, survey: Survey) -> Estimator:
        """Take no shortcut: its accuracy is checked at one point, and a sampler visits many."""
        return self

    @property
    def copies(self) -> int:
        return self.chains + self.chains * self.draws // 200

    @property
    def result_size(self) -> int:
        return self.chains * (self.warmup + self.draws) * (2 + self.problem.size)

    def init(self, series: Series) -> tuple[GibbsData, Search]:
        problem, centring = self.problem, self.problem.model.centring
        if centring is not None and centring.mean in dict(self.priors):
            data = problem.prepare(series)  # The prior speaks of the mean at regressors of zero.
        else:
            series, data = intercept.prepared(problem, series)
        starts = problem.starts(series, data)[: problem.model.traits.sampler_starts]
        positions = jnp.full((self.chains, self.draws, problem.size), jnp.nan, starts.dtype)
        search = Search(data.status, jnp.zeros((), starts.dtype), jnp.int32(0), positions)
        return GibbsData(data, series, starts), jax.tree.map(lambda x: x[None], search)

    def step(self, prepared: GibbsData, search: Search) -> Search:
        data, series, starts = prepared
        target = Posterior.of(self.problem, data, starts[0], self.priors)
        sweeps = Sweeps.of(self.problem, target, series)

        def run_chain(key: Array, start: Array) -> Array:
            position = Posterior.of(self.problem, data, start, self.priors).initial
            return sweeps.run(key, position, data.observed, self.warmup, self.draws)

        keys = jax.random.split(_key_of(series), self.chains)
        positions = jax.vmap(run_chain)(keys, starts[np.arange(self.chains) % len(starts)])
        return search._replace(status=jnp.int32(Status.CONVERGED), inner=positions)

    def finish(self, prepared: GibbsData, search: Search) -> tuple[Estimate, Array]:
        problem, (data, series, starts) = self.problem, prepared
        target = Posterior.of(problem, data, starts[0], self.priors)
        all_params = jax.vmap(jax.vmap(target.params))(search.inner)
        draws = {name: all_params[name] for name in problem.free}
        if data.centred is not None:
            draws |= self._intercepts(all_params, series)

        rhat, ess, mixed = {}, {}, jnp.array(True)
        for name, constraint in problem.free.items():
            rhat[name], ess[name] = convergence.diagnose(all_params[name])
            mixed &= jnp.where(entries(constraint), rhat[name] < _HIGHEST_RHAT, True).all()
        was_sampled = data.status == RUNNING
        status = jnp.where(mixed, Status.CONVERGED, Status.NOT_MIXED)
        status = jnp.where(jnp.isfinite(search.inner).all(), status, Status.NOT_FINITE)
        status = jnp.where(was_sampled, status, data.status).astype(jnp.int32)

        means = target.params(target.initial) | {name: x.mean((0, 1)) for name, x in draws.items()}
        loglik = problem.likelihood(means, data).value
        estimate = self.report(data, search._replace(status=status), starts[0], loglik)
        # A series that was not sampled has the parameters that its status implies, in every draw.
        params = where_tree(was_sampled, means, estimate.params)
        estimate = estimate._replace(
            params=params,
            iterations=jnp.where(was_sampled, self.warmup + self.draws, 0),
            draws={name: jnp.where(was_sampled, x, params[name]) for name, x in draws.items()},
            rhat=rhat,
            ess=ess,
        )
        return estimate, jnp.array(True)

    def _intercepts(self, draws: Params, series: Series) -> Params:
        """Return draws of the intercept and the offset, given those of the mean at the centre."""
        model, centring = self.problem.model, self.problem.model.centring
        assert centring is not None

        def effect(params: Params) -> tuple[Array, Array]:
            return intercept.effect_of_centre(model, params, series)

        mean, variance = jax.vmap(lambda chain: loops.each(effect, chain))(draws)
        key = jax.random.fold_in(_key_of(series), self.chains)
        std = jnp.sqrt(jnp.nan_to_num(variance).clip(0))
        offsets = mean + std * jax.random.normal(key, mean.shape, mean.dtype)
        moved = intercept.with_offset(centring, draws, offsets)
        return {name: moved[name] for name in (centring.mean, centring.offset)}


def _key_of(series: Series) -> Array:
    """Return the series' key. Under shard_map, it varies wherever the data do."""
    seed = loops.varying_alike(series).seed
    assert seed is not None
    return jax.random.wrap_key_data(seed, impl="threefry2x32")
