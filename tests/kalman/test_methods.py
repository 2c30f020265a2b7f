"""The square-root and parallel forms."""

import jax
import numpy as np
import pytest

import jssm
from tests.judge import (
    Judge,
    assert_close,
    dense_smooth,
    derivative,
    dot,
    hold_to_the_judge,
    random_direction,
)
from tests.series import local_level, seasonal_series

METHODS = ["sqrt", "parallel"]


@pytest.mark.parametrize("method", METHODS)
def test_filter_and_smoother_equal_the_dense_calculation(method):
    def both(system, y):
        filtered = jssm.filter(system, y, method=method)
        return jssm.smooth(system, y, method=method), filtered.mean[3:], filtered.cov[3:]

    def dense(system, y):
        judge = Judge(system, y)
        return dense_smooth(system, y), *judge.each(judge.states[:-1], lambda t: t + 1, first=3)

    hold_to_the_judge(both, dense)


def singular_system(transition, state_cov, obs_var, diffuse):
    initial = jssm.Initial(diffuse=np.full(2, diffuse), stationary=np.full(2, not diffuse))
    return jssm.System(
        transition=np.array(transition, float),
        design=np.eye(1, 2),
        state_cov=np.diag(state_cov),
        obs_cov=np.full((1, 1), obs_var),
        initial=initial,
    )


SINGULAR = [
    singular_system([[0.5, 1], [0, 0]], [1.0, 0], 1.0, False),
    singular_system([[0.5, 0.3], [1, 0]], [1.0, 0], 0.0, False),
    singular_system([[1, 1], [0, 1]], [0, 1.0], 0.0, True),
]
Y = np.array([1, -0.5, 2, np.nan, 0.3])


@pytest.mark.parametrize("method", ["standard", "rts", *METHODS])
def test_singular_systems_need_no_jitter(method):
    frozen = singular_system([[1, 1], [0, 1]], [0, 0.0], 0.0, True)
    systems = jax.tree.map(lambda *x: np.stack(x), *SINGULAR, frozen, frozen)
    y = np.stack([Y] * 4 + [0.1 * np.arange(5)])
    found = jax.vmap(lambda s, y: jssm.smooth(s, y, method=method))(systems, y)
    for i, system in enumerate(SINGULAR):
        assert_close([x[i] for x in found], dense_smooth(system, Y))
    assert found.loglik[3] == -np.inf
    assert_close((found.mean[4, :, 0], found.cov[4]), (y[4], np.zeros((5, 2, 2))))


def test_square_root_gradient_at_deficient_rank():
    gradient = jax.jit(jax.grad(lambda s: jssm.loglik(s, Y, method="sqrt")))
    for system in SINGULAR:
        direction = random_direction(system, 0)
        assert_close(
            dot(gradient(system), direction),
            derivative(lambda s: Judge(s, Y).loglik(), system, direction),
        )


def test_square_root_form_survives_float32():
    system = jssm.System(
        transition=[[1, 1], [0, 1]],
        design=[[1, 0]],
        state_cov=1e-8 * np.eye(2),
        obs_cov=[[1e-6]],
        initial=jssm.Initial(cov=1e4 * np.eye(2)),
    )
    y = np.asarray(jssm.simulate(jax.random.key(0), system, 5000).observations)[:, 0]
    y = (y - y[0] - np.arange(5000) * (y[-1] - y[0]) / 4999).astype(np.float32)
    for function in (jssm.filter, jssm.smooth):
        wide = jax.tree.map(np.asarray, function(system, y, method="sqrt"))
        with jax.enable_x64(False):
            narrow = jax.tree.map(np.asarray, function(system, y, method="sqrt"))
        assert narrow.cov.dtype == np.float32 and (np.linalg.eigvalsh(narrow.cov) > 0).all()
        variance = np.einsum("tii->ti", wide.cov)
        np.testing.assert_allclose(np.einsum("tii->ti", narrow.cov), variance, rtol=0.01)
        assert (np.abs(narrow.mean - wide.mean) < 0.01 * np.sqrt(variance)).all()
        assert narrow.loglik == pytest.approx(wide.loglik, abs=0.1)


@pytest.mark.parametrize("method", ["standard", *METHODS])
def test_float32_diffuse_walk_seen_once(method, x64_off):
    y = np.where(np.arange(7) == 3, 2, np.nan)
    found = jssm.smooth(local_level(0.5, 0.25), y, method=method)
    assert found.cov.dtype == np.float32
    assert_close(found.cov[:, 0, 0], 0.25 + 0.5 * np.abs(np.arange(7) - 3), 1e-6)


def test_parallel_form_on_a_longer_series_without_its_fallback(monkeypatch):
    monkeypatch.setattr(
        "jssm.kalman.loops.if_needed",
        lambda needed, _, covs: covs + jax.numpy.where(needed, np.nan, 0),
    )
    system, y = (jssm.Trend(0, 0.1) + jssm.Seasonal(4, var=0)).system(), seasonal_series(0, 31)
    assert_close(jssm.loglik(system, y, method="parallel"), Judge(system, y).loglik())
