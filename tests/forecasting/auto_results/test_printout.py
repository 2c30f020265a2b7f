"""What an automatic result says of itself is short, and claims no more than it knows."""

import numpy as np
import pytest

import jssm
from jssm.results.text import abridged


def test_a_tie_is_not_told_as_a_win():
    rng = np.random.default_rng(0)
    sparse, smooth = rng.poisson(0.3, (2, 40)), 50 + rng.normal(size=120).cumsum()
    fit = jssm.auto([*sparse, smooth])
    weights = np.sort(list(fit.weights.values()), axis=0)
    assert (weights[-1] == weights[-2]).tolist() == [True, True, False]
    for told in (str(fit), fit.summary()):
        assert "In 2 series, the chosen model ties with others." in told
    assert "ties" not in str(fit.select(2))


def test_a_series_that_is_constant_since_its_launch_says_so():
    fit = jssm.auto([0.0] * 30 + [1.0] * 20)
    assert fit.status == "constant" and "launch" in fit.reason


@pytest.mark.parametrize(
    ("names", "shown"),
    [
        (list("abcd"), "'a', 'b', 'c', 'd'"),
        (["New Year's Day", "b, c", "d", "e", "f"], '"New Year\'s Day" and 4 more'),
    ],
)
def test_only_a_long_list_of_regressors_is_cut(names, shown):
    model = jssm.Level() + jssm.Regression(*names) + jssm.Noise()
    assert abridged(repr(model)) == f"Level() + Regression({shown}) + Noise()"
