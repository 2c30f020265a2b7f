"""The estimates of a batch of series."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.batch.padding import Values
from jssm.estimation.status import NO_ESTIMATE, Status


class BatchEstimate(NamedTuple):
    """The fields of `Estimate` with a series axis, and which form of the likelihood gave each.

    Attributes:
        by_shortcut: which series were fitted in a form that has a fallback, and did not need it.
        changed_share: the share of each series' values that has changed since all the usual starts
            last agreed on one peak. It is infinite if they did not, or were not searched.
    """

    params: Values
    loglik: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    trace: np.ndarray | None
    draws: Values | None
    rhat: Values | None
    ess: Values | None
    by_shortcut: np.ndarray
    changed_share: np.ndarray = np.array(np.inf)  # Older pickles lack it, and `Fitted` mends those.

    @property
    def converged(self) -> np.ndarray:
        """Which searches reached a maximum."""
        return self.status == Status.CONVERGED

    @property
    def failed(self) -> np.ndarray:
        """Which series have no parameters."""
        return np.isin(self.status, NO_ESTIMATE)
