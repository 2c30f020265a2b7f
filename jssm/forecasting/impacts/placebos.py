"""The placebo check: the same study at dates before the action, where no effect should show."""

from __future__ import annotations

import dataclasses

import numpy as np

from jssm import checks
from jssm.data.labels import chosen_library
from jssm.distributions.distribution import check_level
from jssm.errors import InputError
from jssm.forecasting.impacts import effects
from jssm.forecasting.impacts.effects import Method
from jssm.forecasting.impacts.study import Study
from jssm.results.tables import Columns
from jssm.typing import Table

# A rate is too high if independent tests would reach it with less than this chance.
_UNLIKELY = 0.05


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Placebo:
    """Tests for an effect at dates where there was no action. Printed, it gives its verdict.

    Attributes:
        level: of the intervals. If they can be trusted, `rate` is near `1 - level`.
    """

    level: float
    _study: Study  # with a treated series for each test
    _columns: Columns

    @property
    def tests(self) -> int:
        """How many tests were made, over all the treated series."""
        return len(self._columns["found"])

    @property
    def rate(self) -> float:
        """The share of the tests that found an effect."""
        return float(self._columns["found"].mean())

    def table(self, *, library: str | None = None, backend: str | None = None) -> Table:
        """Return a row for each test: its id and date, `average`, `p_value` and `found`."""
        study, tests = self._study, np.arange(self.tests)
        stamps = study.stamps(tests, study.starts)
        return study.labels.frame(tests, stamps, self._columns, chosen_library(library, backend))

    def __repr__(self) -> str:
        from scipy.special import bdtrc  # slow to import

        study, found = self._study, int(self._columns["found"].sum())
        # Tests whose steps overlap tend to agree, so they count as fewer.
        covered = {
            (id_, step)
            for id_, start, stop in zip(study.ids.tolist(), study.starts, study.stops, strict=True)
            for step in range(start, stop)
        }
        apart = max(round(len(covered) / (study.stops - study.starts).mean()), 1)
        is_high = bdtrc(round(self.rate * apart) - 1, apart, 1 - self.level) < _UNLIKELY
        verdict = (
            "That is too many: the intervals are too narrow here. Look for better controls."
            if is_high
            else "That gives no reason to doubt the intervals."
        )
        return (
            f"{found:,} of {self.tests:,} placebo tests found an effect ({self.rate:.0%}), where "
            f"{100 * (1 - self.level):.3g}% should by chance.\n{verdict}"
        )


def placebo(study: Study, method: Method, dates: int, level: float) -> Placebo:
    """Return the tests at so many dates for each treated series."""
    checks.whole_number("dates", dates, 1)
    check_level(level)
    spans, first_steps = study.stops - study.starts, np.argmax(~np.isnan(study.treated), axis=1)
    latest, earliest = study.starts - spans, (first_steps + study.starts + 1) // 2
    starts = np.rint(np.linspace(latest, np.minimum(earliest, latest), dates)).astype(int)
    pairs = np.unique(
        np.column_stack([np.tile(np.arange(len(spans)), dates), starts.ravel()]), axis=0
    )
    rows, starts = pairs[pairs[:, 1] > first_steps[pairs[:, 0]] + effects.FEWEST_VALUES].T

    tests = dataclasses.replace(study.subset(rows), starts=starts, stops=starts + spans[rows])
    found = effects.effects(tests, method, through_time=False) if len(rows) else None
    if found is None or not (found.status == effects.ESTIMATED).any():
        raise InputError(
            f"A placebo test needs over {effects.FEWEST_VALUES} values and then {spans.min():,} "
            "steps, all before the action. Give more of the past, or an earlier until."
        )
    kept = np.flatnonzero(found.status == effects.ESTIMATED)
    seen_steps = np.count_nonzero(~np.isnan(tests.after_actions()[kept]), axis=1)
    columns = {
        "average": found.total.mean[kept] / seen_steps,
        "p_value": found.p_value[kept],
        "found": found.p_value[kept] < 1 - level,
    }
    return Placebo(level, tests.subset(kept), columns)
