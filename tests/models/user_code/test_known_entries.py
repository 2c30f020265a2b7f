import jax.numpy as jnp
import numpy as np
import pytest

from jssm.models.user_code.known_entries import known_entries

EYE = np.eye(3, dtype=bool)
DIAGONAL = {
    "diag": lambda h: jnp.diag(jnp.exp(h)),
    "a multiple of the identity": lambda h: h[0] ** 2 * jnp.eye(3),
    "a sum": lambda h: np.eye(3) * h + jnp.eye(3) / 2,
    "set at indices": lambda h: jnp.zeros((3, 3)).at[jnp.arange(3), jnp.arange(3)].set(h),
}
# Each of these is diagonal at some values, such as zeros or NaN.
NOT_DIAGONAL = {
    "an outer product": lambda h: jnp.eye(3) + jnp.outer(h, h),
    "a choice by value": lambda h: jnp.where(h[0] > 0, 0.5, 0.0) + jnp.eye(3),
    "a cast": lambda h: h.astype(int).astype(float) + jnp.eye(3),
    "a maximum": lambda h: jnp.fmax(h, jnp.eye(3)),
}


@pytest.mark.parametrize("name", DIAGONAL | NOT_DIAGONAL)
def test_only_zeros_that_hold_at_all_values_are_known(name):
    function = (DIAGONAL | NOT_DIAGONAL)[name]
    (found,) = known_entries(lambda h: [function(h)], np.zeros(3))
    np.testing.assert_array_equal(found, np.where(EYE | (name in NOT_DIAGONAL), np.nan, 0))
