import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.kalman import engine, timeline
from tests.judge import Judge, assert_close, derivative, dot, random_case, random_direction
from tests.kalman.native.cases import needs_kernel, stacked

STEPS = 14


@pytest.mark.parametrize(
    ("backend", "way"),
    [pytest.param("native", "plain", marks=needs_kernel), ("scan", "spans"), ("scan", "shared")],
)
def test_the_sums_and_the_score_of_one_pass(backend, way, monkeypatch):
    if way == "spans":
        monkeypatch.setattr(timeline, "_HISTORY_LIMIT", 10)
    starts = "known", "diffuse", "mixed"
    cases = [random_case(i, start, steps=STEPS, varying=False) for i, start in enumerate(starts)]
    cases[1].y[-3:] = np.nan  # These steps have weights, and no values.
    weights = np.random.default_rng(0).normal(size=(STEPS, 2))

    def loglik(system, y):
        found = engine.likelihood(
            engine.Observed.of(system, y),
            weights=jnp.asarray(weights),
            observed=~jnp.isnan(y) if way == "shared" else None,
        )
        return found.value, found.sums

    with jssm.backend(backend):
        results = jax.jit(jax.vmap(jax.value_and_grad(loglik, has_aux=True)))(*stacked(cases))
    for i, (system, y) in enumerate(cases):
        (value, sums), gradient = timeline.index_tree(results, i)
        judge, direction = Judge(system, y), random_direction(system, 0)
        mean, cov = judge.each(judge.states[:-1])
        products = np.tensordot(weights.T, cov + mean[:, None] * mean[..., None], 1)
        assert_close((value, sums), (judge.loglik(), weights.T @ mean, products))
        slope = derivative(lambda x, y=y: Judge(x, y).loglik(), system, direction)
        assert_close(dot(gradient, direction), slope)
