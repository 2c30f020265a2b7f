"""The named parts of the suite keep up with the files, and choose what they say."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.suites import SUITES, TESTS, missing_entries


@pytest.mark.parametrize("suite", SUITES)
def test_every_entry_exists(suite):
    assert missing_entries(suite) == []


def test_the_quick_suite_has_tests_of_every_floor():
    settings = tomllib.loads((TESTS.parent / "pyproject.toml").read_text())
    contracts = settings["tool"]["importlinter"]["contracts"]
    floors = next(x for x in contracts if x.get("containers") == ["jssm"])["layers"]
    covered = {Path(entry).parts[0] for entry in SUITES["quick"]}
    for floor in floors:
        folders = {name for name in floor.split(" | ") if (TESTS / name).is_dir()}
        if folders:
            assert folders & covered, f"The quick suite has no test of {floor}."


def run_in_a_toy_project(folder, *flags):
    """Run pytest with the plugin on three files. One of them cannot even be imported."""
    (folder / "room").mkdir()
    for name in ("room/test_a.py", "test_b.py"):
        (folder / name).write_text("def test_it(): pass")
    (folder / "test_broken.py").write_text("import a_missing_library")
    suites = {"one": ["room"], "broken": ["test_broken.py"], "stale": ["test_moved.py"]}
    plugin = (TESTS / "suites.py").read_text()
    (folder / "conftest.py").write_text(f"{plugin}\nSUITES = {suites}")
    command = [sys.executable, "-m", "pytest", "--disable-plugin-autoload", "-v", *flags]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--only=one"], ["room/test_a.py"]),
        (["--without=broken"], ["room/test_a.py", "test_b.py"]),
        (["--without=one", "--without=broken"], ["test_b.py"]),
    ],
)
def test_the_flags_choose_files_and_import_no_others(tmp_path, flags, expected):
    done = run_in_a_toy_project(tmp_path, *flags)
    passed = [line.split("::")[0] for line in done.stdout.splitlines() if "PASSED" in line]
    assert done.returncode == 0 and passed == expected


def test_leaving_out_a_file_that_is_gone_is_an_error(tmp_path):
    done = run_in_a_toy_project(tmp_path, "--without=stale")
    assert done.returncode == pytest.ExitCode.USAGE_ERROR and "test_moved.py" in done.stderr
