import jax
import numpy as np
import pytest

import jssm

LEVEL = jssm.Level() + jssm.Noise()
RNG = np.random.default_rng(0)
Y = 20 + RNG.normal(size=(6, 60)).cumsum(1) + 2 * RNG.normal(size=(6, 60))
# A sound start, then one that a failed fit left, two on a boundary, and two that are hopeless.
START = {
    "level.var": np.array([1, np.nan, 0, 5, 1e-200, np.inf]),
    "noise.var": np.array([4, np.nan, 5, 0, 1e200, 1]),
}


@pytest.mark.parametrize("method", ["mle", "em"])
def test_each_series_of_a_batch_reaches_the_maximum_of_a_cold_fit(method):
    cold, warm = jssm.fit(LEVEL, Y, method=method), jssm.fit(LEVEL, Y, method=method, start=START)
    assert warm.converged.all()
    np.testing.assert_allclose(warm.loglik, cold.loglik, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (jssm.ETS(), {"ets.alpha": 1.0}),
        (jssm.ARIMA((0, 1, 1)), {"arima.ma": [-1.0]}),
        (jssm.ARIMA((1, 1, 0)), {"arima.ar": [1.0]}),
        (jssm.Level() + jssm.Poisson(), {"level.var": np.nan}),
    ],
)
def test_other_edges_and_families(model, start):
    counts = np.round(Y)
    warm = jssm.fit(model, counts, start=start)
    assert warm.converged.all()
    np.testing.assert_allclose(warm.loglik, jssm.fit(model, counts).loglik, atol=1e-5)


def test_a_sound_start_is_searched_alone():
    cold = jssm.fit(LEVEL, Y)
    assert (jssm.fit(LEVEL, Y, start=cold.params).iterations < cold.iterations).all()
    rough = {"level.var": 0.001, "noise.var": 50.0}
    steps = jssm.fit(LEVEL, Y, method="em", start=rough, max_iterations=2)
    assert steps.trace[0, 0] == pytest.approx(LEVEL.loglik(rough, Y[0]))


@pytest.mark.parametrize("pooled", [True, "noise.var"])
def test_pools(pooled):
    cold = jssm.fit(LEVEL, Y, pooled=pooled)
    for value in (np.nan, 0.0):
        warm = jssm.fit(LEVEL, Y, pooled=pooled, start={"noise.var": value})
        assert warm.converged.all()
        np.testing.assert_allclose(warm.loglik.sum(), cold.loglik.sum(), atol=1e-5)


def test_a_pool_starts_from_the_series_that_have_a_start():
    start = {"level.var": [np.nan, 1, 3, 1, 3, 2], "noise.var": 7.0}
    first = jssm.fit(LEVEL, Y, pooled=True, start=start, max_iterations=1).params
    assert first["level.var"][0] / first["noise.var"][0] == pytest.approx(2 / 7)


def test_the_pure_estimators():
    cold = jssm.fit(LEVEL, Y).loglik
    warm = jax.vmap(lambda y, start: jssm.mle(LEVEL, y, start=start))(Y, START)
    assert warm.converged.all()
    np.testing.assert_allclose(warm.loglik, cold, atol=1e-5)
    found = jssm.em(LEVEL, Y[0], start={"level.var": np.nan})
    assert found.converged and found.loglik == pytest.approx(cold[0], abs=1e-5)


@pytest.mark.parametrize("argument", ["start", "fixed"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            {"noise.var": np.ones(5)},
            r"\['noise.var'\] has the shape \(5,\), but there are 6 series",
        ),
        (
            {"noise.var": np.ones((6, 1))},
            r"\['noise.var'\] has the shape \(6, 1\), but there are 6",
        ),
        ({"noise.var": -1}, r"\['noise.var'\] is a variance and cannot be negative"),
        ({"noise.var": [1, 1, -1, 1, 1, 1]}, r"\['noise.var'\] .* for series 2"),
        ({"nois.var": 1}, " does not suit the model.* Did you mean 'noise.var'"),
        ([1.0, 2.0], " must be a dict"),
    ],
)
def test_bad_values_are_refused_by_the_name_of_their_argument(argument, values, message):
    with pytest.raises((ValueError, TypeError), match=f"^{argument}{message}"):
        jssm.fit(LEVEL, Y, **{argument: values})
    with pytest.raises((ValueError, TypeError), match=f"^{argument}"):
        jssm.mle(LEVEL, Y[0], **{argument: values})
