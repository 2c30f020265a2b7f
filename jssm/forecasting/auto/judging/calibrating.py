"""Reading each series' calibration from the held-out errors of its weighted models.

Every estimate is drawn toward what the models themselves say. With n horizons held out, it keeps
the share n / (n + prior) of its distance from that, where each estimate has its own prior.

Arrays are `(series, origins, leads)`, and estimates are `(series, 1, 1)`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.distributions.demand import Units
from jssm.forecasting.auto.averaging import Average
from jssm.forecasting.auto.calibration import (
    DISPERSION_POWER,
    LEAST_SHARE_OF_AVERAGE,
    Calibration,
    Form,
)
from jssm.forecasting.auto.judging.held_out import LARGEST_ERROR, HeldOut

# The priors, in horizons.
PRIOR_OF_SIZE, PRIOR_OF_GROWTH, PRIOR_OF_OFFSET = 1.0, 6.0, 20.0
# The importance of an error halves over so many origins, in long series and in short ones.
_HALF_LIFE_IF_LONG, _HALF_LIFE_IF_SHORT = 30.0, 10.0
# An error counts toward the size with at most this multiple of it. The tails take care of the rest.
_LARGEST_MULTIPLE = 2.5
_MEAN_SIZE_OF_NORMAL = (2 / np.pi) ** 0.5
# Over the horizon, the errors' size changes by at most e to this power.
_MOST_GROWTH = 2.0
# An excess of errors on one side moves the median by this many times their size. For normal errors,
# the whole way would be pi / 2.
_OFFSET_PER_EXCESS = 0.8

# The least and the greatest skew. That of a lognormal is 1.
SKEWS = 0.5, 3.0

# The degrees of freedom that are tried. Their logs have a normal prior about the usual one's.
DEGREES_OF_FREEDOM = np.array([4.25, 6.0, 10.0, 50.0])
_USUAL_DF = 6.0
# For the tails, each horizon counts as so many independent errors.
_ERRORS_PER_HORIZON = 4.0

# The dispersions of counts that are tried. The first is as good as Poisson's.
_DISPERSIONS = np.array([0.01, 0.1, 0.25, 0.5, 1, 2, 4, 8, 16, 32])
# They are tried on the first and the last lead of each forecast.
_LEADS_OF_DEMAND = [0, -1]
# The sizes of a sale that are tried, in multiples of the mean sale.
_SALE_SIZES = 2.0 ** np.arange(-4, 2, 0.25)


def _total(values: np.ndarray) -> np.ndarray:
    return values.sum(axis=(1, 2), keepdims=True)


class _Errors(NamedTuple):
    """Errors in the standard deviations that were expected, and how much each counts."""

    values: np.ndarray
    importance: np.ndarray  # adds up to 1 in each series, or to 0 if it has no error
    log_steps: np.ndarray  # of each forecast, from 0 at its origin
    horizons: np.ndarray  # how many were held out

    @classmethod
    def of(cls, values: np.ndarray, held_out: HeldOut, half_life: np.ndarray | float) -> _Errors:
        """Return the errors that are finite."""
        is_known = np.isfinite(values)
        importance = held_out._replace(actual=np.where(is_known, 0, np.nan)).importance(half_life)
        horizons = held_out.horizons[:, None, None] * (_total(importance) > 0)
        return cls(np.where(is_known, values, 0), importance, np.log1p(held_out.leads), horizons)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return _total(self.importance * values)

    def trust(self, prior: float) -> np.ndarray:
        return self.horizons / (self.horizons + prior)

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors' mean size, and the size of each in multiples of that."""
        sizes = np.abs(self.values)
        for _ in range(2):
            sizes = np.minimum(np.abs(self.values), _LARGEST_MULTIPLE * self.mean(sizes))
        mean = np.maximum(self.mean(sizes), 1e-6)
        return mean, sizes / mean

    def growth(self) -> np.ndarray:
        """Return the power of the step by which the errors grow, from a regression of sizes."""
        centred = self.log_steps - self.mean(self.log_steps)
        spread = self.mean(centred**2)
        slope = self.mean(self.sizes()[1] * centred) / np.where(spread > 1e-9, spread, np.inf)
        most = _MOST_GROWTH / max(self.log_steps.max(), 1)
        return slope.clip(-most, most) * self.trust(PRIOR_OF_GROWTH)

    def at_first_step(self, growth: np.ndarray) -> np.ndarray:
        """Return the size at the first step, over that of the whole horizon."""
        return np.exp(-growth * self.mean(self.log_steps))


