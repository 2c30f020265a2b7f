import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from jssm.models.user_code.snapshot import Snapshot

VECTOR = jax.ShapeDtypeStruct((2,), np.float64)


def test_snapshots_are_equal_if_they_compute_the_same_and_keep_what_they_read():
    outside = {"weights": np.array([1.0, 2.0])}

    def weighted(x):
        return {"total": x @ outside["weights"]}

    first = Snapshot(weighted, VECTOR)
    assert len({first, Snapshot(lambda x: weighted(x), VECTOR)}) == 1
    assert first == pickle.loads(cloudpickle.dumps(first))
    assert first != Snapshot(lambda x: {"other": weighted(x)["total"]}, VECTOR)
    outside["weights"][1] = 3
    assert first != Snapshot(weighted, VECTOR)
    assert first(np.ones(2)) == {"total": 3}


def test_snapshots_differ_by_their_own_rules_for_derivatives():
    def rounding(slope):
        rounded = jax.custom_jvp(lambda x: jnp.round(x))
        rounded.defjvps(lambda tangent, *_: slope * tangent)
        return Snapshot(rounded, VECTOR)

    assert rounding(1.0) == rounding(1.0) != rounding(2.0)
