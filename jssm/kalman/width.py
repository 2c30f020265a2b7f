"""Whether a system has many outputs, as far as that is known before it meets any data."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np

from jssm.kalman.constants import constants_of, promise
from jssm.kalman.system import System

# With fewer outputs than this, in all or for each state that they load on, a collapse costs about
# as much as it saves.
_FEWEST_OUTPUTS, _FEWEST_FOR_A_STATE = 12, 3


def are_many(outputs: int, loaded_states: int) -> bool:
    """Tell whether outputs that load on so many states are worth collapsing."""
    fewest = max(_FEWEST_OUTPUTS, _FEWEST_FOR_A_STATE * loaded_states)
    return loaded_states > 0 and outputs >= fewest


def zeros_to_promise(design: np.ndarray, obs_cov: np.ndarray) -> dict[str, np.ndarray]:
    """Return, by name, masks of the zeros in Z and H that a collapse counts on.

    Both come with NaN where they may take any value. If the outputs are few, there is no mask.
    """
    outputs, states = design.shape[-2:]
    is_loaded = (design != 0).reshape(-1, states).any(0)
    if not are_many(outputs, is_loaded.sum()):
        return {}
    zeros = {"design": np.broadcast_to(~is_loaded, (outputs, states))}
    off_diagonal = ~np.eye(outputs, dtype=bool)
    return zeros if obs_cov[..., off_diagonal].any() else zeros | {"obs_cov": off_diagonal}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ManyOutputs:
    """The zeros that a collapse can count on.

    Attributes:
        loaded: for each state, whether its column of Z may be other than zero.
    """

    loaded: tuple[bool, ...]
    has_diagonal_obs_cov: bool

    @classmethod
    def of(cls, system: System) -> ManyOutputs | None:
        """Return what is known of a system, or None if its outputs are few."""
        outputs = system.design.shape[-2]
        if outputs < _FEWEST_OUTPUTS:
            return None
        loaded = (constants_of(system.design) != 0).any(0)
        if not are_many(outputs, loaded.sum()):
            return None
        is_zero = constants_of(system.obs_cov) == 0
        return cls(tuple(loaded.tolist()), bool((is_zero | np.eye(outputs, dtype=bool)).all()))

    def promise_for(self, system: System) -> None:
        """Promise these zeros for the arrays of a system."""
        outputs = system.design.shape[-2]
        promise(system.design, np.tile(np.where(self.loaded, np.nan, 0), (outputs, 1)))
        if self.has_diagonal_obs_cov:
            promise(system.obs_cov, np.diag(np.full(outputs, np.nan)))
