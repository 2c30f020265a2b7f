"""Trends, cycles, regressions and continuous time, each against another construction."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import expm, solve_continuous_lyapunov

import jssm
from tests.judge import Judge, assert_close
from tests.series import seasonal_series

Y = seasonal_series(0, 40)
X = np.random.default_rng(1).normal(size=(40, 2))
TIMES = np.array([0, 1, 1, 4, 4.5, 1000])


def dense(model, y=Y, **inputs):
    return Judge(model.system(steps=len(y), **inputs), y).loglik()


def test_undamped_cycle_with_regressors_equals_statsmodels():
    model = jssm.Level(0.5) + jssm.Cycle(9.5, var=0.2) + jssm.Regression("a", "b") + jssm.Noise(2)
    peer = sm.tsa.UnobservedComponents(
        Y,
        "llevel",
        cycle=True,
        stochastic_cycle=True,
        exog=X,
        mle_regression=False,
        use_exact_diffuse=True,
    )
    assert_close(
        dense(model, exog={"b": X[:, 1], "a": X[:, 0]}),
        peer.loglike(np.array([2, 0.5, 0.2, 2 * np.pi / 9.5])),
    )


def test_arima_with_a_constant_and_moving_coefficients_equals_statsmodels():
    model = jssm.ARIMA((1, 0, 1), ar=0.6, ma=0.3, var=2, mean=0.4) + jssm.Regression(
        "a", "b", var=[0.1, 0.3]
    )
    peer = sm.tsa.SARIMAX(
        Y,
        X,
        (1, 0, 1),
        trend="c",
        time_varying_regression=True,
        mle_regression=False,
        use_exact_diffuse=True,
    )
    assert_close(
        dense(model, exog={"a": X[:, 0], "b": X[:, 1]}),
        peer.loglike(np.array([0.4 * (1 - 0.6), 0.6, 0.3, 0.1, 0.3, 2])),
    )


def test_arima_with_drift_equals_statsmodels():
    peer = sm.tsa.SARIMAX(Y, order=(1, 1, 1), trend="c", use_exact_diffuse=True)
    assert_close(
        dense(jssm.ARIMA((1, 1, 1), ar=0.6, ma=0.3, var=2, mean=0.4)),
        peer.loglike(np.array([0.4 * (1 - 0.6), 0.6, 0.3, 2])),
    )


@pytest.mark.parametrize("inputs", [{}, {"times": np.arange(40) ** 1.1}])
def test_chosen_harmonics_are_a_sum_of_cycles(inputs):
    cycles = jssm.Cycle(7.5, var=0.2) + jssm.Cycle(2.5, var=0.2, name="third")
    chosen = jssm.Seasonal(7.5, harmonics=[3, 1], var=0.2)
    assert_close(*(dense(model + jssm.Noise(1), **inputs) for model in (chosen, cycles)))


def test_damped_trend_is_an_integrated_autoregression_plus_a_walk():
    lags = np.abs(np.subtract.outer(np.arange(39), np.arange(39)))
    cov = 0.3 * 0.8**lags / (1 - 0.8**2) + 0.5 * np.eye(39)
    expected = (
        -(
            40 * np.log(2 * np.pi)
            + np.linalg.slogdet(cov)[1]
            + np.diff(Y) @ np.linalg.solve(cov, np.diff(Y))
        )
        / 2
    )
    assert_close(dense(jssm.Trend(0.5, 0.3, damping=0.8)), expected)


def test_a_fixed_polynomial_is_least_squares():
    model = jssm.Trend(0, 0, order=5, acceleration_var=0, higher_var=0) + jssm.Noise(1)
    judge, time = Judge(model.system(), Y), np.arange(40)
    assert_close(
        judge.each(judge.states[:-1])[0][:, 0], np.polynomial.Polynomial.fit(time, Y, 4)(time), 1e-6
    )


@pytest.mark.parametrize(
    ("kind", "column"),
    [("step", [0, 0, 1, 1, 1]), ("pulse", [0, 0, 1, 0, 0]), ("slope", [0, 0, 0, 1, 2])],
)
def test_interventions_count_steps_from_one(kind, column):
    assert jssm.Intervention(3, kind).system(steps=5).design.ravel().tolist() == column


def turning(period, rate=0.0):
    return rate * np.eye(2) + 2 * np.pi / period * np.array([[0, 1], [-1, 0]])


def intensity(damping):
    return -2 * np.log(damping) / (1 - damping**2)


@pytest.mark.parametrize(
    ("model", "drift", "noise"),
    [
        (jssm.Level(2), np.zeros((1, 1)), [2]),
        (jssm.Trend(2, 3, order=3, acceleration_var=0.5), np.eye(3, k=1), [2, 3, 0.5]),
        (jssm.Cycle(7, var=[1, 3], tied=False), turning(7), [1, 3]),
        (
            jssm.Cycle(7, var=[1, 3], tied=False, damping=0.9),
            turning(7, np.log(0.9)),
            intensity(0.9) * np.array([1, 3]),
        ),
        (jssm.Seasonal(1.5, harmonics=2, var=2), np.kron(np.diag([1, 2]), turning(1.5)), [2] * 4),
        (jssm.ARIMA((1, 0, 0), ar=0.7, var=2), np.log([[0.7]]), [2 * intensity(0.7)]),
    ],
    ids=["level", "trend", "cycle", "damped", "seasonal", "ar"],
)
def test_uneven_steps_are_the_exact_discretisation(model, drift, noise):
    system, size = model.system(times=TIMES), len(drift)
    for t, gap in enumerate(np.diff(TIMES)):
        # Van Loan's block exponential over a short step, which is then doubled ten times.
        block = expm(np.block([[-drift, np.diag(noise)], [0 * drift, drift.T]]) * gap / 1024)
        T = block[size:, size:].T
        Q = T @ block[:size, size:]
        for _ in range(10):
            T, Q = T @ T, T @ Q @ T.T + Q
        assert_close((system.transition[t], system.state_cov[t]), (T, Q), 1e-10)
    assert not system.state_cov[1].any()
    if not system.initial.diffuse.any():
        assert_close(system.initial.cov, solve_continuous_lyapunov(drift, -np.diag(noise)))


def test_the_scaled_rule_and_known_error_variances():
    model = jssm.Trend(2, 3, discretisation="scaled") + jssm.Noise(4)
    system = model.system(times=TIMES, relative_var=np.arange(6))
    assert_close(system.state_cov[:-1], np.diff(TIMES)[:, None, None] * np.diag([2, 3]))
    assert system.obs_cov.ravel().tolist() == [0, 4, 8, 12, 16, 20]


@pytest.mark.parametrize(
    ("model", "inputs", "message"),
    [
        (jssm.Regression("a"), {"exog": {"b": TIMES}}, r"lacks the regressors \['a'\]"),
        (
            jssm.Regression("a"),
            {"exog": {"a": TIMES[:3]}},
            r"exog\['a'\] must have one value for each of 6",
        ),
        (jssm.Regression("a"), {"exog": {"a": TIMES + np.nan}}, r"exog\['a'\] must be finite"),
        (jssm.Level(1), {"exog": {"a": TIMES}}, "uses no regressor"),
        (jssm.Level(1), {"times": TIMES[::-1]}, "times must be sorted.*position 1"),
        (jssm.Level(1), {"relative_var": TIMES}, r"add Noise\(\)"),
        (jssm.Seasonal(4, var=1), {"times": TIMES}, r"Seasonal\(4, var=1.0\) cannot take uneven"),
        (jssm.ARIMA((0, 1, 0), var=1), {"times": TIMES}, "cannot take uneven"),
    ],
)
def test_bad_inputs_are_named(model, inputs, message):
    with pytest.raises(ValueError, match=message):
        model.loglik({}, Y[:6], **inputs)
