"""The filters and the smoother at given parameters, against every path of the regimes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jssm
from jssm import ARIMA, Level, Noise, Regression, Seasonal, Switching, Trend
from tests.judge import assert_close
from tests.models.switching.enumeration import Enumeration, of_arma, of_systems

RNG = np.random.default_rng(0)
STEPS = 7
CHAIN = np.array([[0.8, 0.2], [0.35, 0.65]])
Y, X = 1 + 1.5 * RNG.normal(size=STEPS), 2 + RNG.normal(size=STEPS)
MEANS, VARS, EFFECTS = [-0.5, 2.0], [0.6, 1.7], [0.7, -0.4]
AR, MA = [[0.5, -0.3], [-0.2, 0.4]], [[0.4], [-0.6]]


def named(**values):
    params = {name.replace("_", ".", 1): np.array(x) for name, x in values.items()}
    return params | {"switching.transition": CHAIN}


def with_gaps(*steps):
    return np.where(np.isin(np.arange(STEPS), steps), np.nan, Y)


def held(model, params, y, **inputs):
    return jssm.fit(model, y, fixed=params, **inputs)


def arima(p, d=0, q=0):
    return ARIMA((p, d, q), constant=True)


def mean(regime, _):
    return MEANS[regime]


def with_effect(regime, t):
    return MEANS[regime] + EFFECTS[regime] * X[t]


# The model, its parameters, the same as the judge takes it, the data, and the steps taken as given.
EXACT = {
    "mean and variance, with gaps": (
        Switching(arima(0), 2, "arima"),
        named(arima_mean=MEANS, arima_var=VARS),
        of_arma(mean, VARS),
        with_gaps(0, 3, 6),
        0,
    ),
    "regression": (
        Switching(arima(0) + Regression("x"), 2, ["arima.mean", "x"]),
        named(arima_mean=MEANS, arima_var=1.0, regression_x=EFFECTS),
        of_arma(with_effect, [1, 1]),
        with_gaps(2),
        0,
    ),
    "all of an autoregression": (
        Switching(arima(2) + Regression("x"), 2, ["arima", "regression"]),
        named(arima_mean=MEANS, arima_var=VARS, arima_ar=AR, regression_x=EFFECTS),
        of_arma(with_effect, VARS, AR),
        Y,
        2,
    ),
    "only its coefficients": (
        Switching(arima(2), 2, ["arima.ar", "arima.var"]),
        named(arima_mean=1.0, arima_var=VARS, arima_ar=AR),
        of_arma(lambda *_: 1.0, VARS, AR),
        Y,
        2,
    ),
    "a stationary start": (
        Switching(arima(2), 2, "arima", conditional=False),
        named(arima_mean=MEANS, arima_var=VARS, arima_ar=AR),
        of_arma(mean, VARS, AR),
        Y,
        0,
    ),
    "a drift": (
        Switching(arima(2, 1), 2, "arima"),
        named(arima_mean=MEANS, arima_var=VARS, arima_ar=AR),
        of_arma(mean, VARS, AR, differences=1),
        Y.cumsum(),
        3,
    ),
    "a gap that the memory covers": (
        Switching(arima(2), 2, "arima", memory=6),
        named(arima_mean=MEANS, arima_var=VARS, arima_ar=AR),
        of_arma(mean, VARS, AR),
        with_gaps(3),
        2,
    ),
    "a moving average, with a memory of every step": (
        Switching(arima(2, 0, 1), 2, "arima", memory=6),
        named(arima_mean=MEANS, arima_var=VARS, arima_ar=AR, arima_ma=MA),
        of_arma(mean, VARS, AR, MA),
        Y,
        0,
    ),
}


@pytest.mark.parametrize("case", EXACT)
def test_an_exact_filter_equals_the_enumeration(case):
    model, params, system_of, y, presample = EXACT[case]
    exog = {"x": X} if model.traits.regressors else None
    judge = Enumeration(system_of, CHAIN, y, presample)
    found = model.smooth(params, y, exog=exog)
    assert found.loglik == pytest.approx(judge.loglik, abs=1e-9)
    assert model.loglik(params, y, exog=exog) == pytest.approx(judge.loglik, abs=1e-9)
    assert_allclose(found.regimes, judge.probabilities(), atol=1e-9)
    assert_allclose(found.filtered_regimes[4], judge.probabilities(5)[4], atol=1e-9)


def test_three_regimes_of_which_one_cannot_be_reached_from_another():
    chain = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.25, 0.25, 0.5]])
    means, model = [-1.0, 0.5, 3.0], Switching(arima(1), 3, "arima.mean")
    params = named(arima_mean=means, arima_var=0.8, arima_ar=[0.5]) | {
        "switching.transition": chain
    }
    system_of = of_arma(lambda regime, _: means[regime], [0.8] * 3, [[0.5]] * 3, [()] * 3)
    judge = Enumeration(system_of, chain, Y[:5], presample=1)
    value, gradient = jax.value_and_grad(model.loglik)(params, Y[:5])
    assert value == pytest.approx(judge.loglik)
    assert all(np.isfinite(x).all() for x in gradient.values())
    assert_allclose(model.smooth(params, Y[:5]).regimes, judge.probabilities(), atol=1e-9)


def test_a_vector_autoregression_with_a_missing_first_step():
    inner, y = jssm.VAR(2), np.column_stack([Y, X])[:6]
    ar = [[[[0.5, 0.2], [-0.1, 0.3]]], [[[0.1, 0.0], [0.4, -0.5]]]]
    own = {"var.ar": ar, "var.mean": [[0, 1], [2, 2]], "var.cov": [np.eye(2), [[2, 1], [1, 1]]]}
    systems = [inner.system({name: x[k] for name, x in own.items()}) for k in range(2)]
    judge = Enumeration(of_systems(systems), CHAIN, y, presample=1)
    later = np.vstack([np.full(2, np.nan), y])
    found = Switching(inner, 2, "var").smooth(own | named(), later)
    assert found.loglik == pytest.approx(judge.loglik)
    assert_allclose(found.regimes[1:], judge.probabilities(), atol=1e-9)


def test_forecasts_and_imputed_values_are_the_mixtures_of_the_enumeration():
    model, params, system_of, _, _ = EXACT["mean and variance, with gaps"]
    y = with_gaps(2, 5, 6)
    judge, fit = Enumeration(system_of, CHAIN, y), held(model, params, y[:5])
    for found, at, step in (fit.forecast(2), 0, 5), (fit.forecast(2), 1, 6), (fit.impute(), 2, 2):
        means, variances = judge.members(lambda one, step=step: one.outputs[step])
        expected = judge.moments(lambda one, step=step: one.outputs[step])
        assert_allclose([found.mean[at], found.std[at]], np.ravel(expected))
        below = stats.norm.cdf(found.quantile(0.2)[at], means[:, 0], np.sqrt(variances[:, 0]))
        assert judge.weights @ below == pytest.approx(0.2, abs=1e-6)
    assert_allclose(fit.forecast_regimes(2), judge.probabilities()[5:])


def test_the_moments_of_an_autoregression_are_exact_far_ahead():
    model, params, system_of, _, _ = EXACT["a drift"]
    y = np.r_[Y.cumsum()[:4], [np.nan] * 4]
    judge, found = Enumeration(system_of, CHAIN, y, 3), model.forecast(params, y[:4], 4)
    assert_allclose([found.mean[-1], found.std[-1]], judge.moments(lambda one: one.outputs[7]))
    paths = held(model, params, y[:4]).sample_paths(4, 20_000)
    assert_allclose(paths.mean(0), found.mean[:, 0], atol=0.12)
    assert_allclose(paths.std(0), found.std[:, 0], rtol=0.03)


def local_level(memory, seed):
    """Return the errors of Kim's filter and smoother, on a level whose two variances switch."""
    inner = Level() + Noise()
    params = named(level_var=[0.1, 2.0], noise_var=[0.3, 3.0])
    model = Switching(inner, 2, ["level.var", "noise.var"], memory=memory)
    y = np.array(model.simulate(jax.random.key(seed), params, 8).observations[:, 0])
    systems = [inner.system({x: params[x][k] for x in inner.param_names}) for k in range(2)]
    judge, found = Enumeration(of_systems(systems), CHAIN, y), model.smooth(params, y)
    mean, std = judge.moments(lambda one: np.vstack(one.states[:-1]))
    return (
        abs(found.loglik - judge.loglik),
        np.abs(found.regimes - judge.probabilities()).max(),
        np.abs((found.mean[:, 0] - mean) / std).max(),
    )


