import os
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jssm import cli
from tests.series import nile

# Nearly all of the time goes to compiling small programs, and this halves it.
_OLD = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + _OLD)
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("backend_compile_duration") and _compiled.append(event)
)


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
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
