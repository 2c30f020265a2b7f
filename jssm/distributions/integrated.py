"""The forecasts of a user's family, for arrays of NumPy.

Its density is in JAX, so XLA makes its tables. It does so in float64, and in chunks of one size.
One compiled program then serves moments, quantiles and draws, and needs little memory.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jssm.distributions import tabulated
from jssm.errors import InputError
from jssm.kalman.timeline import index_tree
from jssm.models.families.family import Values
from jssm.models.families.users import table
from jssm.models.families.users.completed import Completed
from jssm.models.families.users.supports import Support
from jssm.models.families.users.table import Table
from jssm.models.model import Params
from jssm.notes import note

_ELEMENTS = 64  # Their tables, at each of their signals, are held at one time.
_SIGNALS = 640  # in one call of a program
# Before version 0.11, JAX compiles these programs twice as fast with XLA's older emitters.
_COMPILER_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


class UsersMember(NamedTuple):
    """A user's family about a normal signal, for each element of a flat array."""

    family: Completed
    params: Values
    signal_mean: np.ndarray
    signal_std: np.ndarray

    def subset(self, chosen: np.ndarray) -> UsersMember:
        """Return some of the elements."""
        return UsersMember(self.family, *index_tree(self[1:], chosen))

    @property
    def is_bounded(self) -> np.ndarray:
        """Whether each element's signal and parameters are finite."""
        return np.isfinite(self.signal_mean + self.signal_std + sum(self.params.values()))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of y. They are NaN where the signal is unbounded."""
        moments = np.full((2, len(self.signal_mean)), np.nan)
        bounded = np.flatnonzero(self.is_bounded)
        for rows in _pieces(bounded, _ELEMENTS):
            moments[:, rows] = _moments(self.subset(rows))
        # A heavy tail may leave no mean, but it gives a variance of infinity.
        _report(self.subset(bounded), failed=np.isnan(moments[1, bounded]))
        return moments[0], moments[1]

    def weighted_cdf(self, y: np.ndarray) -> np.ndarray:
        """Return the probability of y or less."""
        values = self.family.values
        y = np.floor(y) if values.is_discrete else y
        is_inside = ~values.outside(y) & np.isfinite(y)
        cdf = np.where(y > values.ends[0], 1.0, 0.0)
        for rows in _pieces(np.flatnonzero(is_inside), _ELEMENTS):
            cdf[rows] = _cdf_of(self.subset(rows))(y[rows])
        _report(self.subset(is_inside), failed=np.isnan(cdf[is_inside]))
        return cdf

    def quantile(self, probability: float) -> np.ndarray:
        """Return the least value that reaches a probability."""
        quantiles = np.zeros(len(self.signal_mean))
        for rows in _pieces(np.arange(len(quantiles)), _ELEMENTS):
            cdf, levels = _cdf_of(self.subset(rows)), np.full(len(rows), probability)
            quantiles[rows] = tabulated.quantile(cdf, self.family.values, levels)
        _report(self, failed=np.isnan(quantiles))
        return quantiles


def _moments(member: UsersMember) -> tuple[np.ndarray, np.ndarray]:
    family, params, mean, std = member
    if family.defines("mean_and_variance"):
        return _in_chunks(Completed.mean_and_variance, family, params, mean, std**2)
    tables = _tables_at(table.SIGNAL_NODES, member)._replace(places=None, cells=None)
    return _in_chunks(_moments_of_tables, family.values, tables, size=_ELEMENTS)


def _moments_of_tables(support: Support, tables: Table) -> tuple[Array, Array]:
    return jax.vmap(lambda one: table.moments_over_signal(one, support))(tables)


def _cdf_of(member: UsersMember) -> tabulated.Cdf:
    if member.family.defines("cdf"):
        return functools.partial(_in_chunks, Completed.predictive_cdf, *member, size=_ELEMENTS)
    return tabulated.cdf_of(_tables_at(tabulated.NODES, member), member.family.values)


def _tables_at(nodes: np.ndarray, member: UsersMember) -> Table:
    """Return the tables at standard normal values of each signal, as `(elements, nodes)`."""
    signals = member.signal_mean[:, None] + nodes * member.signal_std[:, None]
    params = {key: values.repeat(len(nodes)) for key, values in member.params.items()}
    tables = _in_chunks(Completed.tables, member.family, params, signals.ravel())
    return jax.tree.map(lambda x: x.reshape(*signals.shape, *x.shape[1:]), tables)


def draw(
    family: Completed, params: Values, rng: np.random.Generator, signal: np.ndarray
) -> np.ndarray:
    """Return a value for each signal of a flat array."""
    member, drawn = UsersMember(family, params, signal, np.zeros_like(signal)), signal.copy()
    for rows in _pieces(np.arange(len(signal)), _SIGNALS):
        some = index_tree(params, rows), signal[rows]
        if family.defines("sample"):
            seeds = rng.integers(2**63, size=len(rows))
            drawn[rows] = _in_chunks(_sample_by_seeds, family, *some, seeds)
        else:
            tables = _in_chunks(Completed.tables, family, *some)
            drawn[rows] = _in_chunks(_invert_tables, family.values, tables, rng.random(len(rows)))
    _report(member, failed=np.isnan(drawn))
    return drawn


def _sample_by_seeds(family: Completed, params: Params, signal: Array, seeds: Array) -> Array:
    return jax.vmap(family.sample)(params, jax.vmap(jax.random.key)(seeds), signal)


def _invert_tables(support: Support, tables: Table, uniforms: Array) -> Array:
    return jax.vmap(lambda one, uniform: table.invert(one, support, uniform))(tables, uniforms)


def likely_signal(family: Completed, y: np.ndarray) -> np.ndarray:
    """Return the family's guess at the signal of each value."""
    return _in_chunks(Completed.guess, family, {}, y, size=_ELEMENTS)


