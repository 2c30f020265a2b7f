"""Judging the regimes that a search of a switching model has found.

If a variance switches, the likelihood has no upper bound: a regime can sit on one value while its
variance goes to zero. Every series has such spikes, so a search that runs into one is given up, and
an ordinary peak is preferred. A regime that sits on a gross outlier, or on a lasting run of equal
values, is a fact of the data. That search does win, and its status says so.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared, Series
from jssm.estimation.status import Status
from jssm.kalman.linalg import diagonal
from jssm.kalman.switching.chain import Visits
from jssm.kalman.timeline import where_tree
from jssm.models.model import Params
from jssm.models.switching.model import TRANSITION, Switching

# A regime of fewer values than these rests on few, and on about one.
_FEW_VALUES, _ONE_VALUE = 4.0, 1.5
# A regime has collapsed once its variance is under these shares of the widest regime's: if it has
# few values; if it does not last, or the search cannot get on; and in any case.
_NARROW, _VERY_NARROW, _VANISHED = 1e-3, 1e-6, 1e-12
# A search that ran into a spike wins only if it beats the others by this much log-likelihood. A
# spike on an ordinary value gains less, and one on a gross outlier far more.
_HANDICAP = 25.0
# A regime that adds less than this to the log-likelihood is not used.
_LEAST_WORTH = 0.05


class _Widths(NamedTuple):
    """Each regime's number of values, and the typical variance of its narrowest output."""

    values: Array
    share: Array  # of the widest regime's
    in_units: Array  # over the squared typical step of the data

    @classmethod
    def of(cls, visits: Visits, data: Prepared) -> _Widths:
        is_visited = visits.values > 0.5
        logs = visits.log_variance / jnp.where(is_visited, visits.values, 1)
        widest = jnp.where(is_visited, logs, -jnp.inf).max(0)

        def narrowest(logs: Array) -> Array:
            return jnp.exp(jnp.where(is_visited, logs, 0).min(1))

        in_units = logs - 2 * jnp.log(data.units.scale)
        return cls(visits.values.max(1), narrowest(logs - widest), narrowest(in_units))


def after_step(
    params: Params, visits: Visits, data: Prepared, won: Array, status: Array, value: Array
) -> tuple[Array, Array]:
    """Return a search's status and value, which change if its best point has just collapsed."""
    widths = _Widths.of(visits, data)
    is_spike = (widths.values < _FEW_VALUES) & (widths.share < _NARROW)
    is_spike |= (diagonal(params[TRANSITION]) < 0.5) & (widths.share < _VERY_NARROW)
    has_vanished = (widths.share < _VANISHED) | (widths.in_units < _VANISHED**1.5)
    status = jnp.where(won & (is_spike | has_vanished).any(), Status.REGIME_COLLAPSED, status)
    return status.astype(jnp.int32), value + jnp.where(won & is_spike.any(), _HANDICAP, 0)


def verdict(problem: Problem, params: Params, data: Prepared, status: Array) -> Array:
    """Return the status of a search that has ended, unless one of its regimes is no real one."""
    model = problem.model
    assert isinstance(model, Switching)
    free = [problem.free[name] for name in model.what_switches if name in problem.free]
    if problem.size == 0 or (problem.shared and not free):  # The regimes are not this series' own.
        return status

    def with_copy(places: Array) -> tuple[Array, Visits]:
        copied = {name: params[name][places] for name in model.what_switches}
        likelihood = problem.likelihood(params | copied, data)
        return likelihood.value, likelihood.visits

    # After the estimate itself, each row gives one regime the values of another.
    own = np.arange(model.regimes)
    copies = [np.where(own == to, source, own) for to, source in itertools.permutations(own, 2)]
    values, visits = jax.vmap(with_copy)(jnp.array(np.stack([own, *copies]), jnp.int32))
    widths = _Widths.of(Visits._make(x[0] for x in visits), data)

    is_narrow = ((widths.share < _VERY_NARROW) | (widths.in_units < _VERY_NARROW**1.5)).any()
    has_collapsed = is_narrow & (status != Status.CONVERGED)
    if not all(constraint.is_variance for constraint in free):  # It can fit one value exactly.
        has_collapsed |= ((widths.values > 0.5) & (widths.values < _ONE_VALUE)).any()
    is_unused = (values[1:] > values[0] - _LEAST_WORTH).any() & (status != Status.REGIME_COLLAPSED)
    status = jnp.where(has_collapsed, Status.REGIME_COLLAPSED, status)
    return jnp.where(is_unused, Status.REGIME_UNUSED, status)


def uninformed(problem: Problem, series: Series) -> Array:
    """Tell which free numbers are coefficients of which neither the data nor a prior tell."""
    model = problem.model
    if not isinstance(model, Switching) or problem.pooled or series.penalty or not problem.size:
        return jnp.zeros(problem.size, bool)
    stuck = model.stuck_regressors(series.y, series.inputs)
    flags = [
        jnp.full(constraint.size, ~jnp.isnan(stuck.get(name, jnp.nan)))
        for name, constraint in problem.free.items()
    ]
    return jnp.concatenate(flags)


def in_order(problem: Problem, params: Params, data: Prepared) -> Params:
    """Return the estimates with their regimes sorted, unless the order is the user's.

    It is theirs if sorting would change a value that is held, or what a prior or penalty adds.
    """
    assert isinstance(problem.model, Switching)
    ordered = problem.model.in_order(params)
    is_same = [(ordered[name] == params[name]).all() for name in problem.held]
    if data.penalty:
        before, after = problem.penalty(params, data), problem.penalty(ordered, data)
        rounding = 100 * float(jnp.finfo(before.dtype).eps) * (1 + jnp.abs(before))
        is_same.append(jnp.abs(after - before) <= rounding)
    return where_tree(jnp.array([True, *is_same]).all(), ordered, params)
