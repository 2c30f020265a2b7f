import jax
import jax.numpy as jnp
import numpy as np

import jssm
from jssm.kalman.constants import constants_of
from jssm.kalman.sparsity import Pattern, Sparse
from tests.judge import Judge, assert_close, derivative, dot, random_direction

MODEL = jssm.Trend(damped=True) + jssm.Seasonal(5) + jssm.ARIMA((2, 0, 1)) + jssm.Noise()
PARAMS = {name: np.full(p.constraint.shape, 0.3) for name, p in MODEL.parameters().items()}
Y = np.random.default_rng(0).normal(size=14)


def random_matrix(rng):
    """Return a matrix with diagonals, full columns and rows, scattered entries, and empty rows."""
    shape = rng.integers(1, 9, 2)
    values = np.where(rng.random(shape) < 0.7, 1.0, rng.normal(size=shape))
    is_set = np.eye(*shape, k=rng.integers(-2, 3), dtype=bool) | (rng.random(shape) < 0.1)
    is_set |= (rng.random(shape[1]) < 0.2) | (rng.random((shape[0], 1)) < 0.15)
    return values * is_set * (rng.random((shape[0], 1)) < 0.9)


def test_products_on_either_side_equal_the_dense_ones():
    rng = np.random.default_rng(0)
    matrices = [random_matrix(rng) for _ in range(40)]
    others = [rng.normal(size=(x.shape[1], 3)) for x in matrices]

    @jax.jit
    def products(traced, others):
        sparse = [Sparse(x, Pattern.of(known)) for x, known in zip(traced, matrices, strict=True)]
        return [(a @ b, b.T @ a.T) for a, b in zip(sparse, others, strict=True)]

    expected = [(a @ b, b.T @ a.T) for a, b in zip(matrices, others, strict=True)]
    assert_close(products(matrices, others), expected, 1e-14)


def test_an_entry_is_constant_only_if_it_is_so_at_every_step():
    steps = np.array([[[0, 1, 2]], [[0, 1, 0]]], float)
    np.testing.assert_array_equal(constants_of(steps), [[0, 1, np.nan]])
    assert np.isnan(constants_of(jnp.asarray(steps))).all()


def test_a_system_from_a_model_has_derivatives_in_its_zeros_too():
    system = MODEL.system(PARAMS)
    assert (constants_of(system.transition) == 0).any()
    direction = jax.tree.map(lambda x: 0.1 * x, random_direction(jax.device_get(system), 0))
    # The stationary block must stay apart from the others.
    direction.transition[6:, :6] = direction.transition[:6, 6:] = 0
    expected = derivative(
        lambda s: Judge(s, Y[:, None]).loglik(), jax.device_get(system), direction
    )
    with jssm.backend("scan"):
        assert_close(dot(jax.grad(jssm.loglik)(system, Y), direction), expected)


def test_a_numpy_array_that_is_changed_in_place_gets_its_new_pattern():
    system = jssm.System(transition=np.eye(2), design=[[1, 1]], state_cov=np.eye(2), obs_cov=[[1]])
    with jssm.backend("scan"):
        jssm.loglik(system, Y)
        system.transition[:] = [[1, 0.5], [0, 0.8]]
        assert_close(jssm.loglik(system, Y), Judge(system, Y[:, None]).loglik())