def fault_of_total(family: Completed, params: Values, signal: np.ndarray) -> str | None:
    """Say what is wrong, if the density integrates to 1 at none of these signals."""
    tables = _in_chunks(Completed.tables, family, params, signal)
    if tables.is_sound.any():
        return None
    at = ", ".join(f"{key}={x[0]:.4g}" for key, x in {"signal": signal, **params}.items())
    verb = "sums" if family.is_discrete else "integrates"
    return (
        f"The density of {family!r} {verb} to {tables.total[0]:.4g}, not 1, over its support "
        f"{family.written.support!r} at {at}. log_density must hold every constant, and support "
        'must be the right one of "real", "positive", "unit" and "counts". If the density has '
        "peaks that lie far apart, define mean_and_variance, cdf and sample. If it loses its "
        "digits at these parameters, as after an exact fit, bound them."
    )


def _report(member: UsersMember, failed: np.ndarray) -> None:
    """Raise an error if the density spoils every result, and else warn of those that failed."""
    if not failed.any():
        return
    family, params, signal, _ = member.subset(np.flatnonzero(failed)[:_SIGNALS])
    fault = fault_of_total(family, params, signal)
    if fault is not None and failed.all():
        raise InputError(fault)
    cause = fault or (
        f"Their signal is so uncertain that it reaches where the density of {family!r} does not "
        "integrate to 1 in floating point. Define mean_and_variance, cdf and sample to get them."
    )
    note(f"{failed.sum():,} of {len(failed):,} results are NaN. {cause}")


def _pieces(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (rows[first : first + size] for first in range(0, len(rows), size))


def _in_chunks(
    function: Callable[..., Any], static: object, *arguments: Any, size: int = _SIGNALS
) -> Any:
    """Return `function(static, *arguments)`, which acts on each row of its arrays."""
    count, chunks = len(jax.tree.leaves(arguments)[0]), []
    with jax.enable_x64(True), jax.transfer_guard("allow"), jax.core.eval_context():
        for rows in _pieces(np.arange(count), size):
            padded = index_tree(arguments, np.pad(rows, (0, size - len(rows)), mode="edge"))
            chunks.append(_compiled(function, static, *padded))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)


@functools.partial(jax.jit, static_argnums=(0, 1), compiler_options=_COMPILER_OPTIONS)
def _compiled(function: Callable[..., Any], static: object, *arguments: Any) -> Any:
    return function(static, *arguments)
