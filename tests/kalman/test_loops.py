import jax
import jax.numpy as jnp
import numpy as np

from jssm.kalman import loops


def test_work_that_is_not_needed_stays_inside_its_loop():
    @jax.jit
    @jax.vmap
    def maybe_summed(needed, x):
        def running_sum():
            return loops.scan(lambda total, row: (total + row, total + row), 0 * x[0], x)[1]

        return loops.if_needed(needed, running_sum, x)

    arguments = np.array([True, False]), jnp.ones((2, 3, 5000))  # XLA puts a small loop apart.
    np.testing.assert_array_equal(maybe_summed(*arguments)[..., 0], [[1, 2, 3], [1, 1, 1]])
    program = maybe_summed.lower(*arguments).compile().as_text()
    loops_by_computation = [text.count(" while(") for text in program.split("\n\n")]
    assert sum(loops_by_computation) == 2 and max(loops_by_computation) == 1
