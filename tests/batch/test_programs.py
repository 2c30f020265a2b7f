import gc
from pathlib import Path

import jax
import numpy as np
import pytest

from jssm.batch import programs
from jssm.kalman.native import library

MAPS = Path("/proc/self/maps")


@pytest.mark.skipif(not MAPS.exists(), reason="counts Linux's memory maps")
def test_old_programs_are_released_and_the_users_are_kept(monkeypatch, compilations):
    monkeypatch.setattr(programs._caches[library.current()], "size", 4)
    ours, theirs, maps = (
        programs.Program(lambda k, x: jax.numpy.sin(k * x).cumsum(), 1),
        jax.jit(abs),
        [],
    )
    theirs(np.ones(3))
    for size in range(1, 41):
        assert ours(0.0, np.ones(size)).shape == (size,)
        if size % 20 == 0:
            gc.collect()
            maps.append(MAPS.read_text().count("\n"))
    assert maps[1] - maps[0] < 20  # Each of the twenty programs between has three at least.
    compilations.clear()
    ours(0.0, np.ones(38)), theirs(np.ones(3))
    assert not compilations
    ours(0.0, np.ones(1))
    assert len(compilations) == 1
