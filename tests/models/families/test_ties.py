"""Continuous families on values that tie."""

import jax
import numpy as np

import jssm
from jssm.models.families import ties
from tests.judge import assert_close

RNG = np.random.default_rng(0)
NOISE, STEPS = RNG.normal(size=80), np.arange(80.0)
ROUNDED = np.round(10 + 0.4 * NOISE)


def test_the_grid_is_found_in_values_and_in_their_changes():
    steps = [
        (ROUNDED, 1),
        (np.where(STEPS % 3 == 0, np.nan, 1000 + np.round(NOISE, 1)), 0.1),
        (np.round(10 * STEPS + NOISE), 1),
        (np.where(STEPS < 70, 0, 100 + STEPS), 174.5),
        (10 * STEPS + 0.1 * NOISE, 0),
        (NOISE + 1e12 * (STEPS == 7), 0),
        (ROUNDED + 1e12 * (STEPS == 7), 1),
        (0.1 * STEPS, 0),
        (0 * STEPS, 0),
    ]
    columns, expected = zip(*steps, strict=True)
    assert_close(jax.jit(ties.grid_step)(np.column_stack(columns)), np.array(expected))


def test_students_scale_stops_at_the_rounding():
    line, wide = np.round(STEPS + 0.4 * NOISE), np.round(10 + 2 * NOISE)
    y = np.stack([ROUNDED, 1000 + ROUNDED / 10, line, wide, 2 * STEPS, 5 + 0 * STEPS])
    fit = jssm.fit(jssm.Trend() + jssm.StudentT(), y)
    assert fit.status.tolist() == ["tied"] * 3 + ["converged"] + ["degenerate"] * 2
    assert_close(fit.params["student.var"][:3] * [12, 1200, 12], np.ones(3), 0.07)
    ahead = fit.forecast(1)
    lower, upper = ahead.interval(0.95)
    assert ((lower[0] <= ROUNDED) & (upper[0] >= ROUNDED)).mean() >= 0.95
    assert_close(ahead.median[4:, 0], np.array([160.0, 5.0]), 1e-6)


def test_an_exact_fit_is_degenerate_however_it_is_rounded():
    sizes = 1 + 0.37 * np.arange(12)[:, None]
    y = np.concatenate([sizes * (5 + 0 * STEPS), sizes * 2 * STEPS])
    assert set(jssm.fit(jssm.Trend() + jssm.StudentT(), y).status) == {"degenerate"}


def test_a_scale_that_shrinks_onto_near_ties_has_collapsed():
    x, off = np.random.default_rng(1).normal(size=80), 10.0 + (STEPS % 20 == 7)
    collapsed = [off + 1e-9 * NOISE, off + 1e-6 * NOISE, off + 2 * x, 10 + (STEPS == 7) + 2 * x]
    with_outliers = [NOISE + 1e3 * off, NOISE + 1e6 * (STEPS == 7)]
    y = np.stack([*collapsed, *with_outliers, 10 + 2 * x])
    fit = jssm.fit(jssm.Level() + jssm.Regression("x") + jssm.StudentT(), y, exog={"x": x})
    assert fit.status.tolist() == ["collapsed"] * 4 + ["converged"] * 2 + ["degenerate"]


def test_a_constant_is_degenerate_under_the_gamma():
    fit = jssm.fit(jssm.Level() + jssm.Gamma(), np.stack([ROUNDED, 5 + 0 * STEPS]))
    assert fit.status.tolist() == ["converged", "degenerate"]


def test_slight_student_noise_leaves_the_gaussian_model():
    x, latent = RNG.normal(size=80), jssm.Regression("x") + jssm.ARIMA((1, 0, 0), ar=[0.5], var=1)
    models = latent, latent + jssm.StudentT(df=4, var=1e-10)
    gaussian, student = (jssm.fit(model, 2 * x + NOISE / 2, exog={"x": x}) for model in models)
    assert_close(student.loglik, gaussian.loglik, 1e-6)
    assert_close(student.coefficients["x"].mean, gaussian.coefficients["x"].mean, 1e-6)
