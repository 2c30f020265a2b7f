"""What a model tells the floors above of itself, so that they need not ask for its class."""

import numpy as np
import pytest

import jssm

LOCAL_LEVEL = jssm.Level() + jssm.Noise()


def test_only_a_large_gaussian_factor_model_has_a_factor_structure():
    large = jssm.DynamicFactor(16)
    assert large.factor_structure is large
    for model in (jssm.DynamicFactor(15), large + jssm.Poisson(), jssm.VAR(16), LOCAL_LEVEL):
        assert model.factor_structure is None


def test_the_equations_of_a_model_are_those_of_its_signal():
    model = jssm.LinearGaussian(transition=[[np.nan]], design=[[1]], state_cov=[[1]], obs_cov=[[0]])
    assert model.equations_form is model
    assert (model + jssm.Poisson()).equations_form is model
    assert (LOCAL_LEVEL + jssm.Poisson()).equations_form is None


def test_other_components_keep_the_number_of_outputs():
    parts = (jssm.Trend(), jssm.Noise())
    expected = jssm.Trend() + jssm.Noise()
    assert (jssm.Level() + jssm.Poisson()).with_components(parts) == expected
    several = jssm.Multivariate(LOCAL_LEVEL, 2, diagonal=["level.var"])
    assert several.with_components(parts) == jssm.Multivariate(expected, 2)
    with pytest.raises(jssm.InputError, match="not made of components"):
        jssm.VAR(2).with_components(parts)


def test_which_components_follow_a_slope():
    assert jssm.ARIMA((0, 1, 1), (0, 1, 1, 12)).follows_a_slope
    assert jssm.ETS("damped").follows_a_slope
    assert not jssm.ARIMA((0, 1, 1)).follows_a_slope
    assert not jssm.ETS().follows_a_slope


def test_which_families_are_continuous():
    assert jssm.Gamma().continuous == jssm.Gamma()
    assert jssm.Poisson().continuous is None
