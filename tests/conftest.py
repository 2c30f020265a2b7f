import contextlib
import functools
import gc
import os
import sys
import time
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jssm import cli
from jssm.cli.cache import keeps_compiled_programs
from tests.series import nile

pytest_plugins = ["tests.suites"]

# The tests' programs are small and run once, so the time to compile them is what counts.
_XLA_FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):
    _XLA_FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_XLA_FLAGS))
# A trace makes many objects that last. By default, Python would walk them all again and again.
gc.set_threshold(50_000)

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("backend_compile_duration") and _compiled.append(event)
)

_WEEK = 7 * 24 * 3600


def pytest_configure(config):
    """Let the workers, and later runs, share compiled programs through pytest's cache folder.

    JAX keys a program on its whole text, its flags and JAX's version, so none is ever stale.
    A process that a test starts does not inherit this, so tests of the command's cache start cold.
    """
    if not hasattr(config, "cache") or not keeps_compiled_programs():
        return
    folder = config.cache.mkdir("xla")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not hasattr(config, "workerinput"):
        for entry in folder.iterdir():
            with contextlib.suppress(FileNotFoundError):  # Another run may delete it first.
                if entry.stat().st_mtime < time.time() - _WEEK:
                    entry.unlink()


def pytest_collection_finish():
    """Spare the collector the objects of all the imported libraries."""
    gc.freeze()


def _call_from_a_large_frame(function):
    return function()


_call_from_a_large_frame.__code__ = _call_from_a_large_frame.__code__.replace(co_stacksize=2**18)


def pytest_runtest_setup(item):
    """Give each test room for JAX's deep calls, which saves a tenth of the time of a trace.

    CPython keeps frames in pieces of 16 kB, and maps and unmaps a piece whenever calls cross its
    edge. A frame of 2 MB gets a piece of 4 MB, whose rest then holds all the frames below it.
    """
    item.runtest = functools.partial(_call_from_a_large_frame, item.runtest)


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation, even one that the disk's cache serves."""
    _compiled.clear()
    return _compiled


@pytest.fixture
def x64_off():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    # Modules share compiled programs, but a process can map only so many of them.
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _close_figures():
    # pyplot warns once 20 are open, which would fail whichever test came next.
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command beside a file of the Nile, and returns its code, output and messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JSSM_NO_CACHE", "1")
    rows = [
        f"{name},{1871 + i},{value}" for name in ("007", "=b") for i, value in enumerate(nile())
    ]
    (tmp_path / "flow.csv").write_text("\n".join(["River,Year,Flow", *rows, "short,1900,5"]))

    def run(line, *more):
        monkeypatch.setattr(sys, "argv", ["jssm", *line.split(), *more])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return run
