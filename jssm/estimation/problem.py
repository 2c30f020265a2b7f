"""One series made ready for an estimator, and the model's likelihood over free numbers."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm import checks
from jssm.estimation import noise_floor
from jssm.estimation.noise_floor import Floor
from jssm.estimation.series import Prepared, Series, first_value
from jssm.estimation.status import RUNNING, Status
from jssm.kalman import engine, loops
from jssm.kalman.engine import Likelihood, Observed, Terms
from jssm.kalman.laplace import Mode
from jssm.kalman.linalg import negligible
from jssm.kalman.timeline import index_tree
from jssm.models.families import ties
from jssm.models.inputs import Units
from jssm.models.model import Model, Params
from jssm.models.multivariate.dynamic_factor import DynamicFactor
from jssm.models.parameters.constraints import Constraint
from jssm.models.reduced_form import Differenced
from jssm.typing import Tree

_POOL_PIECE = 256


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model, and the choice of its likelihood. `schur` needs complete series."""

    model: Model
    schur: bool = False
    pooled: bool = False  # whether a series has a leading axis of series that share the parameters
    held: tuple[str, ...] = ()  # parameters that each series fixes, beside the model's own
    penalised: bool = False
    shared: tuple[str, ...] = ()  # the held parameters that were estimated from the whole batch
    # To collapse a factor model's observations: the outputs that have a gap between two values.
    gappy: tuple[int, ...] | None = None

    @property
    def free(self) -> dict[str, Constraint]:
        """The constraints of the parameters that are estimated."""
        known = self.model.parameters().items()
        return {
            name: p.constraint for name, p in known if p.fixed is None and name not in self.held
        }

    @property
    def pool(self) -> "Problem":
        """The problem of the shared parameters alone."""
        others = tuple(name for name in self.model.param_names if name not in self.shared)
        return Problem(self.model, pooled=True, held=others)

    @property
    def estimated(self) -> dict[str, Constraint]:
        """The constraints of the parameters that are free or shared."""
        return self.free | self.pool.free

    @property
    def outside_status(self) -> Status:
        """The status of values that the family cannot take."""
        family = self.model.family
        return Status.NOT_COUNTS if family is None or family.is_discrete else Status.NOT_POSITIVE

    @property
    def lost_status(self) -> Status:
        """The status of a likelihood that is not finite."""
        if self.model.traits.is_nonlinear:
            return Status.DIVERGED
        return Status.NOT_FINITE if self.model.family is None else Status.NO_MODE

    def can_collapse(self, fixed: Params | None) -> Array:
        """Tell whether all noise can go to zero, at these values of the held parameters."""
        possible = self.model.can_collapse and any(c.is_variance for c in self.free.values())
        noisy = [
            jnp.any(value != 0)
            for name, value in (fixed or {}).items()
            if self.model.parameter(name).constraint.is_variance
        ]
        return possible & ~jnp.any(jnp.array(noisy, bool))

    def scalable(self, data: Prepared) -> Array:
        """Tell whether the common size of the variances can be concentrated out."""
        return (self.model.scalable and not self.penalised) & self.can_collapse(data.fixed)

    def penalty(self, params: Params, data: Prepared) -> Array:
        """Return what priors and penalties take off the log-likelihood."""
        own = jnp.zeros_like(data.observed)
        if self.model.family is not None:
            own = self.total(
                lambda one: self.model.penalty(params, one.y, one.inputs, one.length), data.series
            )
        if data.floor is not None:
            own += ties.penalty(noise_floor.share(self, params, data), data.observed)
        params = loops.varying_as(lambda: data.observed, params)  # as closures were traced
        return sum((term(params) for term in data.penalty or ()), own)

    @property
    def size(self) -> int:
        """The length of the vector of free numbers."""
        return sum(constraint.size for constraint in self.free.values())

    def split(self, vector: Array) -> Iterator[tuple[str, Constraint, Array]]:
        """Yield each free parameter with its share of a vector of free numbers."""
        offset = 0
        for name, constraint in self.free.items():
            yield name, constraint, vector[offset : offset + constraint.size]
            offset += constraint.size

    def prepare(self, series: Series) -> Prepared:
        """Measure and screen a series."""
        if self.pooled:
            return self._prepare_pool(series)
        model, y = self.model, series.y
        seen = jnp.isfinite(y)
        count = seen.sum()
        high, low = y.max(0, where=seen, initial=-jnp.inf), y.min(0, where=seen, initial=jnp.inf)
        constant = (high <= low).all() & self.can_collapse(series.fixed)
        status = jnp.where(constant, Status.DEGENERATE, RUNNING)
        status = jnp.where(
            count < model.traits.diffuse_states + self.size, Status.TOO_SHORT, status
        )
        unseen = model.traits.needs_every_output & ~seen.any(0).all()
        status = jnp.where(unseen, Status.TOO_SHORT, status)
        status = jnp.where(count == 0, Status.EMPTY, status)
        status = jnp.where(model.outside_support(y, series.inputs), self.outside_status, status)
        status = jnp.where(jnp.isinf(y).any(), Status.INFINITE_DATA, status)

        y = jnp.where(seen, y, jnp.nan)
        working = lax.stop_gradient(model.on_state_scale(y, series.inputs))
        largest = _or_one(jnp.abs(working).max(0, where=~jnp.isnan(working), initial=0))
        units = lax.stop_gradient(_measure(series._replace(y=working), largest))
        if model.family is not None:
            # The steps of an exact line vary by rounding alone. With no scale to concentrate out,
            # a search could not get away from that size.
            is_line = units.scale < negligible(y) * largest
            units = units._replace(scale=jnp.where(is_line, largest, units.scale))
        if model.traits.absorbs_level:
            y -= first_value(y)
        prepared: Series | Differenced = Series(y, series.length, series.inputs)
        if self.schur:
            assert model.reduced_form is not None
            centre = None if model.centring is None else model.centring.in_differences(series.fixed)
            prepared = model.reduced_form.prepare(y, series.length, series.inputs, centre)
        return Prepared(
            series=prepared,
            observed=jnp.maximum(count, 1).astype(y.dtype),
            units=units,
            resolution=(largest / units.scale).min() * float(jnp.finfo(y.dtype).eps) ** 0.9,
            status=status.astype(jnp.int32),
            fixed=series.fixed,
            penalty=series.penalty,
            floor=noise_floor.of(self, y, units),
        )

    def _prepare_pool(self, series: Series) -> Prepared:
        alone = dataclasses.replace(self, pooled=False)
        prepare = jax.vmap(lambda one: alone.prepare(one._replace(fixed=series.fixed)))
        bad = jnp.array([Status.EMPTY, Status.INFINITE_DATA, self.outside_status])

        def kept(good: Array, x: Array, otherwise: float = 0.0) -> Array:
            return jnp.where(good.reshape(-1, *[1] * (x.ndim - 1)), x, otherwise)

        def without_bad(group: Prepared) -> Series:
            good, own = ~jnp.isin(group.status, bad), group.series
            return own._replace(y=kept(good, own.y, jnp.nan), length=good * own.length)

        groups = [prepare(group) for group in series.groups]
        longest, *shorter = map(without_bad, groups)
        each = jax.tree.map(
            lambda *x: jnp.concatenate(x), *(group._replace(series=None) for group in groups)
        )
        good = ~jnp.isin(each.status, bad)
        observed = (good * each.observed).sum()

        def mean(x: Array) -> Array:
            return jnp.tensordot(each.observed, kept(good, x), 1) / jnp.maximum(observed, 1)

        units = jax.tree.map(lambda x: jnp.exp(mean(jnp.log(x))), each.units)
        status = jnp.where(
            (~good | (each.status == Status.DEGENERATE)).all(), Status.DEGENERATE, RUNNING
        )
        spare = (good * jnp.maximum(each.observed - self.model.traits.diffuse_states, 0)).sum()
        return Prepared(
            series=longest._replace(shorter=tuple(shorter)),
            observed=jnp.maximum(observed, 1),
            units=units._replace(level=mean(each.units.level)),
            resolution=mean(each.resolution),
            status=jnp.where(spare < self.size, Status.TOO_SHORT, status).astype(jnp.int32),
            fixed=series.fixed,
            penalty=series.penalty,
            floor=each.floor
            and Floor(jnp.exp(mean(jnp.log(each.floor.variance))), each.floor.of_ties.any()),
        )

    def opening_status(self, data: Prepared) -> Array:
        """Return the status in which a search begins: STALLED if the Schur form cannot serve."""
        if not self.schur:
            return data.status
        return jnp.where(
            data.series.usable | (data.status != RUNNING), data.status, jnp.int32(Status.STALLED)
        )

    def total(self, function: Callable[[Series], Tree], series: Series) -> Tree:
        """Return `function(series)`, summed over a pool in pieces of bounded memory."""
        if not self.pooled:
            return function(series)
        parts = [
            jax.vmap(function)(group)
            if len(group.y) <= _POOL_PIECE
            else lax.map(jax.checkpoint(function), group, batch_size=_POOL_PIECE)
            for group in series.groups
        ]
        return jax.tree.map(lambda *each: jnp.concatenate(each).sum(0), *parts)

    def starts(self, series: Series, data: Prepared) -> Array:
        """Return a vector of free numbers for each start."""
        dtype, rows, given = series.y.dtype, [], series.start
        if self.pooled:
            longest = data.series.groups[0]
            counts = jnp.isfinite(longest.y).reshape(len(longest.y), -1).sum(1)
            series = index_tree(longest, counts.argmax())
        guesses = self.model.starts(
            self.model.on_state_scale(series.y, series.inputs), series.inputs, data.units
        )
        if given is not None:
            own = {
                n: c.unconstrain(jnp.asarray(given[n], dtype), data.units)
                for n, c in self.free.items()
                if n in given
            }
            centring = self.model.centring
            if centring is not None and (mean := centring.mean) in own:  # It may be unknown.
                own[mean] = jnp.where(jnp.isnan(own[mean]), guesses[0][mean], own[mean])
            guesses = [guesses[0] | own]
        for guess in guesses:
            parts = [
                jnp.broadcast_to(jnp.asarray(guess[n], dtype), c.size) for n, c in self.free.items()
            ]
            rows.append(jnp.concatenate([jnp.zeros(0, dtype), *parts]))
        return jnp.stack(rows[: None if self.size else 1])

    def params(self, position: Array, data: Prepared) -> Params:
        """Return all parameters at a vector of free numbers."""
        free = {name: c.constrain(part, data.units) for name, c, part in self.split(position)}
        free, known = free | (data.fixed or {}), self.model.parameters().items()
        return {name: jnp.asarray(free.get(name, p.fixed), position.dtype) for name, p in known}

    def position(self, params: Params, data: Prepared) -> Array:
        """Invert `params`."""
        parts = [c.unconstrain(params[name], data.units) for name, c in self.free.items()]
        return jnp.concatenate([jnp.zeros(0), *parts]).astype(data.observed.dtype)

    @property
    def variances(self) -> np.ndarray:
        """Which free numbers belong to variances."""
        return np.array([c.is_variance for c in self.free.values() for _ in range(c.size)], bool)

    @property
    def positive(self) -> np.ndarray:
        """Which free numbers have an edge at zero, as the root of a variance does."""
        with jax.ensure_compile_time_eval():
            edges = [np.asarray(c.margin(jnp.zeros(c.size))) == 0 for c in self.free.values()]
        return np.concatenate([np.zeros(0, bool), *edges])

    def likelihood(
        self,
        params: Params,
        data: Prepared,
        *,
        concentrate: bool = False,
        added_noise: Array | float = 0.0,
        newton_steps: int = 2,
        near: Mode | None = None,
    ) -> Likelihood:
        """Return the likelihood.

        With `concentrate`, it is taken at the best common scale of the variances, if they have
        one. `added_noise` is for `ReducedForm`, and `newton_steps` for `laplace.approximate`.
        `near` is an earlier result's `mode`, or NaN, from which to search for the new one.
        """
        scale = jnp.where(concentrate & self.scalable(data), 0, jnp.ones_like(data.observed))
        if self.schur:
            assert self.model.reduced_form is not None
            return self.model.reduced_form.likelihood(params, data.series, scale, added_noise)

        if self.gappy is not None:
            few, rest = self.collapsed(params, data)
            result = engine.likelihood(few)
            return result._replace(value=result.value + rest.loglik().sum())

        def at(params: Params, scale: Array) -> Likelihood:
            def one(series: Series) -> Likelihood:
                form = self.model.gaussian_form(params, series.y, series.inputs, newton_steps, near)
                result = engine.likelihood(form.data, scale)
                # A pool's groups differ in length, and it asks only if any value is separated.
                mode = jax.tree.map(jnp.sum, form.mode) if self.pooled else form.mode
                return result._replace(value=result.value + form.correction, mode=mode)

            return self.total(one, data.series)

        if not self.pooled:
            return at(params, scale)
        if concentrate and self.model.scalable:  # One pass finds the scale that suits all series.
            terms = at(lax.stop_gradient(params), jnp.ones_like(scale)).terms
            scale = Likelihood.of(terms, scale).scale
        total = at(params, scale)
        return total._replace(scale=scale, collinear=total.collinear > 0)

    def verdict(self, status: Array, last: Likelihood, data: Prepared) -> Array:
        """Return a search's status, or why the point at which it came to rest is no maximum."""
        at_rest = (status == Status.CONVERGED) | (status == Status.STALLED)
        if last.mode is not None:
            separated = last.mode.leverage.any()
            if self.size and not self.pooled:  # A free variance or mean can scale the signal up.
                series = data.series
                separated |= self.model.is_separated_by(last.mode.signal, series.y, series.inputs)
            status = jnp.where(at_rest & separated, Status.SEPARATED, status)
        return status.astype(jnp.int32)

    def least_variance(self, data: Prepared) -> Array:
        """Return the noise of each output below which collapsing it loses half the digits."""
        return float(jnp.finfo(data.observed.dtype).eps) ** 0.5 * data.units.scale**2

    def collapsed(self, params: Params, data: Prepared) -> tuple[Observed, Terms]:
        """Return `DynamicFactor.collapsed`."""
        assert isinstance(self.model, DynamicFactor) and self.gappy is not None
        variances = jnp.maximum(params["noise.var"], self.least_variance(data) / 2)
        return self.model.collapsed(params | {"noise.var": variances}, data.series.y, self.gappy)

    def collapsing(self, values: Iterable[Array | np.ndarray]) -> "Problem":
        """Return the problem that collapses these arrays `(..., time, outputs)`, if that pays."""
        if not isinstance(self.model, DynamicFactor) or not self.model.is_large:
            return self
        if self.pooled or self.held:
            return self
        gappy = np.any([_has_gaps(y) for y in values], axis=0)
        own = np.flatnonzero(gappy & (self.model.noise_lags > 0))
        return dataclasses.replace(self, gappy=tuple(own.tolist()))

    def accurate(self, sensitivity: Array, data: Prepared) -> Array:
        """Tell, from its derivative in added noise, whether a likelihood kept half its digits."""
        if not self.schur:
            return jnp.array(True)
        return (
            jnp.abs(sensitivity) * float(jnp.finfo(sensitivity.dtype).eps) ** 0.5
            < data.observed / 10
        )


