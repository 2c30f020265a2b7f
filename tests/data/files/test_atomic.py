"""A write that fails or is killed leaves the old file, and no draft."""

import contextlib
import errno
import os
import resource
import subprocess
import sys
import tempfile

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

from jssm.cli import cache, outputs
from jssm.data.files import atomic, table_output
from jssm.results import storage

TABLE = pl.DataFrame({"y": np.random.default_rng(0).normal(size=3000)})
# Says when it is in the middle of its work, and ends that when its input ends.
WRITER = """
import os, sys
from jssm.data.files import atomic
if sys.argv[1] == "named":
    vars(os).pop("O_TMPFILE", None)
with atomic.replacing("out") as file, atomic.scratch_folder() as folder:
    file.write(b"new")
    (folder / "part").touch()
    print(flush=True)
    sys.stdin.read()
"""


@contextlib.contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(params=["nameless", "named", "no links"])
def drafts(request, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "no links")

    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    if request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)


@pytest.mark.parametrize(
    "name", ["a.csv", "a.parquet", "parts.csv", "parts.parquet", "a.jssm", "a.pdf", "a.png"]
)
def test_a_full_disk_is_an_error_that_names_the_file(name, tmp_path, drafts):
    TABLE.write_parquet(part := tmp_path / "part")
    path = tmp_path / name

    def write():
        if path.stem == "parts":
            table_output.write_joined([part, part], path)
        elif path.suffix == ".jssm":
            storage.write(path, {"y": TABLE.to_numpy()})
        elif path.suffix in (".pdf", ".png"):
            outputs.save_figure(Figure(figsize=(1, 1)), path)
        else:
            table_output.write(TABLE, path)

    write()
    old = path.read_bytes()
    for size in (0, len(old) // 2, len(old) - 1):
        with pytest.raises(OSError, match=f"Cannot write .*{name}: File too large"), room_for(size):
            write()
        assert path.read_bytes() == old and set(tmp_path.iterdir()) == {part, path}


def test_a_replaced_file_keeps_its_mode(tmp_path, drafts):
    (path := tmp_path / "out").touch(0o640)
    with atomic.replacing(path) as file:
        file.write(b"new")
    assert path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o640


def test_a_full_cache_is_mentioned_and_is_no_obstacle(tmp_path, caplog):
    with room_for(5):
        value = cache.Plans(tmp_path).get("key", lambda: 1)
    assert value == 1 and "Cannot write the cache" in caplog.text and not os.listdir(tmp_path)


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_standard_output_on_a_full_disk_ends_in_code_1(unbuffered, tmp_path):
    program = (
        "import polars, jssm.cli.commands; from jssm.data.files import table_output;"
        "table = polars.DataFrame({'y': range(500)});"
        "jssm.cli.commands.app = lambda **_: table_output.write(table, None); jssm.cli.main()"
    )
    with open(tmp_path / "out", "wb") as out, room_for(100):
        done = subprocess.run(
            [sys.executable, "-B", "-c", program],
            stdout=out,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
        )
    assert done.returncode == 1
    assert done.stderr == b"Error: Cannot write to standard output: File too large.\n"


@pytest.mark.parametrize("kind", ["nameless", "named"])
@pytest.mark.parametrize("killed", [True, False])
def test_a_save_removes_the_drafts_of_killed_writers_alone(kind, killed, tmp_path):
    own = {"out", "notes.draft", ".jssm-mine.draft", f".{'0' * 32}.part"}
    for name in own:
        (tmp_path / name).write_text("old")
    with subprocess.Popen(
        [sys.executable, "-c", WRITER, kind],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    ) as writer:
        writer.stdout.readline()
        during = set(os.listdir(tmp_path))
        assert len(during - own) >= (2 if kind == "named" else 1)
        if killed:
            writer.kill()
            writer.wait()
        with atomic.replacing(tmp_path / "notes.draft"):
            pass
        assert set(os.listdir(tmp_path)) == (own if killed else during)
    assert set(os.listdir(tmp_path)) == own
    assert (tmp_path / "out").read_text() == ("old" if killed else "new")


def test_a_scratch_folder_takes_the_place_of_an_abandoned_one(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / f".jssm-{'a' * 32}.draft/part").mkdir(parents=True)
    with atomic.scratch_folder() as first, atomic.scratch_folder() as second:
        assert set(tmp_path.iterdir()) == {first, second}
    assert not os.listdir(tmp_path)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic.replacing(tmp_path / "out") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
