"""A new form of the likelihood is one class and one entry, and every entry point falls back."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.estimation.forms import choice
from jssm.estimation.forms.filtering import FilterForm
from tests.judge import assert_close

LEVEL = jssm.Level() + jssm.Noise()
LEVELS, NOISE = np.random.default_rng(0).normal(size=(2, 4, 40))
Y = LEVELS.cumsum(1) + NOISE
Y[1::2, 7] = np.nan


@dataclasses.dataclass(frozen=True)
class WrongAtOddCounts(FilterForm):
    """A shortcut that is far off for a series with an odd number of values, and owns up to it."""

    @classmethod
    def suited_to(cls, problem, survey):
        return cls()

    @property
    def fallback(self):
        return FilterForm()

    def likelihood(self, problem, params, data, request):
        result = super().likelihood(problem, params, data, request)
        error = jnp.log(params["level.var"] / params["noise.var"] / 50) ** 2
        return result._replace(value=result.value - 100 * (data.observed % 2) * error)

    def is_accurate(self, sensitivity, data):
        return data.observed % 2 == 0


def by_fit(y):
    fit = jssm.fit(LEVEL, y, start={"level.var": [1, 1, 0, 0]})  # The zeros are searched again.
    return fit.params, fit.std_errors


ENTRY_POINTS = {
    "fit": by_fit,
    "shared": lambda y: jssm.fit(LEVEL, y, pooled=["noise.var"]).params,
    "mle": lambda y: jax.vmap(lambda one: jssm.mle(LEVEL, one).params)(y),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_series_on_which_a_shortcut_fails_get_the_filters_estimates(name, monkeypatch):
    expected = ENTRY_POINTS[name](Y)
    monkeypatch.setattr(choice, "QUICKER_FORMS", (WrongAtOddCounts,))
    assert_close(ENTRY_POINTS[name](Y), expected, 1e-4)


def test_only_those_series_fall_back_and_the_bar_counts_each_once(monkeypatch, capsys):
    monkeypatch.setattr(choice, "QUICKER_FORMS", (WrongAtOddCounts,))
    fit = jssm.fit(LEVEL, Y, start={"level.var": [1, 1, 0, 0]}, progress=True)
    assert fit._fitted.estimate.by_shortcut.tolist() == [True, False, True, False]
    assert "4/4" in capsys.readouterr().err.split("\r")[-1]