def _has_gaps(y: Array | np.ndarray) -> np.ndarray:
    """Tell which outputs may lack a value between two others."""
    if checks.is_traced(y):
        return np.ones(y.shape[-1], bool)
    seen = ~np.isnan(np.asarray(y))
    runs = (np.diff(seen, axis=-2, prepend=False) & seen).sum(-2)
    return (runs > 1).reshape(-1, y.shape[-1]).any(0)


def _or_one(value: Array) -> Array:
    return jnp.where((value > 0) & jnp.isfinite(value), value, 1)


def _measure(series: Series, largest: Array) -> Units:
    """Return typical sizes. Only observed steps count, so that NaN at the ends change nothing."""
    y, inputs = lax.stop_gradient(series.y) / largest, series.inputs

    def change(latest: Array, value: Array) -> tuple[Array, Array]:
        return jnp.where(jnp.isnan(value), latest, value), value - latest

    def size(column: Array) -> Array:
        return _or_one(jnp.sqrt((column**2).mean(where=seen)))

    steps = loops.scan(change, jnp.full_like(y[0], jnp.nan), y)[1]
    seen, one = ~jnp.isnan(y).reshape(len(y), -1).all(1), jnp.ones((), y.dtype)
    span = inputs.time.max(where=seen, initial=-jnp.inf) - inputs.time.min(
        where=seen, initial=jnp.inf
    )
    gap = one if inputs.gap is None else _or_one(inputs.gap.sum() / (inputs.gap > 0).sum())
    return Units(
        scale=_or_one(jnp.std(steps, axis=0, where=~jnp.isnan(steps))) * largest,
        level=jnp.nan_to_num(jnp.nanmean(y, axis=0)) * largest,
        gap=gap,
        span=_or_one(span),
        exog={name: size(column) for name, column in inputs.exog.items()},
        error=one if inputs.relative_var is None else size(jnp.sqrt(inputs.relative_var)),
    )
