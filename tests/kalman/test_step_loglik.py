import copy
import functools
import pickle

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jssm
from tests.judge import Judge, assert_close, derivative, dot, random_case, random_direction
from tests.series import local_level

WEIGHTS = np.random.default_rng(0).normal(size=9)


def dense_terms(system, y):
    """Return the changes in the likelihood from step to step, once the start is fixed."""
    later = np.arange(len(y))[:, None]
    totals = [Judge(system, np.where(later < n, y, np.nan)).loglik() for n in range(3, len(y) + 1)]
    return np.append(totals[0], np.diff(totals))


def changes_in_loglik(system, y):
    steps = np.arange(len(y)).reshape(-1, *[1] * (y.ndim - 1))
    totals = [jssm.loglik(system, np.where(steps < n, y, np.nan)) for n in range(len(y) + 1)]
    return np.diff(totals)


@given(st.integers(0, 10_000), st.sampled_from(["known", "diffuse", "mixed"]), st.booleans())
def test_each_term_is_what_its_step_adds_to_the_likelihood(seed, start, singular):
    system, y = random_case(seed, start, singular)
    found = np.asarray(jssm.filter(system, y).step_loglik)
    assert_close(np.append(found[:3].sum(), found[3:]), dense_terms(system, y))
    assert_close(found, changes_in_loglik(system, y))


def test_the_gradient_of_weighted_terms_equals_the_dense_derivative():
    system, y = random_case(3, "diffuse")
    weights = np.append([WEIGHTS[2]] * 2, WEIGHTS[2:])
    direction = random_direction(system, 0)

    def weighted(system):
        return jssm.filter(system, y).step_loglik @ weights

    value, gradient = jax.jit(jax.value_and_grad(weighted))(system)
    assert_close(value, dense_terms(system, y) @ WEIGHTS[2:])
    expected = derivative(lambda s: dense_terms(s, y) @ WEIGHTS[2:], system, direction)
    assert_close(dot(gradient, direction), expected)


def test_the_parallel_method_gives_the_same_terms_and_tangents():
    system, y = random_case(3, "diffuse")
    direction = jax.tree.map(lambda dx, x: dx.astype(x.dtype), random_direction(system, 0), system)

    @functools.partial(jax.jit, static_argnums=1)
    def with_tangent(system, method):
        def terms(system):
            return jssm.filter(system, y, method=method).step_loglik

        return jax.jvp(terms, (system,), (direction,))

    assert_close(with_tangent(system, "parallel"), with_tangent(system, "standard"))


def test_the_terms_add_up_after_values_that_barely_saw_the_start():
    model = jssm.Level(0.1) + jssm.Seasonal(365, harmonics=3, var=0.01) + jssm.Noise(1)
    y = np.random.default_rng(0).normal(size=400)
    found = jssm.filter(model.system(), y)
    assert found.diffuse[7:].any()  # Some of the first seven values were passed over.
    assert_close(found.step_loglik.sum(), found.loglik)
    with jssm.backend("scan"):
        assert_close(found.step_loglik, jssm.filter(model.system(), y).step_loglik, 1e-6)


def test_a_value_that_is_fixed_exactly_adds_nothing_or_is_impossible():
    twice = jssm.System(
        transition=[[1]], design=[[0.3], [0.7]], state_cov=[[2]], obs_cov=np.zeros((2, 2))
    )
    y = np.outer([1.0, 2.0, 4.0], [0.3, 0.7])
    y[2, 1] += 1
    expected = [norm.logpdf(0, scale=0.3), norm.logpdf(0.3, scale=0.3 * 2**0.5), -np.inf]
    np.testing.assert_allclose(jssm.filter(twice, y).step_loglik, expected)


def test_the_result_still_unpacks_to_nine_arrays_and_keeps_its_terms():
    found = jssm.filter(local_level(), np.array([1.0, np.nan, 4.0]))
    *arrays, loglik = found
    assert len(arrays) == 8 and loglik == found.loglik and found.step_loglik[1] == 0
    others = pickle.loads(pickle.dumps(found)), copy.copy(found), jax.device_get(found)
    for other in (*others, found._replace(loglik=0.0)):
        assert type(other) is type(found)
        assert_close(other.step_loglik, found.step_loglik)
    older = type(found).__new__(type(found), *found)  # as an older pickle opens
    assert older.loglik == loglik and older.step_loglik is None
