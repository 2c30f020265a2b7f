"""A linear Gaussian system for each regime, and the chain that chooses among them.

The regime of step t gives that step's Z, d and H, and the T, c and Q that lead into it. The first
regime is drawn from the chain's steady state, and the first state from that regime's own start.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman.start import diffuse_loading, prior
from jssm.kalman.switching.normals import Normal
from jssm.kalman.system import System
from jssm.kalman.timeline import checkpointed_scan, matrices_of
from jssm.typing import PyTree

_Carry = TypeVar("_Carry")
_Outputs = TypeVar("_Outputs")


class RegimeMatrices(NamedTuple):
    """The arrays of `Matrices`, with a first axis of regimes and then any of time."""

    transition: Array
    state_intercept: Array
    noise_cov: Array
    design: Array
    obs_intercept: Array
    obs_cov: Array


_RANKS = RegimeMatrices(2, 1, 2, 2, 1, 2)  # type: ignore[arg-type]


def of_one_regime(system: System, steps: int, like: Array) -> tuple[Normal, RegimeMatrices]:
    """Return a system's first state and its matrices, with no axis of regimes yet."""
    matrices = matrices_of(system, steps, like)
    mean, cov = prior(system.initial, matrices)
    diffuse = jnp.asarray(diffuse_loading(system.initial, len(mean)), mean.dtype).T
    arrays = (getattr(matrices, name) for name in RegimeMatrices._fields)
    return Normal(mean, cov, diffuse), RegimeMatrices._make(arrays)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SwitchingSystem:
    """The regimes' systems over some steps.

    Attributes:
        chain: the chances of going from each regime to each, `(regimes, regimes)`.
        first: each regime's first state.
        memory: how many regimes before the present one a filter tells apart; at least 1.
        presample: how many of the first observed steps are taken as given. They fix the state, but
            add nothing to the likelihood and say nothing of the regimes.
    """

    chain: Array
    first: Normal
    matrices: RegimeMatrices
    memory: int = dataclasses.field(metadata={"static": True})
    presample: int = dataclasses.field(metadata={"static": True})

    @property
    def regimes(self) -> int:
        """How many regimes there are."""
        return len(self.chain)

    def scan(
        self,
        step: Callable[[_Carry, RegimeMatrices, PyTree], tuple[_Carry, _Outputs]],
        carry: _Carry,
        inputs: PyTree,
        reverse: bool = False,
    ) -> tuple[_Carry, _Outputs]:
        """Scan `step(carry, the step's matrices, the step's inputs)` over time."""
        varying = {
            name: array.swapaxes(0, 1)
            for name, array, rank in zip(_RANKS._fields, self.matrices, _RANKS, strict=True)
            if array.ndim > 1 + rank
        }

        def body(carry: _Carry, slices: PyTree) -> tuple[_Carry, _Outputs]:
            return step(carry, self.matrices._replace(**slices[0]), slices[1])

        return checkpointed_scan(body, carry, (varying, inputs), reverse)


def over_histories(function: Callable[..., PyTree], of_regimes: PyTree, *others: PyTree) -> PyTree:
    """Return `function(its regime's arrays, its own)` for each history, along a first axis."""
    regimes = len(jax.tree.leaves(of_regimes)[0])
    histories = len(jax.tree.leaves(others)[0])
    split = jax.tree.map(lambda x: x.reshape(histories // regimes, regimes, *x.shape[1:]), others)
    results = jax.vmap(lambda own: jax.vmap(function)(of_regimes, *own))(split)
    return jax.tree.map(lambda x: x.reshape(histories, *x.shape[2:]), results)
