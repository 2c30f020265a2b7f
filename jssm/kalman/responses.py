"""How the observations respond to each shock: Z T^k R after k steps."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jssm import checks, memory
from jssm.kalman import loops
from jssm.kalman.linalg import diagonal, negligible, whiten
from jssm.kalman.system import System, as_gaussian, varying
from jssm.kalman.timeline import Matrices, kernel, matrices_of, sizes_of


def impulse_responses(
    system: System, steps: int, *, orthogonal: bool = False, cumulative: bool = False
) -> Array:
    """Return each output's response to a unit of each shock, on impact and after each step.

    Args:
        system: the model. Arrays that vary in time are taken at their last step.
        steps: how far to follow them.
        orthogonal: use shocks that are independent and of unit variance, by the Cholesky factor of
            `state_cov`. Their order then matters.
        cumulative: add the responses up through time.

    Returns:
        `(steps + 1, outputs, shocks)`.

    Example:
        >>> system = jssm.ARIMA((1, 0, 0), ar=[0.5], var=4).system()
        >>> jssm.impulse_responses(system, 2, orthogonal=True).ravel().tolist()
        [2.0, 1.0, 0.5]
    """
    system = as_gaussian(system)
    sizes, steps = sizes_of(system), checks.whole_number("steps", steps, 0)
    memory.require(
        "The responses", "Ask for fewer steps.", steps, sizes["outputs"], sizes["shocks"]
    )
    return _impulse_responses(system, steps, bool(orthogonal), bool(cumulative))


@kernel("steps", "orthogonal", "cumulative")
def _impulse_responses(system: System, steps: int, orthogonal: bool, cumulative: bool) -> Array:
    length = max(map(len, varying(system).values()), default=1)
    found = responses(matrices_of(system, length).at(-1), steps, orthogonal)
    return found.cumsum(0) if cumulative else found


def responses(now: Matrices, steps: int, orthogonal: bool) -> Array:
    """Return `(steps + 1, outputs, shocks)` for the matrices of one step."""
    impact, cov = now.selection, now.state_cov
    if orthogonal:
        whitener = whiten(cov, jnp.ones(len(cov), bool), negligible(cov) * diagonal(cov))[0]
        impact = impact @ cov @ whitener.T

    def step(state: Array, _: None) -> tuple[Array, Array]:
        return now.transition @ state, now.design @ state

    return loops.scan(step, impact, length=steps + 1)[1]


def variance_shares(now: Matrices, steps: int) -> Array:
    """Return each orthogonal shock's share in the error variance of a known state's forecast."""
    parts = (responses(now, steps - 1, True) ** 2).cumsum(0)
    return parts / (parts.sum(2) + diagonal(now.obs_cov))[..., None]
