"""A model's likelihood as a function of a vector of free numbers, which a search can move."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation import noise_floor
from jssm.estimation.forms.collapsed import CollapsedForm
from jssm.estimation.forms.filtering import FilterForm
from jssm.estimation.forms.form import LikelihoodForm, Request
from jssm.estimation.forms.pooled import PooledForm
from jssm.estimation.series import Prepared, Series
from jssm.estimation.status import Status
from jssm.kalman import inlining, loops
from jssm.kalman.engine import Likelihood
from jssm.kalman.laplace import Mode
from jssm.models.families import ties
from jssm.models.inputs import Units
from jssm.models.model import Model, Params, StartValues
from jssm.models.parameters.constraints import Constraint

# A free number of this size gives a parameter that is within rounding of its bound.
_FAR_OUT = 30


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model, the form of its likelihood, and which of its parameters a search leaves alone.

    A `position` is a vector of free numbers: unconstrained, and of about size 1 in the series' own
    units. Each free parameter has a stretch of it.

    Attributes:
        held: the parameters whose values come with each series, in `Series.fixed`.
        shared: those of them whose values were estimated from the whole batch.
    """

    model: Model
    form: LikelihoodForm = dataclasses.field(default=FilterForm())
    held: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "form" not in state:  # An older pickle has flags in its place.
            form: LikelihoodForm = PooledForm() if state.pop("pooled") else FilterForm()
            state["form"] = form if state["gappy"] is None else CollapsedForm(state["gappy"])
        self.__dict__.update(state)

    @classmethod
    def of(cls, model: Model, pooled: bool) -> Self:
        """Return the problem of one series, or of a pool."""
        return cls(model, PooledForm() if pooled else FilterForm())

    def holding(self, fixed: tuple[str, ...], shared: tuple[str, ...] = ()) -> Self:
        """Return the problem for series that bring values of these parameters."""
        held = tuple(sorted({*fixed, *shared}))
        return dataclasses.replace(self, model=self.model.with_free(held), held=held, shared=shared)

    def in_form(self, form: LikelihoodForm) -> Self:
        """Return the same problem in another form."""
        return dataclasses.replace(self, form=form)

    def without_shortcut(self) -> Self:
        """Return the same problem in a form that serves every series."""
        return self.in_form(self.form.fallback or self.form)

    @property
    def pooled(self) -> bool:
        """Whether all series share all parameters."""
        return self.form.is_pooled

    @property
    def pool(self) -> Problem:
        """The problem of the shared parameters alone."""
        others = tuple(name for name in self.model.param_names if name not in self.shared)
        return Problem(self.model, PooledForm(), held=others)

    # The free parameters, and their free numbers.

    @property
    def free(self) -> dict[str, Constraint]:
        """The constraints of the parameters that a search moves."""
        return {
            name: parameter.constraint
            for name, parameter in self.model.parameters().items()
            if parameter.fixed is None and name not in self.held
        }

    @property
    def estimated(self) -> dict[str, Constraint]:
        """The constraints of the parameters that are free or shared."""
        return self.free | self.pool.free

    @property
    def size(self) -> int:
        """The length of a position."""
        return sum(constraint.size for constraint in self.free.values())

    @property
    def variances(self) -> np.ndarray:
        """Which free numbers belong to variances."""
        constraints = self.free.values()
        is_variance = np.array([constraint.is_variance for constraint in constraints], bool)
        return np.repeat(is_variance, [constraint.size for constraint in constraints])

    @property
    def positive(self) -> np.ndarray:
        """Which free numbers have an edge at zero, as the root of a variance does."""
        # These are constants of the model, so no data pass the guard.
        with inlining.suspended(), jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
            at_zero = [each.margin(jnp.zeros(each.size)) for each in self.free.values()]
        # NumPy joins them, since JAX would compile a program to do that.
        return np.concatenate([np.zeros(0), *jax.device_get(at_zero)]) == 0

    def split(self, vector: Array) -> Iterator[tuple[str, Constraint, Array]]:
        """Yield each free parameter with its stretch of a vector of free numbers."""
        offset = 0
        for name, constraint in self.free.items():
            yield name, constraint, vector[offset : offset + constraint.size]
            offset += constraint.size

    def margins(self, position: Array) -> Array:
        """Return how far each free number is from the edge of its range."""
        parts = [constraint.margin(part) for _, constraint, part in self.split(position)]
        return jnp.concatenate([position[:0], *parts])

    def free_params(self, position: Array, units: Units) -> Params:
        """Return the free parameters at a position."""
        params = {
            name: constraint.constrain(part, units)
            for name, constraint, part in self.split(position)
        }
        return self.model.moved_to_centres(params, units, sign=-1)

    def params(self, position: Array, data: Prepared) -> Params:
        """Return all parameters at a position."""
        values = self.free_params(position, data.units) | (data.fixed or {})
        return {
            name: jnp.asarray(values.get(name, parameter.fixed), position.dtype)
            for name, parameter in self.model.parameters().items()
        }

    def position(self, params: Params, data: Prepared) -> Array:
        """Invert `params`."""
        free = {name: params[name] for name in self.free}
        params = self.model.moved_to_centres(free, data.units, sign=1)
        parts = [
            constraint.unconstrain(params[name], data.units)
            for name, constraint in self.free.items()
        ]
        return jnp.concatenate([jnp.zeros(0), *parts]).astype(data.observed.dtype)

    def starts(self, series: Series, data: Prepared) -> Array:
        """Return a position for each start: the model's usual ones, or else the series' own."""
        dtype = series.y.dtype
        example = self.form.example(data.series) if self.pooled else series
        on_state_scale = self.model.on_state_scale(example.y, example.inputs)
        starts = self.model.starts(on_state_scale, example.inputs, data.units)
        if series.start is not None:
            starts = [self._completed(series.start, starts[0], data.units, dtype)]
        if self.size == 0:
            return jnp.zeros((1, 0), dtype)

        def position_of(start: StartValues) -> Array:
            parts = [
                jnp.broadcast_to(jnp.asarray(start[name], dtype), constraint.size)
                for name, constraint in self.free.items()
            ]
            return jnp.concatenate(parts)

        return jnp.stack([position_of(start) for start in starts])

    def _completed(
        self,
        given: Mapping[str, Array | np.ndarray],
        usual: StartValues,
        units: Units,
        dtype: np.dtype,
    ) -> StartValues:
        """Return the free numbers of a user's start, with the usual ones for what it leaves out."""
        values = {name: jnp.asarray(given[name], dtype) for name in self.free if name in given}
        values = self.model.moved_to_centres(values, units, sign=1)
        own = {name: self.free[name].unconstrain(value, units) for name, value in values.items()}
        centring = self.model.centring
        if centring is not None and centring.mean in own:
            # NaN stands for a mean at the regressors' centre that the start does not tell.
            mean = own[centring.mean]
            own[centring.mean] = jnp.where(jnp.isnan(mean), usual[centring.mean], mean)
        return usual | own

    # The objective.

    def prepare(self, series: Series) -> Prepared:
        """Measure and screen a series."""
        return self.form.prepare(self, series)

    def likelihood(
        self,
        params: Params,
        data: Prepared,
        *,
        concentrate: bool = False,
        added_noise: Array | float = 0.0,
        newton_steps: int = 2,
        near: Mode | None = None,
        with_moments: bool = False,
    ) -> Likelihood:
        """Return the likelihood. The options are those of `Request`."""
        scale = jnp.where(concentrate & self.scalable(data), 0, jnp.ones_like(data.observed))
        request = Request(concentrate, scale, added_noise, newton_steps, near, with_moments)
        return self.form.likelihood(self, params, data, request)

    def penalty(self, params: Params, data: Prepared) -> Array:
        """Return what the family, the priors and a user's penalty take off the log-likelihood."""

        def of_family(series: Series) -> Array:
            return self.model.penalty(params, series.y, series.inputs, series.length)

        total = jnp.zeros_like(data.observed)
        if self.model.family is not None:
            total = self.form.total(of_family, data.series)
        if data.floor is not None:
            total += ties.penalty(noise_floor.share(self, params, data), data.observed)
        # Under shard_map, the terms were traced on parameters that vary as the series does.
        varying = loops.varying_as(lambda: data.observed, params)
        with inlining.suspended():  # A user's penalty may have loops of its own.
            return sum((term(varying) for term in data.penalty or ()), total)

    def noise_can_vanish(self, fixed: Params | None) -> Array | np.bool_:
        """Tell whether all noise can go to zero, at these values of the held parameters."""
        has_free_variance = any(constraint.is_variance for constraint in self.free.values())
        held_noise = [
            jnp.any(value != 0)
            for name, value in (fixed or {}).items()
            if self.model.parameter(name).constraint.is_variance
        ]
        is_possible = self.model.noise_can_vanish and has_free_variance
        if not held_noise:
            return np.bool_(is_possible)
        return is_possible & ~jnp.any(jnp.array(held_noise, bool))

    def scalable(self, data: Prepared) -> Array | np.bool_:
        """Tell whether the common size of the variances can be concentrated out."""
        return (self.model.scalable and not data.penalty) & self.noise_can_vanish(data.fixed)

    def scan_memory(self, copies: int, length: int) -> int:
        """Return about how many floats `copies` of the gradient of one series need."""
        return copies * self.form.scan_memory(self, length)

    # How a search can end.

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

    def verdict(self, status: Array, last: Likelihood, data: Prepared) -> Array:
        """Return a search's status, or SEPARATED if it came to rest where there is no maximum."""
        if last.mode is not None:
            separated = last.mode.leverage.any()
            if self.size and not self.pooled:  # A free variance or mean can scale the signal up.
                series = data.series
                separated |= self.model.is_separated_by(last.mode.signal, series.y, series.inputs)
            at_rest = (status == Status.CONVERGED) | (status == Status.STALLED)
            status = jnp.where(at_rest & separated, Status.SEPARATED, status)
        return status.astype(jnp.int32)


def finite_position(position: Array) -> Array:
    """Return a position at which derivatives exist, though an estimate lies at an open edge."""
    return jnp.where(jnp.isinf(position), _FAR_OUT * jnp.sign(position), position)
