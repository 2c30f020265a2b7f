"""Scans in lanes give each series its own results, as written for a CPU or an accelerator."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.kalman import loops
from jssm.kalman.lanes import mapping
from jssm.kalman.lanes.mapping import Target
from jssm.kalman.lanes.stages import at_once
from jssm.kalman.native import twin
from tests.judge import (
    Judge,
    assert_close,
    dense_smooth,
    derivative,
    dot,
    random_case,
    random_direction,
)
from tests.kalman.native.cases import stacked

ON_EITHER = pytest.mark.parametrize("is_accelerator", [False, True], ids=["cpu", "accelerator"])


@pytest.fixture
def on_device(monkeypatch, is_accelerator):
    """Write the scans as for that kind of device, though a CPU runs them."""
    target = Target(is_accelerator, is_sharded=False)
    monkeypatch.setattr(twin, "Target", lambda **_: target)
    with jssm.backend("scan"):
        yield


def recursion(first, rate, rows):
    """A scan with a stage, an inner loop, and carries and outputs of several types."""

    def step(carry, row):
        x, count, shared = carry
        total, is_up = at_once(((x * row).sum(), row[0] > 0))
        x = jnp.concatenate([x[1:], jnp.tanh(total)[None]]) * rate
        x = loops.repeat(2, lambda x: x[::-1] + x[jnp.argmax(x)] / 4, x)
        return (x, count + is_up, shared * 0.9), (is_up, jnp.outer(x, row).T, total, shared)

    return jax.tree.leaves(loops.scan(step, (first, 0, 1.0), rows, reverse=True))


@ON_EITHER
@pytest.mark.parametrize(
    ("vmaps", "shapes"),
    [
        ([(1, None, 0)], [(3, 35), (), (35, 18, 3)]),
        ([(None, 0, None), (0, None, 2)], [(9, 3), (2,), (18, 3, 9)]),
        ([(0, 0, None), (None, 1, 0)], [(9, 3), (9, 2), (2, 18, 3)]),
        ([(None, None, 1)], [(3,), (), (18, 2, 3)]),
    ],
    ids=["in groups", "lanes outside", "lanes inside", "few series"],
)
def test_any_nesting_of_vmaps_equals_jaxs_own(monkeypatch, is_accelerator, vmaps, shapes):
    monkeypatch.setattr(mapping, "_CACHED_NUMBERS", 1)
    arguments = [np.random.default_rng(0).normal(size=shape) for shape in shapes]
    target = Target(is_accelerator, is_sharded=False)
    found = jax.jit(functools.partial(mapping.mapped, recursion, vmaps, target))(*arguments)
    expected = jax.jit(functools.reduce(jax.vmap, vmaps, recursion))(*arguments)
    assert [x.dtype for x in found] == [x.dtype for x in expected]
    assert_close(*jax.tree.map(lambda x: 1.0 * x, (found, expected)), 1e-12)


@pytest.mark.parametrize("steps", [33, 37, 600], ids=["in parts", "prime", "parts of parts"])
def test_a_long_sum_takes_every_term_once(steps):
    def sums(x):
        return [x.sum(1), x.sum(), (x > 0).sum((0, 1))]

    x = np.random.default_rng(0).integers(-9, 9, size=(8, 2, steps, 3)).astype(float)
    found = jax.jit(functools.partial(mapping.mapped, sums, [(0,)], Target(False, False)))(x)
    for own, expected in zip(found, zip(*map(sums, x), strict=True), strict=True):
        np.testing.assert_array_equal(own, expected)


@ON_EITHER
@pytest.mark.usefixtures("on_device")
def test_several_outputs_equal_the_dense_calculation(is_accelerator):
    starts = ["known", "stationary", "diffuse", "mixed"] * 2
    systems, ys = stacked([random_case(i, start, steps=17) for i, start in enumerate(starts)])

    def results(system, y):
        return jax.grad(jssm.loglik)(system, y), tuple(jssm.smooth(system, y))

    found = jax.jit(jax.vmap(results))(systems, ys)
    for i, y in enumerate(ys):
        system, (gradient, smoothed) = jax.tree.map(lambda x, i=i: x[i], (systems, found))
        direction = random_direction(system, i)
        expected = derivative(lambda s, y=y: Judge(s, y).loglik(), system, direction)
        assert_close(dot(gradient, direction), expected)
        assert_close(smoothed, dense_smooth(system, y))


@ON_EITHER
@pytest.mark.usefixtures("on_device")
def test_a_sparse_model_equals_each_series_alone_and_a_bad_one_spoils_no_other(is_accelerator):
    model = jssm.Trend(damped=True) + jssm.Seasonal(4) + jssm.Noise()
    rng = np.random.default_rng(0)
    params = {name: rng.uniform(0.2, 0.9, 9) for name in model.param_names}
    params["noise.var"][0] = 0
    y = np.where(rng.random((9, 16)) < 0.1, np.nan, rng.normal(size=(9, 16)).cumsum(1))
    y[1, 3:], y[2], y[8, 5] = np.nan, np.nan, np.inf

    def results(params, y):
        system = model.system(params)
        score = jax.value_and_grad(model.loglik)(params, y)
        return score, jssm.filter(system, y).mean, jssm.forecast(system, y, 3)

    found = jax.jit(jax.vmap(results))(params, y)
    assert not np.isfinite(found[0][0][8])
    alone = jax.jit(results)
    with jssm.backend("scan" if jssm.kalman.native.library.why_missing() else "native"):
        for i in range(8):
            own, own_params = jax.tree.map(lambda x, i=i: x[i], (found, params))
            assert_close(own, alone(own_params, y[i]), scale=1)


def test_a_batch_is_exported_for_any_device_and_of_any_size():
    model = jssm.Level() + jssm.Noise()
    function = jax.jit(jax.vmap(lambda y: model.loglik({"level.var": 1, "noise.var": 2}, y)))
    y = np.random.default_rng(0).normal(size=(9, 16))
    for shape in (y.shape, jax.export.symbolic_shape("series, 16")):
        export = jax.export.export(function, platforms=["cpu", "cuda"])
        assert_close(export(jax.ShapeDtypeStruct(shape, y.dtype)).call(y), function(y))
