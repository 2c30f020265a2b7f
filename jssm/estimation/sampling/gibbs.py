"""A Gibbs sampler with Metropolis-Hastings steps.

A sweep first takes random-walk steps with the states integrated out, then draws a path of the
states, then the conjugate parameters given that path. Conjugate draws alone crawl when a variance
is small, so a model with few parameters gives the random walk those too.
"""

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
from jssm.estimation.sampling import conjugate, convergence
from jssm.estimation.sampling.posterior import Posterior
from jssm.estimation.series import Prepared, Series, Survey
from jssm.estimation.status import RUNNING, Status
from jssm.kalman import loops
from jssm.kalman.linalg import psd_factor
from jssm.kalman.timeline import where_tree
from jssm.models.model import Model, Params
from jssm.typing import ArrayLike, Table

_FEW_PARAMETERS = 8
_WALKS_A_SWEEP = 4
_ACCEPTANCE = 0.3
_HIGHEST_RHAT = 1.05


def gibbs(
    key: Array,
    model: Model,
    y: ArrayLike,
    *,
    exog: Mapping[str, ArrayLike] | Table | None = None,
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
    seed = jax.random.bits(key, (2,), jnp.uint32)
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


class Chain(NamedTuple):
    """A position, and what the warm-up has learned of the random walk's steps."""

    position: Array
    mean: Array
    cov: Array
    log_size: Array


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
        centring = self.problem.model.centring
        if centring is not None and centring.mean in dict(self.priors):
            data = self.problem.prepare(series)
        else:
            series, data = intercept.prepared(self.problem, series)
        starts = self.problem.starts(series, data)[: self.problem.model.traits.sampler_starts]
        positions = jnp.full((1, self.chains, self.draws, self.problem.size), jnp.nan, starts.dtype)
        search = Search(
            data.status[None],
            jnp.zeros(1, starts.dtype),
            jnp.zeros(1, jnp.int32),
            positions,
        )
        return GibbsData(data, series, starts), search

    def step(self, prepared: GibbsData, search: Search) -> Search:
        data, series, starts = prepared
        problem = self.problem
        assert series.seed is not None
        target = Posterior.of(problem, data, starts[0], self.priors)
        drawn = conjugate.names(problem, target.priors, series.inputs.gap is not None)
        is_drawn = np.repeat(
            [name in drawn for name in problem.free], [c.size for c in problem.free.values()]
        )
        walked = np.flatnonzero(~is_drawn | (problem.size <= _FEW_PARAMETERS))

        def walk(chain: Chain, key: Array) -> tuple[Array, Array]:
            factor = jnp.exp(chain.log_size) * psd_factor(chain.cov)

            def propose(
                carry: tuple[Array, Array], key: Array
            ) -> tuple[tuple[Array, Array], Array]:
                (position, density), (move_key, test_key) = carry, jax.random.split(key)
                move = factor @ jax.random.normal(move_key, walked.shape, position.dtype)
                # The first proposal stays put, and only finds the density there.
                trial = position.at[walked].add(jnp.where(jnp.isnan(density), 0, move))
                proposed = target.log_density(trial)
                accept = ~(
                    jnp.log(jax.random.uniform(test_key, dtype=proposed.dtype))
                    >= proposed - density
                )
                return where_tree(accept, (trial, proposed), carry), accept

            first = chain.position, jnp.full_like(chain.log_size, jnp.nan)
            (position, _), accepted = loops.scan(
                propose, first, jax.random.split(key, 1 + _WALKS_A_SWEEP)
            )
            return position, accepted[1:].mean(dtype=position.dtype)

        def sweep(chain: Chain, inputs: tuple[Array, Array]) -> tuple[Chain, Array]:
            key, index = inputs
            walk_key, draw_key = jax.random.split(key)
            position, rate = walk(chain, walk_key) if len(walked) else (chain.position, _ACCEPTANCE)
            if drawn:
                params = conjugate.draw(
                    draw_key, problem, target.priors, target.params(position), series
                )
                position = jnp.where(is_drawn, target.position(params), position)
            weight = jnp.where(index < self.warmup, 3 / (index + 30 + 3 * len(walked)), 0).astype(
                position.dtype
            )
            offset = position[walked] - chain.mean
            cov = chain.cov + weight * (jnp.outer(offset, offset) - chain.cov)
            log_size = chain.log_size + 2 * jnp.sqrt(weight) * (rate - _ACCEPTANCE)
            return Chain(position, chain.mean + weight * offset, cov, log_size), position

        def run(key: Array, start: Array) -> Array:
            keys, total = jax.random.split(key), self.warmup + self.draws
            position = Posterior.of(problem, data, start, self.priors).initial
            # Chains that start apart give R-hat something to detect.
            position += jnp.where(problem.positive, 0.5, 0.02) * jax.random.normal(
                keys[0], start.shape, start.dtype
            )
            cov = jnp.diag(jnp.where(problem.positive[walked], 0.1, 1 / data.observed))
            chain = Chain(position, position[walked], cov, jnp.zeros_like(data.observed))
            inputs = jax.random.split(keys[1], total), jnp.arange(total)
            return loops.scan(sweep, chain, inputs)[1][self.warmup :]

        seed = loops.varying_alike(series).seed
        assert seed is not None
        keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), self.chains)
        positions = jax.vmap(run)(keys, starts[np.arange(self.chains) % len(starts)])
        return search._replace(status=jnp.int32(Status.CONVERGED), inner=positions)

    def _intercepts(self, draws: Params, series: Series) -> Params:
        """Return draws of the intercept and the offset, given those of the mean at the centre."""
        model, centring = self.problem.model, self.problem.model.centring
        seed = loops.varying_alike(series).seed
        assert centring is not None and seed is not None

        def effects(params: Params) -> tuple[Array, Array]:
            return intercept.effect_of_centre(model, params, series)

        mean, variance = jax.vmap(lambda chain: jax.lax.map(effects, chain))(draws)
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), self.chains)
        noise = jnp.sqrt(jnp.nan_to_num(variance).clip(0)) * jax.random.normal(
            key, mean.shape, mean.dtype
        )
        moved = intercept.with_offset(centring, draws, mean + noise)
        return {name: moved[name] for name in (centring.mean, centring.offset)}

    def finish(self, prepared: GibbsData, search: Search) -> tuple[Estimate, Array]:
        data, starts, problem = prepared.data, prepared.starts, self.problem
        target = Posterior.of(problem, data, starts[0], self.priors)
        every = jax.vmap(jax.vmap(target.params))(search.inner)
        draws = {name: every[name] for name in problem.free}
        if data.centred is not None:
            draws |= self._intercepts(every, prepared.series)
        rhat, ess, mixed = {}, {}, jnp.array(True)
        for name, constraint in problem.free.items():
            rhat[name], ess[name] = convergence.diagnose(every[name])
            mixed &= jnp.where(entries(constraint), rhat[name] < _HIGHEST_RHAT, True).all()
        status = jnp.where(
            jnp.isfinite(search.inner).all(),
            jnp.where(mixed, Status.CONVERGED, Status.NOT_MIXED),
            Status.NOT_FINITE,
        )
        status = jnp.where(data.status == RUNNING, status, data.status).astype(jnp.int32)

        params = target.params(target.initial) | {name: x.mean((0, 1)) for name, x in draws.items()}
        loglik = problem.likelihood(params, data).value
        result = self.report(data, search._replace(status=status), starts[0], loglik)
        params = where_tree(data.status == RUNNING, params, result.params)
        # A series that was not sampled is forecast from `params`.
        draws = {
            name: jnp.where(data.status == RUNNING, x, params[name]) for name, x in draws.items()
        }
        sweeps = jnp.where(data.status == RUNNING, self.warmup + self.draws, 0)
        result = result._replace(params=params, iterations=sweeps, draws=draws, rhat=rhat, ess=ess)
        return result, jnp.array(True)