def of_continuous(
    average: Average, held_out: HeldOut, has_floor: np.ndarray, is_long: bool
) -> Calibration:
    """Return the calibration of split t distributions, which are squared where there is a floor."""
    skew = _skew(average, held_out.actual)
    average, actual = average.of_roots(has_floor), held_out.actual
    misses = np.where(has_floor, np.sqrt(np.abs(actual)), actual) - average.median
    with np.errstate(divide="ignore", invalid="ignore"):
        standardised = misses / np.where(misses < 0, average.below, average.above)
    half_life = _HALF_LIFE_IF_LONG if is_long else _HALF_LIFE_IF_SHORT
    errors = _Errors.of(standardised, held_out, half_life)
    errors = errors._replace(values=errors.values.clip(-LARGEST_ERROR, LARGEST_ERROR))

    (mean_size, _), growth = errors.sizes(), errors.growth()
    size = (mean_size / _MEAN_SIZE_OF_NORMAL) ** errors.trust(PRIOR_OF_SIZE)
    excess_above = errors.mean(np.sign(errors.values))
    offset = _OFFSET_PER_EXCESS * excess_above * mean_size * errors.trust(PRIOR_OF_OFFSET)
    evened = errors.values / (mean_size * np.exp(growth * errors.log_steps))
    return Calibration.blank(len(misses))._replace(
        form=np.full(len(misses), Form.SPLIT_T, np.int8),
        first_size=(size * errors.at_first_step(growth)).ravel(),
        growth=growth.ravel(),
        offset=offset.ravel(),
        skew=skew.ravel(),
        df=_degrees_of_freedom(errors._replace(values=evened)).ravel(),
    )


def _skew(average: Average, actual: np.ndarray) -> np.ndarray:
    """Return the share of the asymmetry that makes the means add up to the held-out values."""
    misses = actual - average.median
    is_known = np.isfinite(misses + average.asymmetry)
    missed, asymmetry = (_total(np.where(is_known, x, 0)) for x in (misses, average.asymmetry))
    return np.clip(missed / np.where(asymmetry > 0, asymmetry, np.inf), *SKEWS)


def _degrees_of_freedom(errors: _Errors) -> np.ndarray:
    """Return the degrees of freedom whose inverse is the posterior mean."""
    from scipy.special import betaln  # slow to import

    squares, log_posteriors = errors.values**2, []
    for df in DEGREES_OF_FREEDOM:
        variance = np.ones(())
        for _ in range(3):  # steps of EM toward the best scale
            variance = errors.mean(squares * (df + 1) / (df + squares / variance)) + 1e-9
        loglik = (
            -betaln(0.5, df / 2)
            - np.log(df * variance) / 2
            - (df + 1) / 2 * errors.mean(np.log1p(squares / (df * variance)))
        )
        log_prior = -(np.log(df / _USUAL_DF) ** 2) / 2
        log_posteriors.append(_ERRORS_PER_HORIZON * errors.horizons * loglik + log_prior)
    return 1 / _posterior_mean(1 / DEGREES_OF_FREEDOM, log_posteriors)


def _posterior_mean(values: np.ndarray, log_posteriors: list[np.ndarray]) -> np.ndarray:
    weights = np.exp(log_posteriors - np.max(log_posteriors, axis=0))
    return np.tensordot(values, weights, 1) / weights.sum(axis=0)


def of_demand(
    average: Average, held_out: HeldOut, mean: np.ndarray, in_units: np.ndarray
) -> Calibration:
    """Return the calibration of demand, given each series' `mean` over all its values."""
    least_mean = LEAST_SHARE_OF_AVERAGE * mean
    means = np.maximum(np.nan_to_num(average.median), least_mean[:, None, None])
    standardised = (held_out.actual - means) / means ** (DISPERSION_POWER / 2)
    errors = _Errors.of(standardised, held_out, _HALF_LIFE_IF_LONG)
    growth = np.maximum(errors.growth(), 0)

    y, means = held_out.actual[..., _LEADS_OF_DEMAND], means[..., _LEADS_OF_DEMAND]
    dispersion, sale_size = np.ones((2, len(y)))
    dispersion[in_units] = _dispersion_of_units(y[in_units], means[in_units]).ravel()
    found = _fit_of_amounts(y[~in_units], means[~in_units], mean[~in_units, None, None])
    dispersion[~in_units], sale_size[~in_units] = (x.ravel() for x in found)
    return Calibration.blank(len(y))._replace(
        form=np.where(in_units, Form.UNITS, Form.AMOUNTS).astype(np.int8),
        first_size=errors.at_first_step(growth).ravel(),
        growth=growth.ravel(),
        least_mean=least_mean,
        dispersion=dispersion,
        sale_size=sale_size,
    )


def _dispersion_of_units(y: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the dispersion whose log is the posterior mean."""
    seen, counts = ~np.isnan(y), np.nan_to_num(y)
    sizes_at_one = means ** (2 - DISPERSION_POWER)
    logliks = [
        _total(seen * Units(means, sizes_at_one / dispersion).log_density(counts))
        for dispersion in _DISPERSIONS
    ]
    return np.exp(_posterior_mean(np.log(_DISPERSIONS), logliks))


def _fit_of_amounts(
    y: np.ndarray, means: np.ndarray, overall_mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the dispersion of the sales, and the size of a sale that explains the zeros best."""
    is_sale, is_zero = y > 0, y <= 0
    # One more sale is counted, in case none is held out. It is as variable as an exponential.
    sales = _total(is_sale) + 1
    mean_sale = overall_mean * (_total(is_sale | is_zero) + 1) / sales
    logliks = []
    for size in _SALE_SIZES:
        rates = means / (size * mean_sale)
        logliks.append(_total(is_sale * np.log(-np.expm1(-rates)) - is_zero * rates))
    sale_size = mean_sale * np.exp(_posterior_mean(np.log(_SALE_SIZES), logliks))

    expected_sales = means / -np.expm1(-means / sale_size)
    squares = _total(np.where(is_sale, y / expected_sales - 1, 0) ** 2)
    return (squares + 1) / sales, sale_size
