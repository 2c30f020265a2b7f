"""The extended and unscented filters, against the Kalman filter, filterpy and a direct search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy import kalman
from scipy import optimize

import jssm
from tests.judge import assert_close

METHODS = ["extended", "unscented"]
RNG, FIRST = np.random.default_rng(0), jssm.Initial(mean=[1.2, 0], cov=np.diag([0.1, 0.2]))
Q, H = np.array([[0.002, 0.001], [0.001, 0.02]]), np.array([[0.05]])


def swing(x, gravity=9.8):
    return jnp.array([x[0] + 0.05 * x[1], x[1] - 0.05 * gravity * jnp.sin(x[0])])


def height(x):
    return jnp.sin(x[:1])


def pendulum(params):
    return jssm.NonlinearSystem(
        transition=lambda x: swing(x, params["gravity"]),
        observation=height,
        state_cov=Q,
        obs_cov=params["noise"] * jnp.eye(1),
        initial=FIRST,
    )


PENDULUM = pendulum({"gravity": 9.8, "noise": 0.05})


@pytest.fixture(scope="module")
def y():
    return np.array(jssm.simulate(jax.random.key(0), PENDULUM, 60).observations)


@pytest.mark.parametrize("method", METHODS)
def test_a_linear_system_gives_the_kalman_filter(method):
    T, Z, u = np.array([[0.9, 0.3], [0, 0.7]]), RNG.normal(size=(3, 2)), RNG.normal(size=(14, 2))
    noises = {"state_cov": np.diag([0.0, 1]), "obs_cov": np.eye(3) + 0.3, "initial": FIRST}

    def both(steps):
        functions = {"transition": lambda x, u: T @ x + u, "observation": lambda x, _: Z @ x}
        linear = jssm.System(transition=T, design=Z, state_intercept=u[:steps], **noises)
        return jssm.NonlinearSystem(**functions, inputs=u[:steps], **noises), linear

    (system, linear), y = both(12), RNG.normal(size=(12, 3))
    y[3], y[5, 1], y[-1] = np.nan, np.nan, np.nan
    for function in (jssm.loglik, jssm.filter, jssm.smooth):
        assert_close(function(system, y, method=method), function(linear, y))
    assert_close(jssm.smooth(system, y, method=method, iterations=2), jssm.smooth(linear, y))
    slopes = jax.grad(jssm.loglik)(system, y, method=method), jax.grad(jssm.loglik)(linear, y)
    assert_close(*(x.obs_cov for x in slopes))
    (system, linear), state = both(14), jssm.filter_init(system)
    for value in y:
        state = jssm.filter_step(system, state, value, method=method)
    for past in (y, state):
        assert_close(jssm.forecast(system, past, 2, method=method), jssm.forecast(linear, y, 2))
    assert_close(*(jssm.simulate(jax.random.key(1), x, 14) for x in (system, linear)))


def test_the_extended_filter_of_a_pendulum_equals_filterpys(y):
    peer, found, total = kalman.ExtendedKalmanFilter(2, 1), jssm.filter(PENDULUM, y), 0
    peer.x, peer.P, peer.Q, peer.R = np.array(FIRST.mean), np.array(FIRST.cov), Q, H
    for value, mean in zip(y, found.mean, strict=True):
        peer.update(value, lambda x: np.array([[np.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))
        assert_close(mean, peer.x)
        total += peer.log_likelihood
        slope = np.array([[1, 0.05], [-0.49 * np.cos(peer.x[0]), 1]])
        peer.x, peer.P = np.array(swing(peer.x)), slope @ peer.P @ slope.T + Q
    assert_close(found.loglik, total)


def test_the_unscented_filter_of_bearings_across_the_cut_equals_filterpys():
    T, noise = np.eye(4) + np.eye(4, k=2), np.diag([0.04, 1e-4])
    first = jssm.Initial(mean=[-20, 6, 0, -0.7], cov=np.diag([1, 1, 0.01, 0.01]))

    def sense(x):
        return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])

    def less(a, b):
        return jnp.array([a[0] - b[0], (a[1] - b[1] + np.pi) % (2 * np.pi) - np.pi])

    def average(points, weights):
        return points[0] + weights @ np.array([less(x, points[0]) for x in points])

    parts = {"state_cov": 1e-3 * np.eye(4), "obs_cov": noise, "initial": first, "residual": less}
    system = jssm.NonlinearSystem(transition=lambda x: T @ x, observation=sense, **parts)
    y = np.array(jssm.simulate(jax.random.key(0), system, 30).observations)
    assert np.ptp(y[:, 1]) > 6
    points = kalman.MerweScaledSigmaPoints(4, 1, 2, 1)
    options = {"z_mean_fn": average, "residual_z": lambda *x: np.array(less(*x))}
    peer = kalman.UnscentedKalmanFilter(
        4, 2, 1, lambda x: np.array(sense(x)), lambda x, _: T @ x, points, **options
    )
    peer.x, peer.P, peer.Q, peer.R = (
        np.array(first.mean),
        np.array(first.cov),
        parts["state_cov"],
        noise,
    )
    found, means, covs = jssm.filter(system, y, method="unscented"), [], []
    for value in y:
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # drawn again, with the state noise
        peer.update(value)
        means.append(peer.x), covs.append(peer.P)
        peer.predict()
    assert_close(found[:2], (np.array(means), np.array(covs)), 1e-7)
    smoothed = peer.rts_smoother(np.array(means), np.array(covs))[0]
    assert_close(jssm.smooth(system, y, method="unscented").mean, smoothed, 1e-7)


def test_the_iterated_smoother_reaches_the_most_likely_path(y):
    roots = [np.linalg.inv(np.linalg.cholesky(x)) for x in (FIRST.cov, Q, H)]

    def errors(path):
        path = path.reshape(-1, 2)
        parts = (
            path[:1] - FIRST.mean,
            path[1:] - jax.vmap(swing)(path[:-1]),
            y - jnp.sin(path[:, :1]),
        )
        return jnp.concatenate([(x @ root.T).ravel() for x, root in zip(parts, roots, strict=True)])

    once = jssm.smooth(PENDULUM, y).mean
    best = optimize.least_squares(
        jax.jit(errors), once.ravel(), jax.jit(jax.jacfwd(errors)), ftol=1e-14
    ).x
    assert_close(jssm.smooth(PENDULUM, y, iterations=30).mean.ravel(), best, 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_gradient_reaches_a_network(y, method):
    def loglik(weights):
        parts = {"observation": height, "state_cov": Q, "obs_cov": H, "initial": FIRST}
        system = jssm.NonlinearSystem(transition=lambda x: x + jnp.tanh(weights @ x), **parts)
        return jssm.loglik(system, y[:15], method=method)

    weights, step, value = (
        np.array([[0, 0.05], [-0.3, 0]]),
        1e-6 * RNG.normal(size=(2, 2)),
        jax.jit(loglik),
    )
    difference = (value(weights + step) - value(weights - step)) / 2
    assert_close((jax.grad(loglik)(weights) * step).sum(), difference, 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_is_fitted_and_a_lost_filter_has_a_status(y, method, tmp_path):
    params = {"gravity": jssm.Param(8.0, lower=0), "noise": jssm.Param(0.1, 0, 0.5)}
    model = jssm.Custom(pendulum, params, method=method)
    jssm.fit(model, [y[:50, 0], y[:33, 0], 1e3 + y[:50, 0]]).save(tmp_path / "fit")
    fit = jssm.load(tmp_path / "fit", model=model)
    assert fit.status.tolist() == ["converged", "converged", "diverged"]
    one = fit.select(0)
    system = pendulum(one.params)
    assert one.params["gravity"] == pytest.approx(9.8, abs=1.5)
    assert_close(one.loglik, model.loglik(one.params, y[:50]))
    assert max(map(abs, jax.grad(model.loglik)(one.params, y[:50]).values())) < 1e-2
    assert_close(one.states().mean, jssm.smooth(system, y[:50], method=method).mean)
    later, expected = one.update(y[50:, 0]), jssm.forecast(system, y, 5, method=method)
    assert_close(later.forecast(5).std ** 2, expected.cov[:, 0, 0])
    assert_close(sum(x.mean for x in one.components().values()), y[:50, 0])
    assert later.sample_paths(1, 500).mean() == pytest.approx(float(expected.mean[0, 0]), abs=0.06)


def test_mistakes_are_named():
    parts = {"observation": height, "state_cov": Q, "obs_cov": H}
    with pytest.raises(ValueError, match=r"transition must return the shape \(2,\)"):
        jssm.NonlinearSystem(transition=height, initial=FIRST, **parts)
    with pytest.raises(ValueError, match="to linearise about"):
        jssm.NonlinearSystem(transition=swing, initial=jssm.Initial(diffuse=True), **parts)
    with pytest.raises(ValueError, match="'extended', 'unscented'"):
        jssm.loglik(PENDULUM, [1.0], method="sqrt")


@pytest.mark.parametrize("method", METHODS)
def test_a_heading_that_is_wrapped_is_tracked_as_one_that_is_not(method):
    def wrap(angle):
        return (angle + np.pi) % (2 * np.pi) - np.pi

    def compass(limit, **more):
        return jssm.NonlinearSystem(
            transition=lambda x: jnp.array([limit(x[0] + x[1]), x[1]]),
            observation=lambda x: jnp.array([jnp.cos(x[0]), jnp.sin(x[0])]),
            state_cov=np.diag([1e-3, 1e-6]),
            obs_cov=0.04 * np.eye(2),
            initial=jssm.Initial(mean=[2.9, 0], cov=np.diag([0.01, 0.001])),
            **more,
        )

    def less(a, b):
        return (a - b).at[0].set(wrap(a[0] - b[0]))

    rng, heading = np.random.default_rng(0), np.pi + 0.2 * np.sin(np.arange(60) / 4 - 1.5)
    y = np.column_stack([np.cos(heading), np.sin(heading)]) + 0.2 * rng.normal(size=(60, 2))
    wrapped, free = (
        jssm.smooth(system, y, method=method, iterations=2)
        for system in (compass(wrap, state_residual=less), compass(jnp.positive))
    )
    assert np.ptp(wrapped.mean[:, 0]) > 6
    assert_close(wrap(wrapped.mean - free.mean), np.zeros((60, 2)), scale=1)
    assert_close(wrapped[1:], free[1:])
    with pytest.raises(ValueError, match=r"state_residual must return the shape \(2,\)"):
        compass(wrap, state_residual=lambda a, b: wrap(a[0] - b[0]))
