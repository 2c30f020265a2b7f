"""How the kernels are compiled."""

import dataclasses

import jax

from jssm.kalman.timeline import kernel


def test_dataclasses_of_one_shape_never_share_a_program():
    # A plain jit takes about one in forty pairs of such classes for the same class.
    @kernel()
    def apply(gain):
        return gain.FACTOR * gain.value

    for factor in range(60):
        gain = dataclasses.make_dataclass("Gain", ["value"], namespace={"FACTOR": factor})
        assert apply(jax.tree_util.register_dataclass(gain)(1.0)) == factor


def test_a_static_argument_may_come_by_position_or_by_name(compilations):
    @kernel("power")
    def raised(value, power):
        return value ** int(power)

    assert [raised(2.0, 3), raised(2.0, power=2)] == [8, 4]
    compilations.clear()
    assert [float(raised(3.0, 3)), float(raised(3.0, power=2))] == [27, 9]
    assert not compilations
