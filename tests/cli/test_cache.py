"""The command's cache on disk."""

import concurrent.futures
import os
import subprocess
import sys

import jax
import pytest

from jssm.cli import cache

# Prints how often it traced, after the result. The scan is compiled, and the rest is planned.
PROGRAM = """
import atexit, sys, jssm.cli
from jssm.batch import runners
traces, translate = [], runners.translate
runners.translate = lambda jaxpr: traces.append(1) or translate(jaxpr)
atexit.register(lambda: print(len(traces)))
with jssm.backend(sys.argv.pop(1)):
    jssm.cli.main()
"""


def run(home, backend="native", values=(1, -2, 4), steps=1, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "JSSM_NO_CACHE"}
    environment |= {"XDG_CACHE_HOME": "relative", "HOME": str(home)} | variables
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, backend, "forecast", "-", "-m", "noise", "-n", str(steps)],
        input="y\n" + "\n".join(map(str, values)),
        text=True,
        env=environment,
        cwd=home,
        capture_output=True,
        check=True,
    )
    *table, traces = done.stdout.splitlines()
    return table, done.stderr, int(traces)


@pytest.mark.parametrize(("backend", "pattern"), [("native", "*.plan"), ("scan", "*-cache")])
def test_two_runs_at_once_fill_a_private_cache_whose_torn_entries_are_dropped(
    tmp_path, backend, pattern
):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        first, second = pool.map(run, [tmp_path] * 2, [backend] * 2)
    folder = tmp_path / ".cache/jssm"
    entries = list(folder.glob(pattern))
    assert first[:2] == second[:2] == run(tmp_path, backend)[:2]
    assert bool(entries) == (backend == "native" or cache.keeps_compiled_programs())
    assert not (tmp_path / "relative").exists()
    assert folder.stat().st_mode & 0o777 == 0o700
    torn = {entry: entry.read_bytes()[:-9] for entry in entries}
    for entry, content in torn.items():
        entry.write_bytes(content)
    assert run(tmp_path, backend)[:2] == first[:2]
    assert not any(entry.exists() and entry.read_bytes() == x for entry, x in torn.items())


def test_other_data_and_another_horizon_need_no_trace(tmp_path):
    assert run(tmp_path)[2] > 0 and run(tmp_path, values=range(300), steps=24)[2] == 0


def test_a_home_that_cannot_be_written_is_no_obstacle(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    assert "converged" in run(tmp_path, XDG_CACHE_HOME=str(tmp_path / "file"))[1]

    def refuse(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(cache, "replacing", refuse)
    assert cache.Plans(tmp_path).get("key", lambda: 1) == 1


def test_an_upgrade_reuses_no_plan_and_the_folder_is_bounded(tmp_path, monkeypatch):
    (source := tmp_path / "jssm/cli/cache.py").parent.mkdir(parents=True)
    monkeypatch.setattr(cache, "__file__", str(source))
    monkeypatch.setattr(cache, "_release", cache._release.__wrapped__)
    plans = cache.Plans(tmp_path)
    assert plans.get("key", lambda: 1) == plans.get("key", lambda: 2) == 1
    source.write_text("# changed")
    assert plans.get("key", lambda: 3) == 3
    monkeypatch.setattr(jax, "__version__", "99")
    monkeypatch.setattr(cache, "_MOST_BYTES", 20)
    assert plans.get("key", lambda: 4) == 4 and len(list(tmp_path.glob("*.plan"))) == 1
