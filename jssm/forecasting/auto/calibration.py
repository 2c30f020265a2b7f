"""What turns the forecasts of a series' models into its distribution."""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np

from jssm.distributions.demand import Amounts, Units
from jssm.distributions.gaussian import normal_quantile
from jssm.distributions.split_t import SplitT
from jssm.forecasting.auto.averaging import Average
from jssm.forecasting.auto.cleaning.risks import Risks

# The tails are made heavier about the ends of this central interval, which stays as it is.
_STEADY_LEVEL = 0.7
# In a series of n values, uncertain parameters raise the variance of a forecast by a share of this
# over n. What the variance gains in h steps after the first is raised by a further h / n times the
# second number, since an error in a drift or in a rate of decay adds up.
COST_OF_PARAMETERS, COST_OF_LEADS = 6.0, 2.0
# A wide upper side lifts the mean of a square. So that caution does not inflate means, that side is
# narrowed toward the mean that the held-out values show, to no less than this share. It counts in
# full where the side's scale is the second number times the centre.
_NARROWEST, _FULLY_SKEWED = 0.6, 0.3
# The dispersion of counts is their variance beyond Poisson's, over this power of their mean.
DISPERSION_POWER = 1.5
# The mean of demand is at least this share of the series' average.
LEAST_SHARE_OF_AVERAGE = 0.02


class Form(enum.IntEnum):
    """The kind of a series' distribution. Saved results hold these numbers."""

    # The mixture of the models' own distributions, as it is. `auto_arima` gives this, and so do
    # the saved results that hold no calibration.
    MIXTURE = 0
    LAST_VALUE = 1  # a random walk, widened for its uncertain variance
    SPLIT_T = 2
    UNITS = 3
    AMOUNTS = 4


class Calibration(NamedTuple):
    """What the held-out errors of each series showed. Arrays have a series axis."""

    form: np.ndarray
    values: np.ndarray  # how many were fitted
    horizon: np.ndarray  # the steps over which the models were judged
    # The errors' size, against the size that the models expected, is first_size * step^growth for
    # the steps from 1 to the horizon. For demand, `first_size` is that of the whole horizon.
    first_size: np.ndarray
    growth: np.ndarray
    # Of a split t:
    offset: np.ndarray  # of the median, in the models' standard deviations
    df: np.ndarray
    skew: np.ndarray  # The mean exceeded the models' median by this share of their `asymmetry`.
    # Of demand:
    least_mean: np.ndarray
    dispersion: np.ndarray  # of units, as above; of amounts, one over their gamma's shape
    sale_size: np.ndarray  # Amounts of mean m are zero with the chance exp(-m / sale_size).
    risks: Risks

    @classmethod
    def blank(cls, count: int) -> Calibration:
        """Return the calibration of series whose distribution is their models' mixture."""
        numbers = np.zeros((len(cls._fields) - 2, count))
        return cls._make([np.zeros(count, np.int8), *numbers, Risks.none(count)])

    @property
    def is_calibrated(self) -> np.ndarray:
        """Which series have a distribution that rests on held-out errors."""
        return self.form >= Form.SPLIT_T

    def widening(self, spreads: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """Return the factors by which uncertain parameters widen some `(series, leads)` spreads.

        A lead counts the steps after the first one that is forecast.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            gained = np.fmax(1 - (spreads[:, :1] / spreads) ** 2, 0)
        cost = COST_OF_PARAMETERS + COST_OF_LEADS * leads * gained
        return np.sqrt(1 + cost / np.maximum(self.values, 1)[:, None])

    def _sizes(self, leads: np.ndarray) -> np.ndarray:
        steps = np.minimum(leads + 1, self.horizon[:, None])
        return self.first_size[:, None] * steps ** self.growth[:, None]

    def split_t(
        self, average: Average, leads: np.ndarray, has_floor: np.ndarray, widest: np.ndarray
    ) -> SplitT:
        """Return the distributions of continuous series, with no spread over `widest`."""
        from scipy.special import stdtrit  # slow to import

        size = self._sizes(leads) * self.widening(average.below + average.above, leads)
        centre, below, above = average.of_roots(has_floor)
        most = Average(average.median, widest, widest).of_roots(has_floor).above
        offset, df = self.offset[:, None], self.df[:, None]
        # A median on the floor stays there, since it has no lower side to reach back by.
        centre = centre + offset * np.where(offset < 0, below, above) * (below > 0)
        to_scale = normal_quantile(_STEADY_LEVEL) / stdtrit(df, (1 + _STEADY_LEVEL) / 2)
        found = SplitT(
            centre=np.where(has_floor, np.maximum(centre, 0), centre),
            below=to_scale * np.minimum(size * below, most),
            above=to_scale * np.minimum(size * above, most),
            df=df,
            is_squared=has_floor,
        )
        return _narrowed(found, average.median + self.skew[:, None] * average.asymmetry)

    def units(self, average: Average, leads: np.ndarray) -> Units:
        """Return the distributions of demand in whole units."""
        mean = np.maximum(average.median, self.least_mean[:, None])
        excess = self.dispersion[:, None] * mean**DISPERSION_POWER
        # Errors may be smaller than over the whole horizon, but not than those of Poisson counts.
        excess = np.maximum((mean + excess) * self._sizes(leads) ** 2 - mean, excess / 2)
        return Units(mean, size=mean**2 / excess)

    def amounts(self, average: Average, leads: np.ndarray) -> Amounts:
        """Return the distributions of demand in fractional or large amounts."""
        mean = np.maximum(average.median, self.least_mean[:, None])
        sale_chance = -np.expm1(-mean / self.sale_size[:, None])
        return Amounts(mean, sale_chance, 1 / (self.dispersion[:, None] * self._sizes(leads) ** 2))


def _narrowed(split_t: SplitT, mean: np.ndarray) -> SplitT:
    """Narrow the upper side of the squares whose means would exceed `mean`."""
    centre, above = split_t.centre, split_t.above
    with np.errstate(divide="ignore", invalid="ignore"):
        share = split_t.is_squared * np.fmin(above / (_FULLY_SKEWED * centre), 1) ** 2
    narrower = split_t.above_for_mean_of_square(mean).clip(_NARROWEST * above, above)
    return split_t._replace(above=above + share * (narrower - above))
