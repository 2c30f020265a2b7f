"""What a model tells the floors above of itself, so that they need not ask for its class."""

import dataclasses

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


@pytest.mark.parametrize(
    "other", [jssm.Gamma(), jssm.Trend() + jssm.Gamma()], ids=["family", "model"]
)
def test_a_model_takes_one_family_however_the_sum_is_bracketed(other):
    counts = jssm.Level() + jssm.Poisson()
    for first, second in ((counts, other), (other, counts), (jssm.Poisson(), other)):
        with pytest.raises(jssm.InputError, match="one distribution of observations"):
            first + second


def test_indicators_replace_a_regressor_in_every_kind_of_sum():
    def models(regression):
        one = jssm.Level() + regression
        return regression, one, one + jssm.Poisson(), jssm.Multivariate(one, 2)

    before = models(jssm.Regression("price", "day", name="effects"))
    after = models(jssm.Regression("price", "mon", "tue", name="effects"))
    for model, expected in zip(before, after, strict=True):
        assert model.with_indicators({"day": ["mon", "tue"]}) == expected


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (LOCAL_LEVEL, True),
        (jssm.Level() + jssm.Noise(var=1), False),
        (jssm.Level() + jssm.Poisson(), False),
        (jssm.Multivariate(LOCAL_LEVEL, 2), True),
    ],
)
def test_noise_can_vanish_keeps_its_older_name(model, expected):
    assert model.noise_can_vanish == model.can_collapse == expected


def test_a_subclass_may_define_the_older_name():
    @dataclasses.dataclass(frozen=True)
    class Contrary(jssm.Level):
        @property
        def can_collapse(self):
            return not super().can_collapse

    class Never:
        can_collapse = False

    class Mixed(Never, jssm.Level):
        pass

    assert Contrary(var=1).noise_can_vanish
    assert not Contrary().noise_can_vanish
    assert not Contrary().scalable
    assert not Mixed().noise_can_vanish
