"""Each series' status and weights, as they stand after any updates.

A pool keeps the statuses and weights of the time when it was weighed. Later data can break a
member, as a zero does one in logs, and the others then share its weight.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.estimation.status import Status
from jssm.forecasting.auto.pool import Dropped, Pool
from jssm.forecasting.auto_results.combination import normalised

_REASONS = {
    "converged": "All the candidate models were compared.",
    "models_dropped": "Some models did not converge, or their forecasts exploded, and the others "
    "were weighed.",
    "no_logs": "The series has a negative value, or both zeros and fractions, so only models "
    "without logs were weighed.",
    "no_season": "Neither the series nor its neighbours show enough of a season, so only models "
    "without one were weighed.",
    "naive": "The series was too short or too plain for the pool, so the forecast is its last "
    "value.",
    "constant": "The series is constant, but for any zeros before its launch, and the forecast "
    "continues it.",
    "empty": Status.EMPTY.reason,
    "infinite_data": Status.INFINITE_DATA.reason,
}
_FAILED = "empty", "infinite_data"
# The series with these statuses have a random walk or no model, in place of a weighed pool.
_NOT_WEIGHED = "naive", "constant", *_FAILED


class Standing(NamedTuple):
    """A pool's members, with the broken ones counted as dropped. Arrays have a series axis."""

    pool: Pool
    status: np.ndarray
    dropped: list[Dropped]

    @classmethod
    def of(cls, pool: Pool) -> Standing:
        """Return how a pool stands."""
        status, dropped = pool.status.copy(), list(pool.dropped)
        weighed = ~np.isin(pool.status, _NOT_WEIGHED)
        for member in pool.members:
            broken = member.fit.failed & weighed[member.rows]
            if broken.any():
                rows = member.rows[broken]
                dropped.append(Dropped(member.name, rows, member.fit.status[broken]))
                status[rows[status[rows] == "converged"]] = "models_dropped"
        return cls(pool, status, dropped)

    def converged(self) -> np.ndarray:
        """Tell which series have a weighed pool."""
        return ~np.isin(self.status, _NOT_WEIGHED)

    def failed(self) -> np.ndarray:
        """Tell which series have no model."""
        return np.isin(self.status, _FAILED)

    def reasons(self) -> np.ndarray:
        """Return a sentence on each status, followed by one on each model that was dropped."""
        reasons = np.array([_REASONS[status] for status in self.status], object)
        for name, rows, causes in self.dropped:
            reasons[rows] += f" Dropped: {name} (" + causes.astype(object) + ")."
        return reasons

    def weights(self) -> np.ndarray:
        """Return the weights as `(members, series)`."""
        weights = np.zeros((len(self.pool.members), len(self.status)))
        for index, member in enumerate(self.pool.members):
            weights[index, member.rows] = np.where(member.fit.failed, 0, member.weights)
        return normalised(weights)

    def weights_by_name(self) -> dict[str, np.ndarray]:
        """Return each model's weights. Several members may hold one model, for different series."""
        totals: dict[str, np.ndarray] = {}
        for member, weights in zip(self.pool.members, self.weights(), strict=True):
            totals[member.name] = totals.get(member.name, 0) + weights
        return totals

    def chosen(self) -> np.ndarray:
        """Return the name of each series' model of most weight, or "none"."""
        weights, chosen = self.weights(), np.full(len(self.status), "none", object)
        has_model = weights.any(0)
        if has_model.any():
            names = np.array([member.name for member in self.pool.members], object)
            chosen[has_model] = names[weights.argmax(0)[has_model]]
        return chosen

    def are_tied(self) -> np.ndarray:
        """Tell in which series another model has as much weight as the chosen one."""
        weights = self.weights()
        most = weights.max(0, initial=0)
        return (most > 0) & (np.isclose(weights, most, rtol=1e-9, atol=0).sum(0) > 1)

    def causes_by_name(self) -> dict[str, np.ndarray]:
        """Return why each series lost each model that was dropped, or "" if it did not."""
        by_name: dict[str, np.ndarray] = {}
        for name, rows, causes in self.dropped:
            by_name.setdefault(name, np.full(len(self.status), "", object))[rows] = causes
        return by_name
