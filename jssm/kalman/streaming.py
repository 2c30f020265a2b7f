"""The filter, one observation at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman import diffuse, forward, linearisation, twins
from jssm.kalman.forward import AugmentedState, Terms
from jssm.kalman.linearisation import NonlinearState
from jssm.kalman.many_outputs.reduction import Reduced, by_fewer_outputs, has_many_outputs
from jssm.kalman.native.calls import Spec
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.start import start
from jssm.kalman.system import System, check_stationary, varying
from jssm.kalman.timeline import (
    Matrices,
    Observed,
    Start,
    kernel,
    matrices_of,
    scan_steps,
    sizes_of,
    where_tree,
)
from jssm.kalman.twins import Started, twinned
from jssm.typing import ArrayLike


class FilterState(NamedTuple):
    """All that the filter needs of the past: a pytree whose size does not grow.

    Read it through `time`, `mean`, `cov`, `predicted_mean`, `predicted_cov` and `loglik`.
    Means are `(states,)`. Covariances are `(states, states)`, and finite parts as in `filter`.
    `filter_init` makes the first state, and `filter_step` each later one.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> state = jssm.filter_step(level, jssm.filter_init(level), 3.0)
        >>> print(state.time, np.round(state.mean, 2), np.round(state.predicted_cov, 2))
        1 [3.] [[2.]]
    """

    time: Array  # the steps taken
    start: Start  # with only the added variance and the state weights
    predicted: AugmentedState
    filtered: AugmentedState | None  # None from `final_state`
    posterior: diffuse.DiffusePosterior
    terms: Terms
    innovation: Array  # (1 + diffuse, outputs), of the latest step
    scale: Array  # (diffuse,): the sum of `Whitened.scale`
    size: Array  # (outputs,): the largest `Whitened.size`

    def ahead(self) -> diffuse.StateMoments:
        """Return the next state."""
        return _marginal(self.posterior, self.start, self.predicted)

    def _latest(self) -> diffuse.StateMoments:
        assert self.filtered is not None
        return _marginal(self.posterior, self.start, self.filtered)

    def unbounded(self, design: Array) -> Array:
        """Tell which elements of `design @ x` have infinite variance at the next state."""
        return diffuse.unbounded(design, self.ahead().diffuse, self.start.state_weights)

    @property
    def mean(self) -> Array:
        """The mean of the state at the latest observation."""
        return self._latest().mean

    @property
    def cov(self) -> Array:
        """The covariance of the state at the latest observation."""
        return self._latest().cov

    @property
    def predicted_mean(self) -> Array:
        """The mean of the next state."""
        return self.ahead().mean

    @property
    def predicted_cov(self) -> Array:
        """The covariance of the next state."""
        return self.ahead().cov

    @property
    def loglik(self) -> Array:
        """The log-likelihood of all observations so far."""
        return self.terms.loglik()


_State = TypeVar("_State", FilterState, NonlinearState)


@kernel()
def _marginal(
    posterior: diffuse.DiffusePosterior, start: Start, state: AugmentedState
) -> diffuse.StateMoments:
    function: Callable[..., diffuse.StateMoments] = diffuse.marginal
    for _ in state.cov.shape[:-2]:  # the states that vmap or scan returns have leading axes
        function = jax.vmap(function)
    return function(posterior, start, *state)


def filter_init(system: System | NonlinearSystem) -> FilterState | NonlinearState:
    """Return the filter's state before any observation.

    Args:
        system: the model, whose `initial` gives the first state.

    Returns:
        A `FilterState` to pass to `filter_step`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> state = jssm.filter_init(level)
        >>> print(state.time, state.predicted_mean)
        0 [0.]
    """
    if isinstance(system, NonlinearSystem):
        first = linearisation.first_state(system)
        return NonlinearState(jnp.int32(0), *first, *first, jnp.zeros((), first.mean.dtype))
    sizes_of(system)
    check_stationary(system)
    return _filter_init(system)


@kernel()
def _filter_init(system: System) -> FilterState:
    name, length = next(((name, len(x)) for name, x in varying(system).items()), ("", 1))
    matrices = matrices_of(system, length, span=f"{name} has")
    first = start(system.initial, matrices)
    state, outputs = AugmentedState(first.mean, first.cov), matrices.obs_cov.shape[-1]

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, first.mean.dtype)

    return FilterState(
        time=jnp.int32(0),
        start=first._replace(mean=zeros(0), cov=zeros(0)),
        predicted=state,
        filtered=state,
        posterior=diffuse.flat(len(first.added_variance), first.added_variance),
        terms=Terms(zeros(), zeros(), zeros(), zeros()),
        innovation=zeros(len(first.mean), outputs),
        scale=zeros(len(first.added_variance)),
        size=zeros(outputs),
    )


def filter_step(
    system: System | NonlinearSystem, state: _State, y: ArrayLike, *, method: str = "standard"
) -> _State:
    """Take in one observation.

    Arrays of `system` that vary in time are read at `state.time`; past their end, results are NaN.
    A new `system` of the same sizes may also be passed at each step.

    Args:
        system: the model.
        state: from `filter_init`, or from the step before.
        y: `(outputs,)`, or a scalar for one output. NaN marks a missing element.
        method: for a `NonlinearSystem`, "extended" or "unscented".

    Returns:
        The `FilterState` after `y`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> state = jssm.filter_init(level)
        >>> for value in [1.0, 2.0, 4.0, 3.0, 5.0]:
        ...     state = jssm.filter_step(level, state, value)
        >>> print(np.round(state.mean, 2))
        [4.25]
    """
    sizes = system.sizes() if isinstance(system, NonlinearSystem) else sizes_of(system)
    outputs, values = sizes["outputs"], checks.real_array("y", y)
    if values.shape != (outputs,) and (values.shape, outputs) != ((), 1):
        raise InputError(f"y must be one observation, of shape ({outputs},); got {values.shape}.")
    if not isinstance(system, NonlinearSystem):
        checks.choice("method", method, ["standard"])
        return cast(_State, _filter_step(system, cast(FilterState, state), values))
    if not isinstance(state, NonlinearState):
        raise InputTypeError(
            f"state must come from jssm.filter_init, got a {type(state).__name__}."
        )
    return _nonlinear_step(system, state, values, linearisation.method_of(method))


@kernel("method")
def _nonlinear_step(
    system: NonlinearSystem, state: NonlinearState, y: Array, method: str
) -> NonlinearState:
    now, predicted = state.ahead(system, 1)
    moved, record = linearisation.step(
        now.at(0), predicted, y.reshape(-1).astype(state.mean.dtype), method
    )
    return NonlinearState(state.time + 1, *record.filtered, *moved, state.loglik + record.loglik)


@kernel()
def _filter_step(system: System, state: FilterState, y: Array) -> FilterState:
    now = matrices_from(system, state, 1).at(0)
    return _advance(state, now, y.reshape(-1).astype(now.design.dtype))


def _advance(state: FilterState, now: Matrices, y: Array) -> FilterState:
    """Take one step."""
    predicted, record = forward.step(state.predicted, now, y, state.start.state_weights)
    whitened = forward.whiten_innovations(now, (record, state.innovation, y))
    scale, size = state.scale + whitened.scale, jnp.maximum(state.size, whitened.size)
    posterior, row_terms = diffuse.absorb_all(state.posterior, whitened.rows, jnp.sqrt(scale))
    added = forward.loglik_terms(record.gain, row_terms, whitened.excess, size)
    return FilterState(
        time=state.time + 1,
        start=state.start,
        predicted=predicted,
        filtered=None if state.filtered is None else record.filtered,
        posterior=posterior,
        terms=state.terms.plus(added),
        innovation=record.innovation,
        scale=scale,
        size=size,
    )


def resume(state: FilterState, matrices: Matrices, y: Array, length: Array) -> FilterState:
    """Take in the first `length` steps of `y`."""

    def step(
        state: FilterState, now: Matrices, inputs: tuple[Array, Array]
    ) -> tuple[FilterState, None]:
        y, time = inputs
        return where_tree(time < length, _advance(state, now, y), state), None

    return scan_steps(step, state, matrices, (y, jnp.arange(len(y))))[0]


def _native_final_state(system: Started, length: Array) -> FilterState:
    (columns, states), outputs = system.first_mean.shape, system.y.shape[1]
    shapes = (columns, states), (states, states), (columns, outputs), (columns - 1,), (outputs,)
    specs = [twins.TERMS, *system.posterior_specs, *map(Spec, shapes)]
    terms, *posterior, mean, cov, innovation, scale, size = system.call(
        "final_state", specs, (length, 0)
    )
    first = Start(terms[:0], terms[:0], system.added_variance, system.state_weights)
    state, belief = AugmentedState(mean, cov), twins.posterior(*posterior)
    return FilterState(length, first, state, None, belief, Terms(*terms), innovation, scale, size)


def scan_final_state(data: Observed, length: Array) -> FilterState:
    """Return the filter's state after `length` steps, without the filtered moments.

    Later steps are padding, and hold NaN.
    """
    forward_pass = forward.run(*data, length)
    nothing = jnp.zeros(0, forward_pass.start.mean.dtype)
    return FilterState(
        time=length,
        start=forward_pass.start._replace(mean=nothing, cov=nothing),
        predicted=forward_pass.end,
        filtered=None,
        posterior=forward_pass.posterior,
        terms=forward_pass.terms,
        innovation=jnp.pad(forward_pass.records.innovation, ((1, 0), (0, 0), (0, 0)))[length],
        scale=forward_pass.whitened.scale.sum(0),
        size=forward_pass.whitened.size.max(0, initial=0),
    )


_final_state = twinned(_native_final_state)(scan_final_state)


def final_state(data: Observed, length: Array) -> FilterState:
    """Return what `scan_final_state` does, in the quickest way."""
    if not has_many_outputs(data):
        return _final_state(data, length)
    size = jnp.abs(data.y) + jnp.abs(data.matrices.obs_intercept)

    def of_reduced(reduced: Reduced) -> FilterState:
        few = _final_state(reduced.data, length * reduced.turns)
        return few._replace(
            time=length,
            terms=few.terms.plus(reduced.rest),
            # These two serve only to tell rounding errors at later steps.
            innovation=jnp.zeros((len(few.innovation), size.shape[1]), size.dtype),
            size=lax.stop_gradient(size).max(0, where=~jnp.isnan(size), initial=0),
        )

    return by_fewer_outputs(of_reduced, data)


def matrices_from(system: System, state: FilterState, steps: int) -> Matrices:
    """Return the matrices of the next `steps` steps, in the dtype of the state."""
    if not isinstance(state, FilterState):
        raise InputTypeError(
            f"state must come from jssm.filter_init, got a {type(state).__name__}."
        )
    sizes, cov = sizes_of(system), state.predicted.cov
    if (sizes["states"], sizes["outputs"]) != (*cov.shape[1:], *state.size.shape):
        raise InputError(
            f"design has {sizes['outputs']} outputs and {sizes['states']} states, but state has "
            f"outputs of shape {state.size.shape} and a covariance of shape {cov.shape}."
        )
    system, time = (
        jax.tree.map(lambda x: x.astype(cov.dtype), system),
        state.time + jnp.arange(steps),
    )
    windows = {
        name: array.at[time].get(mode="fill", fill_value=jnp.nan)
        for name, array in varying(system).items()
    }
    return matrices_of(dataclasses.replace(system, **windows), steps)
