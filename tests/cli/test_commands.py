import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jssm
from jssm.cli import model_text
from tests.data.samples import PANEL
from tests.series import nile


def test_forecast_from_a_table_and_from_its_saved_fit(run, tmp_path):
    code, out, err = run("forecast flow.csv --model level+noise --steps 2 --plot all.png")
    assert code == 0 and "2 converged, 1 too_short" in err and (tmp_path / "all.png").exists()
    lines = out.splitlines()
    assert lines[0] == "River,Year,forecast,lower_95,upper_95" and lines[5] == "short,1901,,,"
    assert lines[1].startswith("007,1971,798.3") and lines[3].startswith("'=b,1971,798.3")

    assert run("fit flow.csv --model level+noise --save saved -o params.parquet")[0] == 0
    assert pd.read_parquet("params.parquet")["loglik"][0] == pytest.approx(-633.464564)
    assert run("forecast saved --steps 2")[1] == out
    (tmp_path / "new.csv").write_text("river;year;flow\n007;1972;1000,5")
    assert (
        run("forecast saved --steps 1 --new-rows new.csv")[1]
        .splitlines()[1]
        .startswith("007,1973,86")
    )
    parts = pd.read_csv(io.StringIO(run("decompose saved --plot parts.svg")[1]))
    np.testing.assert_allclose((parts["level"] + parts["noise"])[:100], nile())


def test_backtest(run):
    code, out, err = run("backtest flow.csv --model level+noise --steps 5 --origins 2")
    table = pd.read_csv(io.StringIO(out))
    assert code == 0 and "2 of 3 series" in err and table["scored"].tolist() == [10, 10, 0]


def test_simulate(run):
    table = pd.read_csv(io.StringIO(run("simulate --model noise(4) --steps 2000 --series 2")[1]))
    assert list(table) == ["unique_id", "ds", "y"] and table["y"].var() == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("forecast absent.csv -m level -n 2", 1, "absent.csv"),
        ("forecast flow.csv -m level -n 2 --target Flo", 1, "'Flo' is not one of the columns"),
        ("forecast flow.csv -m level -n 200000", 1, "longest horizon"),
        ("forecast flow.csv -m level -n 2 --level 0.9", 1, "percentage"),
        ("forecast flow.csv -m level+noise -n many", 2, "--steps"),
        ("simulate -m level", 1, "Give values for level.var"),
        ("forecast tiny.csv -m level+noise -n 2", 3, "too short"),
    ],
)
def test_a_failed_run_says_why_and_leaves_the_output(run, tmp_path, line, code, message):
    (tmp_path / "out.csv").write_text("old")
    (tmp_path / "tiny.csv").write_text("t,y\n1,2\n")
    found = run(line + " -o out.csv")
    assert found[0] == code and message in found[2] and (tmp_path / "out.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("line", "idle", "message"),
    [
        ("forecast saved -n 1", "--target Flo --freq day", "--freq and --period are not used"),
        ("forecast flow.csv -m level+noise -n 1", "--period 12", "--period is not used"),
        ("forecast flow.csv -m level+noise -n 1", "--sheet Data", "--sheet is not used"),
        ("forecast flow.csv -m level+noise -n 1", "--future rain.csv", "no regressors ['Rain']"),
    ],
)
def test_an_option_that_has_no_effect_is_named(run, tmp_path, line, idle, message):
    (tmp_path / "rain.csv").write_text("year,Rain\n1901,4\n1971,5\n")
    run("fit flow.csv -m level+noise --save saved")
    plain, found = run(line), run(f"{line} {idle}")
    assert found[:2] == plain[:2] and message in found[2] and message not in plain[2]


def test_model_text():
    assert (
        model_text.parse("Trend(level_var=0) + seasonal(12) + regression(price) + noise")
        == jssm.Trend(0) + jssm.Seasonal(12) + jssm.Regression("price") + jssm.Noise()
    )
    for text in ("arima(0,1,1)(0,1,1,12)", "ARIMA((0,1,1), seasonal=(0,1,1,12))"):
        assert model_text.parse(text) == jssm.ARIMA((0, 1, 1), (0, 1, 1, 12))
    for text, message in {
        "print(1)": "unknown term 'print'",
        "level(abs(1))": "where a number",
        "level +": "Cannot read",
        "(" * 900: "Cannot read",
        "level+" * 400: "limit of 2,000",
    }.items():
        with pytest.raises(ValueError, match=message):
            model_text.parse(text)


def test_a_missing_extra_gives_the_pip_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "polars", None)
    assert 'pip install "jssm[cli]"' in run("fit flow.csv -m level")[2]


@pytest.mark.parametrize("flags", [["--help"], ["forecast", "data.csv", "--stpes", "3"]])
def test_help_and_a_mistake_in_the_flags_import_no_jax(flags):
    command = [sys.executable, "-X", "importtime", "-m", "jssm", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (
        "Usage" in done.stdout + done.stderr
        and "typer" in done.stderr
        and "jaxlib" not in done.stderr
    )


def test_the_version(run):
    assert run("--version")[:2] == (0, f"jssm {jssm.__version__}\n")


@pytest.mark.parametrize("bug", [lambda *_, **__: None + 1, lambda *_, **__: int("a")])
def test_a_bug_is_not_reported_as_bad_input(run, monkeypatch, bug):
    monkeypatch.setattr(jssm, "fit", bug)
    code, _, err = run("fit flow.csv -m level")
    assert code == 70 and "Traceback" in err and "a bug in jssm" in err


def test_several_ids_a_dated_intervention_and_a_daily_update(run):
    PANEL[:89].to_csv("old.csv", index=False), PANEL[88:].to_csv("new.csv", index=False)
    assert (
        run("fit old.csv --id shop --id item -m level+intervention(2019-03-01) --save fit")[0] == 0
    )
    code, out, err = run("forecast fit --new-rows new.csv -n 1")
    assert code == 0 and "1 unchanged, 1 appended, 30 new_series" in err
    assert out.splitlines()[4].startswith("South,2,2020-07-01,")
