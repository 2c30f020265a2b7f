"""Priors as pytrees."""

import jax
import numpy as np
import pytest

import jssm


def test_a_jit_can_tell_the_kinds_of_prior_apart():
    normal, inverse_gamma = jssm.Normal(6.0, 1.0), jssm.InverseGamma(6.0, 1.0)
    assert jax.tree.structure(normal) != jax.tree.structure(inverse_gamma)


def test_a_gradient_in_a_prior_need_not_be_a_valid_prior():
    negated = jax.tree.map(np.negative, jssm.InverseGamma(6.0, 1.0))
    assert (negated.shape, negated.scale) == (-6.0, -1.0)
    with pytest.raises(ValueError, match="shape must be positive"):
        jssm.InverseGamma(-6.0, 1.0)
