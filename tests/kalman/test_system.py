import jax
import numpy as np
import pytest

import jssm

GOOD = {"transition": np.eye(2), "design": [[1, 0]], "state_cov": np.eye(2), "obs_cov": [[1]]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": np.ones((2, 3))}, r"transition must have shape \(states, states\)"),
        ({"design": [1, 0]}, r"design must have shape \(outputs, states=2\)"),
        ({"state_cov": np.eye(3)}, "state_cov must have shape"),
        ({"selection": np.ones((3, 2))}, "selection must have shape"),
        ({"obs_intercept": [1, 2]}, "obs_intercept must have shape"),
        ({"obs_cov": np.ones((4, 1, 1))}, r"obs_cov.*y has 3 steps"),
        ({"obs_cov": [[-1]]}, "obs_cov has a negative variance"),
        ({"state_cov": [[1, 2], [2, 1]]}, "state_cov must be positive semi-definite"),
        ({"state_cov": [[1, 0], [0.5, 1]]}, "state_cov must be symmetric"),
        ({"design": [[1, np.nan]]}, "design must be finite"),
        ({"design": [[1, "x"]]}, "design must be numeric.*'x' at position 0, 1"),
        ({"design": [[1, 1j]]}, "design must hold real numbers"),
        ({"initial": (0, 1)}, "initial must be a jssm.Initial"),
        ({"initial": jssm.Initial(mean=np.zeros(3))}, "initial.mean must have shape"),
        ({"initial": jssm.Initial(diffuse=[1, 0], stationary=True)}, "both mark one state"),
        (
            {
                "transition": np.eye(1025),
                "design": np.ones((1, 1025)),
                "selection": np.ones((1025, 2)),
            },
            "1,024",
        ),
    ],
)
def test_a_bad_matrix_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jssm.loglik(jssm.System(**GOOD | change), np.ones(3))


def test_bad_data_is_named_under_jit_too():
    with pytest.raises(ValueError, match=r"y must have shape \(time, 1\) or \(time,\)"):
        jax.jit(jssm.loglik)(jssm.System(**GOOD), np.ones((3, 2)))
    with pytest.raises(TypeError, match=r"model\.system\(params\)"):
        jssm.loglik(jssm.Level(), np.ones(3))


def test_a_system_of_whole_numbers_has_a_gradient():
    system = jssm.System(
        transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]], initial=jssm.Initial([0])
    )
    assert jax.grad(jssm.loglik)(system, [2]).obs_cov.item() == pytest.approx(1.5)
