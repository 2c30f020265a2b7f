"""The seasons that `auto` models, and the horizon over which it judges its models."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# A season of at most this many steps is carried in a model's states. A longer one is a profile.
LONGEST_IN_STATES = 48
# Models are judged over two such seasons, within these bounds.
_SHORTEST_HORIZON = 13
_LONGEST_HORIZON = 96


class Seasons(NamedTuple):
    """The periods to model, from the shortest."""

    periods: tuple[float, ...]

    @property
    def shortest(self) -> float:
        """The first period, or 1 if there is none."""
        return min(self.periods, default=1)

    @property
    def longest(self) -> float:
        """The last period, or 1 if there is none."""
        return max(self.periods, default=1)

    @property
    def in_states(self) -> int:
        """The period that a model may carry in its states, or 1."""
        period = self.shortest
        return int(period) if period % 1 == 0 and period <= LONGEST_IN_STATES else 1

    @property
    def horizon(self) -> int:
        """The steps over which models are judged."""
        return int(np.clip(2 * self.in_states, _SHORTEST_HORIZON, _LONGEST_HORIZON))
