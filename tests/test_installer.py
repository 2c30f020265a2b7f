"""`.ci/uv.py` hands pip's settings to uv."""

import runpy
from pathlib import Path

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / ".ci/uv.py"))
# As `pip config list` prints it.
LISTING = r"""
:env:.index-url='file:///from/a/variable'
download.cert='/not/for/installs'
global.extra-index-url='\nfile:///one\nfile:///two?a=b'
global.index-url='file:///from/a/file'
global.timeout='5'
install.timeout='60'
"""


def test_settings_have_the_precedence_that_pip_gives_them():
    assert SCRIPT["variables_for"](SCRIPT["install_settings"](LISTING)) == {
        "UV_DEFAULT_INDEX": "file:///from/a/variable",
        "UV_INDEX": "file:///one file:///two?a=b",
        "UV_HTTP_TIMEOUT": "60",
        "UV_INDEX_STRATEGY": "unsafe-best-match",
    }


def test_an_offline_install_stays_offline_and_skips_a_missing_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("wheels").mkdir()
    settings = {"find-links": "wheels gone", "no-index": "True"}
    assert SCRIPT["flags_for"](settings) == ["--find-links=wheels", "--no-index"]
