"""The Kalman filter."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm import checks
from jssm.kalman import (
    diffuse,
    filter_kernel,
    forward,
    linearisation,
    parallel,
    twins,
)
from jssm.kalman.filter_kernel import FilterArrays
from jssm.kalman.lanes.stages import at_once
from jssm.kalman.likelihood import METHODS, native_loglik, native_score
from jssm.kalman.linalg import matmul, symmetric
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.system import System
from jssm.kalman.timeline import (
    Matrices,
    Observed,
    kernel,
    observations,
)
from jssm.kalman.twins import Started, twinned
from jssm.typing import ArrayLike, PyTree


class _FilteredFields(NamedTuple):
    mean: Array
    cov: Array
    predicted_mean: Array
    predicted_cov: Array
    innovation: Array
    innovation_cov: Array
    diffuse_cov: Array
    diffuse: Array
    loglik: Array


@jax.tree_util.register_pytree_with_keys_class
class Filtered(_FilteredFields):
    """The output of `filter`. All but `loglik` have a leading time axis.

    While the start is still diffuse a covariance is P + k Pinf with k -> infinity, and the
    fields hold its finite part P.

    Attributes:
        mean, cov: of x[t] given y up to t; `(time, states)` and `(time, states, states)`.
        predicted_mean, predicted_cov: of x[t] given y before t.
        innovation, innovation_cov: the error in predicting y[t], which is NaN where y is;
            `(time, outputs)` and `(time, outputs, outputs)`.
        diffuse_cov: the Pinf that goes with `cov`; zero once the data have fixed the start.
        diffuse: `(time, outputs)`, true for the values that went to fixing the start.
        loglik: the log-likelihood.
        step_loglik: `(time,)`, what each step adds to the log-likelihood of the steps before it.
            It is a leaf of the pytree, but no element of the tuple, which unpacks to nine arrays.
    """

    step_loglik: Array = None  # type: ignore[assignment]  # if made of the nine fields alone

    def _replace(self, **changes: PyTree) -> Filtered:
        step_loglik = changes.pop("step_loglik", self.step_loglik)
        return _filtered(super()._replace(**changes), step_loglik)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Array]], None]:
        """Return the arrays by name, for JAX."""
        names = *self._fields, "step_loglik"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: Iterable[Array]) -> Filtered:
        """Invert `tree_flatten_with_keys`."""
        *fields, step_loglik = arrays
        return _filtered(fields, step_loglik)


def _filtered(fields: Iterable[Array], step_loglik: Array) -> Filtered:
    result = Filtered(*fields)
    result.step_loglik = step_loglik
    return result


def filter(system: System | NonlinearSystem, y: ArrayLike, *, method: str = "standard") -> Filtered:
    """Return the distribution of each state given the data so far.

    Args:
        system: the model.
        y: `(time, outputs)`, or `(time,)` for one output. NaN marks a missing element.
        method: as in `loglik`.

    Returns:
        A `Filtered`: `mean`, `(time, states)`, and `cov`, `(time, states, states)`, with the
        predicted moments, the innovations, and the log-likelihood with its terms, `step_loglik`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> print(np.round(jssm.filter(level, y).mean[:, 0], 3))
        [1.    1.667 3.125 3.048 4.255]
    """
    if isinstance(system, NonlinearSystem):
        y, method = linearisation.observations(system, y), linearisation.method_of(method)
        return _nonlinear(system, y, method)
    return _filter(system, observations(system, y), checks.choice("method", method, METHODS))


@kernel("method")
def _filter(system: System, y: Array, method: str) -> Filtered:
    return filter_states(Observed.of(system, y), method)


@kernel("method")
def _nonlinear(system: NonlinearSystem, y: Array, method: str) -> Filtered:
    predicted, filtered, output, near, logliks, *_ = linearisation.run(system, y, method)
    none = jnp.zeros_like(filtered.cov), jnp.zeros(y.shape, bool)
    fields = *filtered, *predicted, near - output.mean, output.cov, *none, logliks.sum()
    return _filtered(fields, logliks)


def filter_states(data: Observed, method: str = "standard") -> Filtered:
    """Return each state given the data so far."""
    return _standard(data) if method == "standard" else _scan(data, method)


def _native_states(system: Started) -> Filtered:
    small = "output_mean", "output_cov", "predicted_mean", "mean", "closed"
    found = filter_kernel.run(system, small)
    # Each costly result has a call of its own, which XLA drops if that result is not used.
    cov = filter_kernel.run(system, ["cov"]).cov
    is_diffuse = len(system.added_variance) > 0
    fields = Filtered(
        mean=found.mean,
        cov=cov,
        predicted_mean=found.predicted_mean,
        predicted_cov=filter_kernel.run(system, ["predicted_cov"]).predicted_cov,
        innovation=system.y - found.output_mean,
        innovation_cov=found.output_cov,
        diffuse_cov=(
            filter_kernel.run(system, ["diffuse_cov"]).diffuse_cov
            if is_diffuse
            else jnp.zeros_like(cov)
        ),
        diffuse=found.closed > 0,
        loglik=native_loglik(system),
    )
    return _filtered(fields, filter_kernel.run(system, ["step_loglik"]).step_loglik)


def _pull_back_states(arguments: PyTree, wanted: PyTree, _: Array, seeds: Filtered) -> PyTree:
    (system,) = arguments
    on_arrays = FilterArrays(
        output_mean=None if seeds.innovation is None else -seeds.innovation,
        output_cov=seeds.innovation_cov,
        predicted_mean=seeds.predicted_mean,
        predicted_cov=seeds.predicted_cov,
        mean=seeds.mean,
        cov=seeds.cov,
        diffuse_cov=seeds.diffuse_cov,
        step_loglik=seeds.step_loglik,
    )
    gradients = filter_kernel.pull_back(system, wanted[0], on_arrays)[0]
    if seeds.innovation is not None:
        gradients = gradients._replace(y=gradients.y + seeds.innovation)
    if seeds.loglik is not None:
        gradients = twins.added(gradients, native_score(system, wanted[0]), seeds.loglik)
    return (gradients,)


def _pull_back_outputs(arguments: PyTree, wanted: PyTree, _: Array, seeds: PyTree) -> PyTree:
    return filter_kernel.pull_back(arguments[0], wanted[0], FilterArrays(*seeds[:2]))[:1]


def _scan(data: Observed, method: str = "standard") -> Filtered:
    forward_pass = METHODS[method](*data)
    first, whitened = forward_pass.start, forward_pass.whitened
    size = whitened.size.max(0, initial=0)

    def moments(
        now: Matrices, learning: forward.Learning, inputs: tuple[forward.StepRecord, Array, Array]
    ) -> tuple[Array, ...]:
        record, y, excess = inputs
        state = record.filtered
        if method == "standard":  # Found again, it needs no history of its own.
            G, M = record.gain.whitener, record.gain.own
            state = forward.condition(record.predicted, G, M, record.innovation)
        state, after = at_once((state, learning.after))
        predicted = diffuse.marginal(learning.before, first, *record.predicted)
        filtered = diffuse.marginal(after, first, *state)
        return (
            filtered.mean,
            symmetric(filtered.cov),
            predicted.mean,
            symmetric(predicted.cov),
            y - now.obs_intercept - now.Z @ predicted.mean,
            now.Z @ predicted.cov @ now.Z.T + now.obs_cov,
            matmul(filtered.diffuse, filtered.diffuse.T),
            learning.terms.diffuse,
            forward.loglik_terms(record.gain, learning.terms, excess, size).loglik(),
        )

    along = (parallel if method == "parallel" else forward).along_posterior
    inputs = forward_pass.records, data.y, whitened.excess
    *fields, step_loglik = along(moments, forward_pass, data.matrices, inputs)
    return _filtered((*fields, forward_pass.terms.loglik()), step_loglik)


_standard = twinned(_native_states, pullback=_pull_back_states)(_scan)


@twinned(filter_kernel.outputs, pullback=_pull_back_outputs)
def predict_outputs(data: Observed) -> tuple[Array, Array, Array]:
    """Return each y's mean and finite covariance given the earlier ones, and which are diffuse."""
    forward_pass = forward.run(*data)
    first = forward_pass.start

    def predict(
        now: Matrices, learning: forward.Learning, predicted: forward.AugmentedState
    ) -> tuple[Array, Array, Array]:
        state = diffuse.marginal(learning.before, first, *predicted)
        unbounded = diffuse.unbounded(now.design, state.diffuse, first.state_weights)
        cov = now.Z @ state.cov @ now.Z.T + now.obs_cov
        return now.obs_intercept + now.Z @ state.mean, cov, unbounded

    history = forward_pass.records.predicted
    return forward.along_posterior(predict, forward_pass, data.matrices, history)
