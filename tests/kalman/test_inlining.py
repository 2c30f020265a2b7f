"""An inlined trace has no jit of jax.numpy, and yet keeps its loops and the user's own jits."""

import jax
import jax.numpy as jnp
import numpy as np

import jssm
from jssm.kalman import inlining, loops, users_code


def inlined_jaxpr(function, *arguments):
    with inlining.inlined():
        return jax.make_jaxpr(function)(*arguments)


def names(jaxpr):
    return [equation.primitive.name for equation in jaxpr.eqns]


def test_loops_stay_loops_and_their_bodies_are_inlined():
    def function(x):
        clipped = loops.each(lambda value: jnp.where(value > 0, value, 0), x)
        doubled = loops.repeat(3, lambda total: 2 * total, clipped.sum())
        return loops.while_loop(lambda total: total < 100, lambda total: 3 * total, doubled)

    x = np.array([1.0, -5.0, 2.0])
    traced = inlined_jaxpr(function, x)
    assert [name for name in names(traced) if name in ("scan", "while")] == ["scan"] * 2 + ["while"]
    assert " jit[" in str(jax.make_jaxpr(lambda x: function(x))(x))
    assert " jit[" not in str(traced)
    assert jax.core.eval_jaxpr(traced.jaxpr, traced.consts, x) == [216]


def test_a_users_function_is_traced_as_written():
    def function(x):
        with users_code.marked():
            return jax.jit(lambda x: x + 1)(jax.lax.map(jnp.sin, x))

    assert names(inlined_jaxpr(function, np.ones(3))) == ["scan", "jit"]


def test_the_loop_of_a_penalty_is_not_unrolled():
    steps_traced = []

    def penalty(weights, params):
        def term(weight):
            steps_traced.append(weight)
            return weight * params["level.var"]

        return jax.lax.map(term, weights).sum()

    looped = jax.tree_util.Partial(penalty, np.full(200, 0.005))
    model, y = jssm.Level() + jssm.Noise(), [1.0, 3.0, 2.0, 5.0, 6.0, 9.0]
    found = jssm.fit(model, y, penalty=looped)
    assert len(steps_traced) < 200
    expected = jssm.fit(model, y, penalty=lambda params: params["level.var"])
    np.testing.assert_allclose(found.loglik, expected.loglik, rtol=1e-6)


def test_a_users_own_disable_jit_still_unrolls_loops():
    seen = []
    with jax.disable_jit():
        loops.each(lambda value: seen.append(float(value)), np.arange(3.0))
    assert seen == [0, 1, 2]


def test_a_shared_function_is_traced_once_for_each_shape_and_setting():
    traces = []

    def scaled(factor, x):
        traces.append((factor, x.shape))
        return factor * x

    for factor, size in [(2, 3), (2, 3), (5, 3), (2, 4), (2, 3)]:
        x = np.ones(size)
        traced = inlined_jaxpr(inlining.shared(scaled, factor), x)
        assert jax.core.eval_jaxpr(traced.jaxpr, traced.consts, x)[0].sum() == factor * size
    assert traces == [(2, (3,)), (5, (3,)), (2, (4,))]