def test_kims_approximation_is_close_and_ends_with_a_longer_memory():
    usual, longer, whole = (
        np.max([local_level(memory, seed) for seed in range(3)], axis=0) for memory in (1, 3, 8)
    )
    assert (usual < [0.02, 0.15, 0.2]).all() and (longer < usual / 2).all() and (whole < 1e-9).all()


@pytest.mark.parametrize(
    "inner",
    [
        Trend() + Seasonal(4) + Regression("x", varying=True) + Noise(),
        ARIMA((1, 1, 1), (1, 0, 1, 3), constant=True),
        jssm.ETS(trend="damped"),
        jssm.Multivariate(Level() + Noise(), 2),
        jssm.DynamicFactor(4),
    ],
    ids=repr,
)
def test_equal_regimes_give_the_model_without_regimes(inner):
    rng, outputs = np.random.default_rng(1), inner.traits.outputs
    y = 30 + rng.normal(size=(20, outputs)).cumsum(0) + rng.normal(size=(20, outputs))
    y[1] = y[9, 0] = np.nan
    y, x = y.squeeze(), np.where(np.arange(20) > 10, rng.normal(size=20), 0)
    exog = {"exog": {"x": x}} if inner.traits.regressors else {}
    plain = jssm.fit(inner, y, max_iterations=2, **exog)
    name = inner.param_names[-1]
    params = {x: plain.params[x] for x in inner.param_names}
    params |= named() | {name: np.stack([params[name]] * 2)}
    fit = held(Switching(inner, 2, name), params, y, **exog)
    assert fit.loglik == pytest.approx(plain.loglik)
    future = {"exog": {"x": [1, 2]}} if exog else {}
    pairs = [(fit.forecast(2, **future), plain.forecast(2, **future))]
    pairs += [(fit.fitted(), plain.fitted()), (fit.impute(), plain.impute())]
    pairs += [(x, plain.components()[key]) for key, x in fit.components().items()]
    pairs += [(x, plain.coefficients[key]) for key, x in fit.coefficients.items()]
    for found, expected in pairs:
        assert_close([found.mean, found.std], [expected.mean, expected.std], 1e-6, scale=1)


