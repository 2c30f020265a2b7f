import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jssm.models.parameters.polynomials import Invertible, Stationary


@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3).map(np.array))
def test_any_free_numbers_give_roots_inside_the_unit_circle(free):
    ar, ma = Stationary((3,)).constrain(free, 1), Invertible((3,)).constrain(1.1 * free, 1)
    assert np.abs(np.roots(np.append(1, -ar))).max(initial=0) < 1
    assert np.abs(np.roots(np.append(1, ma))).max(initial=0) < 1
    np.testing.assert_allclose(Stationary((3,)).unconstrain(ar, 1), free, atol=1e-7)
