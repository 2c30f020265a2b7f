"""The distributions of `auto`, held to SciPy's and to integrals of their own quantiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from jssm.distributions.demand import Amounts, Units
from jssm.distributions.split_t import SplitT
from jssm.distributions.with_events import Events, WithEvents

PROBABILITIES = np.array([1e-4, 0.025, 0.3, 0.5, 0.9, 0.999])


def one(kind, *fields):
    return kind(*(np.array([x]) for x in fields))


SPLIT_TS = [
    one(SplitT, centre, below, above, df, is_squared)
    for centre, below, above, df in [
        (3, 1, 2, 6.0),
        (0.5, 2, 1, 9.0),
        (0, 0, 1, 50.0),
        (2, 0, 0, 6),
    ]
    for is_squared in (False, True)
]


@pytest.mark.parametrize("split_t", SPLIT_TS)
def test_a_split_t_has_the_moments_of_its_definition(split_t):
    centre, below, above, df, is_squared = (field.item() for field in split_t)

    def value(t):
        x = centre + (below if t < 0 else above) * t
        return max(x, 0) ** 2 if is_squared else x

    def expected(function):
        kink = -centre / below if below else -1
        pieces = (-np.inf, kink), (kink, 0), (0, np.inf)
        return sum(
            integrate.quad(lambda t: function(value(t)) * stats.t.pdf(t, df), *ends)[0]
            for ends in pieces
        )

    mean = expected(lambda y: y)
    assert_allclose(
        np.ravel(split_t.moments()), [mean, expected(lambda y: (y - mean) ** 2)], 1e-6, 1e-9
    )
    assert_allclose(
        split_t.quantile(PROBABILITIES),
        [value(t) for t in stats.t.ppf(PROBABILITIES, df)],
        atol=1e-12,
    )
    if above > 0:
        assert_allclose(split_t.place(split_t.quantile(0.9)), 0.9)


def test_a_square_takes_the_mean_that_it_is_asked_for():
    split_t = SPLIT_TS[1]
    narrowed = split_t._replace(above=split_t.above_for_mean_of_square(np.array([12.0])))
    assert_allclose(narrowed.moments()[0], 12)


def test_a_high_level_costs_a_square_no_digits():
    mean, variance = one(SplitT, 1e6, 1e-6, 1e-6, 10.0, True).moments()
    assert_allclose([mean[0], variance[0]], [1e12, 4 * 10 / 8])


@pytest.mark.parametrize(("mean", "size"), [(0.01, 0.1), (0.7, 2), (30, 1e4), (1e7, 0.5)])
def test_units_are_negative_binomial(mean, size):
    units, peer = one(Units, float(mean), float(size)), stats.nbinom(size, size / (size + mean))
    counts = units.quantile(PROBABILITIES)
    assert_array_equal(counts, peer.ppf(PROBABILITIES))
    assert_allclose(np.ravel(units.moments()), peer.stats())
    assert_allclose(units.log_density(counts), peer.logpmf(counts), rtol=1e-6)
    assert_allclose(units.place(counts), peer.cdf(counts) - peer.pmf(counts) / 2)


def test_amounts_are_zero_or_gamma():
    amounts, sales = one(Amounts, 1.5, 0.6, 2.0), stats.gamma(2, scale=1.25)
    expected = sales.ppf(np.maximum(PROBABILITIES - 0.4, 0) / 0.6)
    assert_allclose(amounts.quantile(PROBABILITIES), expected)
    assert_allclose(np.ravel(amounts.moments()), [1.5, 0.6 * sales.moment(2) - 1.5**2])
    assert_allclose(amounts.place(expected), np.where(expected > 0, PROBABILITIES, 0.2))


@pytest.mark.parametrize("seed", range(5))
def test_events_mix_with_the_ordinary_distribution(seed):
    rng = np.random.default_rng(seed)
    values, chances = rng.normal(10, 8, (3, 4)), rng.dirichlet(np.ones(4), 4).T[:3]
    chances[:, 0], chances[:, 1] = 0, [0, 1, 0]  # Nothing can happen; one event is sure.
    ones, rest = np.ones(4), 1 - chances.sum(0)
    ordinary = SplitT(10 * ones, 2 * ones, 2 * ones, 7 * ones, ones == 0)
    found, peer = WithEvents.of(ordinary, Events(values, chances)), stats.t(7, 10, 2)

    def cdf(y):
        return rest * peer.cdf(y) + (chances * (values <= y)).sum(0)

    for probability in PROBABILITIES:
        quantile = found.quantile(probability)
        assert (cdf(quantile) >= probability - 1e-9).all()
        assert (cdf(quantile - 1e-6) < probability).all()
    mean = rest * 10 + (chances * values).sum(0)
    assert_allclose(found.mean, mean)
    square = rest * peer.moment(2) + (chances * values**2).sum(0)
    assert_allclose(found.std**2, square - mean**2, atol=1e-9)
    assert_allclose(special.ndtr(found.normal_scores(11 * ones)), cdf(11), atol=1e-12)