@pytest.mark.parametrize("case", ["all of an autoregression", "a drift"])
def test_derivatives_equal_finite_differences(case):
    model, params, _, y, _ = EXACT[case]
    point = params, y, X
    direction = jax.tree.map(lambda x: RNG.normal(size=np.shape(x)), point)

    @jax.jit
    def along(step):
        params, y, x = jax.tree.map(lambda a, b: a + step * b, point, direction)
        return model.loglik(params, y, exog={"x": x} if model.traits.regressors else None)

    slope, h = jax.jit(jax.grad(along)), 1e-6
    assert_allclose(slope(0.0), (along(h) - along(-h)) / (2 * h), rtol=1e-6)
    assert_allclose(jax.grad(slope)(0.0), (slope(h) - slope(-h)) / (2 * h), rtol=1e-6)


def test_a_value_far_out_in_every_regime_keeps_a_finite_likelihood():
    model, params, *_ = EXACT["mean and variance, with gaps"]
    expected = np.log(0.2 / 0.55) + stats.norm.logpdf(1e4, MEANS[1], VARS[1] ** 0.5)
    assert model.loglik(params, [1e4]) == pytest.approx(expected)
    assert model.smooth(params, [1e4]).loglik == pytest.approx(expected)


def test_a_simulation_follows_the_chain_and_each_regime():
    model, params, *_ = EXACT["mean and variance, with gaps"]
    path = model.simulate(jax.random.key(0), params, 20_000)
    regimes, y = np.array(path.regimes), np.array(path.observations[:, 0])
    for regime in range(2):
        assert regimes[1:][regimes[:-1] == regime].mean() == pytest.approx(
            CHAIN[regime, 1], abs=0.02
        )
        own = y[regimes == regime]
        assert_allclose([own.mean(), own.var()], [MEANS[regime], VARS[regime]], atol=0.08)
