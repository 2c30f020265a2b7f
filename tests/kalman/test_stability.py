import numpy as np
import pytest
from scipy.linalg import companion

import jssm


def classify(transition):
    size = len(transition)
    return jssm.stability(
        jssm.System(
            transition=transition, design=np.eye(1, size), state_cov=np.eye(size), obs_cov=[[1]]
        )
    )


@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize(
    ("root", "kind"), [(1, "marginally stable"), (1 - 1e-6, "stable"), (1 + 1e-6, "unstable")]
)
def test_repeated_roots_in_any_basis(order, root, kind):
    basis = np.random.default_rng(order).normal(size=(order, order))
    jordan = root * np.eye(order) + np.eye(order, k=1)
    for transition in (
        jordan,
        companion(np.poly([root] * order)),
        basis @ jordan @ np.linalg.inv(basis),
    ):
        found = classify(transition)
        assert found.kind == kind and kind in repr(found)
        np.testing.assert_allclose(found.eigenvalues, root, atol=1e-9)


def test_distinct_roots_are_not_merged():
    assert classify(np.diag(1 + 1e-5 * np.array([-2, -1, 1, 2]))).kind == "unstable"
    assert classify(np.diag([1 - 1e-9, 0, 0.5])).kind == "stable"
    assert (
        classify(companion(np.convolve(np.poly([1] * 3), np.ones(12)))).kind == "marginally stable"
    )


def test_a_varying_transition_is_refused():
    with pytest.raises(ValueError, match="transition must be constant"):
        classify(np.ones((2, 2, 2)))
