import gc
import platform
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


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="is about glibc's heap")
def test_memory_that_a_lasting_value_pins_is_handed_back_when_the_cache_turns_over():
    def resident_mib():
        return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1024

    cache = programs.Cache(1)
    cache.get("first", list)
    blocks = [np.ones(2**13) for _ in range(2048)]  # 128 MiB, in blocks too small to be mapped
    pins = blocks[::64]
    del blocks
    before = resident_mib()
    cache.get("second", lambda: pins)
    assert before - resident_mib() > 64
