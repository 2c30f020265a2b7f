"""Components in continuous time, against dense Gaussian processes with their covariances."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jssm
from jssm import Level, Matern, Noise, Oscillator, Trend
from jssm.results.fit import record_of

RNG = np.random.default_rng(0)
TIMES = np.sort(np.r_[0, 0, 4, 4, 4 + 1e-9, RNG.uniform(0, 30, 24), 1e4])
Y = np.sin(TIMES / 2) + 0.3 * RNG.normal(size=len(TIMES))
Y[7] = np.nan
WANTED = np.array([-3, 0, 2.5, 4, 17.2, 31, 1e4 + 1])
NOISE = 0.1


def matern(nu):
    def covariance(s, t):
        x = np.maximum(np.sqrt(2 * nu) * np.abs(s - t) / 3, 1e-100)
        return 1.7 * 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)

    return Matern(nu, var=1.7, length=3), covariance


def oscillator(quality):
    def covariance(s, t):
        x, decay = 2 * np.pi / 9 * np.abs(s - t), 1 / (2 * quality)
        if decay == 1:
            return 1.7 * np.exp(-x) * (1 + x)
        root = np.sqrt(decay**2 - 1 + 0j)
        parts = [(1 + sign * decay / root) * np.exp((sign * root - decay) * x) for sign in (1, -1)]
        return 1.7 * sum(parts).real / 2

    return Oscillator(9, quality=quality, var=1.7), covariance


def damped_trend():
    """A random walk plus the integral of an Ornstein-Uhlenbeck slope, from before all times."""
    rate, steady = -np.log(0.8), 0.3 / (1 - 0.8**2)

    def covariance(s, t):
        s, t = s + 3, t + 3
        decays = np.exp(-rate * s) + np.exp(-rate * t) - np.exp(-rate * np.abs(s - t)) - 1
        return 0.2 * np.minimum(s, t) + steady * (2 * rate * np.minimum(s, t) + decays) / rate**2

    return Trend(0.2, 0.3, damping=0.8), covariance


def dense(covariance, times, y, wanted, has_level):
    """Return the log-likelihood, and the mean and the variance of the process at `wanted`."""
    times, y, flat = times[~np.isnan(y)], y[~np.isnan(y)], int(has_level)
    cov = covariance(times[:, None], times) + NOISE * np.eye(len(y))
    ones = np.ones((len(y), flat))
    bordered, values = (
        np.block([[cov, ones], [ones.T, np.zeros((flat, flat))]]),
        np.pad(y, (0, flat)),
    )
    squares = values @ np.linalg.solve(bordered, values)
    loglik = -(len(y) * np.log(2 * np.pi) + np.linalg.slogdet(bordered)[1] + squares) / 2
    cross = np.hstack([covariance(wanted[:, None], times), np.ones((len(wanted), flat))])
    weights = np.linalg.solve(bordered, cross.T).T
    return loglik, weights @ values, covariance(wanted, wanted) - (weights * cross).sum(1)


PROCESSES = [*map(matern, (0.5, 1.5, 2.5)), *map(oscillator, (6, 0.5, 0.1)), damped_trend()]


@pytest.mark.parametrize(
    ("process", "covariance"), PROCESSES, ids=lambda x: repr(x)[:50].split(" at")[0]
)
def test_likelihood_and_predictions_equal_a_dense_process(process, covariance):
    model = process + Noise(NOISE)
    loglik, mean, variance = dense(covariance, TIMES, Y, WANTED, process.has_level)
    fit = jssm.fit(model, Y, times=TIMES)
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    assert model.loglik({}, Y, times=TIMES) == pytest.approx(loglik, abs=1e-8)
    signal, new, ahead = (
        fit.interpolate(WANTED, noise=False),
        fit.interpolate(WANTED),
        fit.forecast(times=WANTED[-1:]),
    )
    assert_allclose([signal.mean, signal.std**2], [mean, variance], atol=1e-8)
    assert_allclose([new.mean, new.std**2], [mean, variance + NOISE], atol=1e-8)
    assert_allclose([ahead.mean, ahead.std], [new.mean[-1:], new.std[-1:]], atol=1e-8)


@pytest.mark.parametrize(
    ("process", "covariance"), [matern(2.5), oscillator(2)], ids=["matern", "oscillator"]
)
def test_even_steps_are_times_one_apart(process, covariance):
    steps = np.arange(len(Y), dtype=float)
    expected, *_ = dense(covariance, steps, Y, steps, has_level=True)
    assert (Level(0) + process + Noise(NOISE)).loglik({}, Y) == pytest.approx(expected)


def simulated(count, steps, noise):
    times = np.sort(RNG.uniform(0, steps, (count, steps)))
    draws = [
        np.linalg.cholesky(matern(1.5)[1](t[:, None], t) + 1e-12 * np.eye(steps)) for t in times
    ]
    y = (draws @ RNG.normal(size=(count, steps, 1)))[..., 0]
    return times, y + noise * RNG.normal(size=y.shape)


@pytest.mark.parametrize("backend", ["native", "scan"])
def test_a_search_without_q_ends_at_the_maximum_of_the_filter(backend):
    if backend == "native" and jssm.kalman.native.library.why_missing():
        pytest.skip("no native kernel")
    times, y = simulated(9, 80, 0.3)
    x, errors = 50 + RNG.normal(size=y.shape), RNG.uniform(0.5, 2, y.shape)
    y += 1e3 + 2 * x
    y[1, :5] = y[1, 40] = y[2, -9:] = np.nan
    model = Level(0) + Matern(1.5) + jssm.Regression("x") + Noise()
    with jssm.backend(backend):
        fit = jssm.fit(model, y, times=times, exog={"x": x}, relative_var=errors)
        errors_found = fit.std_errors["matern.length"]
    assert fit.converged.all() and record_of(fit).estimate.by_shortcut.all()

    def loglik(params, y, times, x, errors):
        return model.loglik(params, y, times=times, exog={"x": x}, relative_var=errors)

    params = {name: fit.params[name] for name in model.param_names}
    value, slopes = jax.vmap(jax.value_and_grad(loglik))(params, y, times, x, errors)
    assert_allclose(value, fit.loglik, atol=1e-8)
    assert all(np.abs(slopes[name] * params[name]).max() < 1e-3 for name in params)
    by_filter = jssm.fit(
        model, y[0], times=times[0], exog={"x": x[0]}, relative_var=errors[0], pooled=True
    )
    assert errors_found[0] == pytest.approx(by_filter.std_errors["matern.length"], rel=1e-3)


def test_data_without_noise_fall_back_to_the_filter_that_keeps_its_digits():
    times = np.sort(RNG.uniform(0, 10, 200))
    model = Matern(2.5)
    y = np.array(
        model.simulate(
            jax.random.key(0), {"matern.var": 1, "matern.length": 20}, 200, times=times
        ).observations[:, 0]
    )
    fit = jssm.fit(model, y, times=times)
    assert not record_of(fit).estimate.by_shortcut.any()
    assert fit.loglik >= model.loglik({"matern.var": 1, "matern.length": 20}, y, times=times)


def test_estimates_follow_the_units_of_time_and_of_the_data():
    (times,), (y,) = simulated(1, 100, 0.3)
    fit = jssm.fit(Matern(1.5) + Noise(), [y, 1e9 * y, y], times=[times, times, 1e6 + 1e-3 * times])
    assert_allclose(
        fit.params["matern.length"] / [1, 1, 1e-3], fit.params["matern.length"][0], 1e-4
    )
    assert_allclose(fit.params["matern.var"] / [1, 1e18, 1], fit.params["matern.var"][0], 1e-4)


def test_an_oscillator_finds_its_period():
    times = np.sort(RNG.uniform(0, 300, 300))
    truth = {
        "oscillator.period": 11.0,
        "oscillator.quality": 8.0,
        "oscillator.var": 1.0,
        "noise.var": 0.1,
    }
    model = Oscillator() + Noise()
    fit = jssm.fit(
        model,
        model.simulate(jax.random.key(0), truth, 300, times=times).observations[:, 0],
        times=times,
    )
    assert fit.converged
    assert all(abs(fit.params[name] - x) < 3 * fit.std_errors[name] for name, x in truth.items())


@pytest.mark.parametrize("process", [Matern(1.5), Oscillator()], ids=repr)
def test_a_long_pause_does_not_hide_the_short_scale(process):
    times, y = simulated(1, 120, 0.2)
    pauses = np.array([[100], [3e3], [1e7]]) * (times > 60)
    fit = jssm.fit(process + Noise(), y.repeat(3, 0), times=times + pauses)
    assert fit.converged.all() and np.ptp(fit.loglik) < 1e-3


def test_several_outputs_with_independent_noises_are_separate_processes():
    model, y = jssm.Multivariate(Matern(1.5, length=3) + Noise(), 2), np.column_stack([Y, Y[::-1]])
    params = {"matern.var": 1.7 * np.eye(2), "noise.var": NOISE * np.eye(2)}
    expected = sum(dense(matern(1.5)[1], TIMES, x, WANTED, False)[0] for x in y.T)
    assert model.loglik(params, y, times=TIMES) == pytest.approx(expected)


def sde(length, var):
    rate = 3**0.5 / length
    return jnp.array([[0, 1], [-(rate**2), -2 * rate]]), jnp.diag(jnp.array([0, 4 * rate**3 * var]))


@dataclasses.dataclass(frozen=True)
class OwnMatern(jssm.Component):
    length: float | None = None
    var: float | None = None
    name: str = "matern"
    states = 2
    diffuse_states = 0

    def constraints(self):
        return {"length": jssm.Param(2.0, lower=0), "var": jssm.Variance()}

    def in_continuous_time(self):
        return self

    def block(self, params, inputs):
        transition, state_cov = jssm.discretise(*sde(**params), inputs.gap)
        stationary = jssm.discretise(*sde(**params), np.inf).state_cov
        return jssm.Block(transition, [1, 0], state_cov, initial_cov=stationary)


def own_system(params, gap):
    equation = sde(params["matern.length"], params["matern.var"])
    transition, state_cov = jax.vmap(lambda dt: jssm.discretise(*equation, dt))(gap)
    return jssm.System(
        transition=transition,
        state_cov=state_cov,
        design=[[1, 0]],
        obs_cov=[[params["noise.var"]]],
        initial=jssm.Initial(cov=jssm.discretise(*equation, np.inf).state_cov),
    )


@pytest.mark.parametrize("kind", ["component", "custom"])
def test_a_model_of_ones_own_lives_in_continuous_time(kind):
    built_in = Matern(1.5) + Noise()
    params = dict.fromkeys(built_in.param_names, jssm.Param(1.0, lower=0))
    own = (
        OwnMatern() + Noise()
        if kind == "component"
        else jssm.Custom(own_system, params, continuous_time=True)
    )
    assert not own.traits.reads_history
    found, expected = (jssm.fit(model, Y[:-4], times=TIMES[:-4]) for model in (own, built_in))
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert own.loglik(expected.params, Y) == pytest.approx(built_in.loglik(expected.params, Y))
    found, expected = (
        x.update(Y[-4:-1], times=TIMES[-4:-1]).forecast(times=[31, 33]) for x in (found, expected)
    )
    assert_allclose(found.interval(), expected.interval(), atol=1e-3)


class StartsStationary(OwnMatern):
    def block(self, params, inputs):
        return super().block(params, inputs)._replace(initial_cov=None)


def test_a_component_of_ones_own_starts_stationary_after_a_tie():
    own, built_in = (
        jssm.fit(process + Noise(NOISE), Y, times=TIMES)
        for process in (StartsStationary(3, 1.7), matern(1.5)[0])
    )
    assert own.loglik == pytest.approx(built_in.loglik)
    assert_allclose(own.interpolate(WANTED[1:]).std, built_in.interpolate(WANTED[1:]).std)
    with pytest.raises(jssm.InputError, match="begins before the data"):
        own.interpolate(WANTED)


def test_dates_that_name_no_zone_are_in_that_of_the_fit():
    dates = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(TIMES[8:-1], unit="D")
    table = pd.DataFrame({"ds": dates.round("s"), "y": Y[8:-1]})
    fit, wanted = jssm.fit(matern(1.5)[0] + Noise(NOISE), table, freq="uneven"), dates[3:5]
    local, in_utc = wanted.tz_localize(None), wanted.tz_convert(None).to_numpy()
    for same in local, local.to_series(), in_utc:
        assert_allclose(fit.interpolate(same).mean, fit.interpolate(wanted).mean)


def test_interpolation_takes_dates_and_counts():
    dates = np.datetime64("2020-01-01") + (TIMES[5:-1] * 86400).astype("m8[s]")
    table = pd.DataFrame({"ds": dates, "y": RNG.poisson(20 * np.exp(np.sin(TIMES[5:-1] / 2)))})
    gap = table.assign(y=table["y"].where(table.index != 9))
    model = Level(0) + Matern(1.5, var=0.5, length=3) + jssm.Poisson()
    found = jssm.fit(model, table.drop(9), freq="uneven").interpolate(dates[9:10])
    expected = jssm.fit(model, gap, freq="uneven").impute()
    assert_allclose(
        [found.mean[0], found.quantile(0.9)[0]], [expected.mean[9], expected.quantile(0.9)[9]]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Matern(2), "nu must be 0.5, 1.5 or 2.5"),
        (lambda: Matern(1.5, length=0), "matern.length must be positive"),
        (lambda: Oscillator(quality=-1), "oscillator.quality must be positive"),
        (lambda: jssm.fit(Level(1), Y).interpolate([1.5]), "needs a fit with uneven times"),
        (lambda: jssm.fit(Level(1) + Noise(1), Y, times=TIMES).interpolate([2, 1]), "sorted"),
        (
            lambda: jssm.fit(Trend(1, 1, discretisation="scaled"), Y, times=TIMES).interpolate([2]),
            "needs discretisation='exact'",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(jssm.InputError, match=message):
        call()
