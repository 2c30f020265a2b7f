"""An option is spelt the same, and means the same, in every entry point that can use it."""

import functools
import inspect
import io
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jssm
from jssm.batch.job import Job

STEPS, HORIZON = 40, 4
LEVEL = jssm.Level() + jssm.Noise()
REGRESSION = LEVEL + jssm.Regression("price")
RNG = np.random.default_rng(0)
PRICE, NOISE, SHOCKS = RNG.normal(size=(3, 2, STEPS))
Y = -50 + 10 * PRICE + NOISE + SHOCKS.cumsum(1)  # negative, which spares `auto` its models in logs
TIMES = RNG.uniform(0.5, 2, STEPS).cumsum()
MONTHS = pd.date_range("2020-01-01", periods=STEPS, freq="MS")
# No role can be guessed, since the columns of the usual names are decoys.
TABLE = pd.DataFrame(
    {
        "id": "all",
        "ds": np.arange(2 * STEPS)[::-1],
        "y": 1.0,
        "shop": np.repeat(["a", "b"], STEPS),
        "when": np.tile(MONTHS, 2),
        "sold": Y.ravel(),
        "price": PRICE.ravel(),
        "weight": RNG.uniform(0.5, 2, 2 * STEPS),
    }
)
ROLES = {"id_col": "shop", "time_col": "when", "target_col": "sold", "freq": "month"}
FLAGS = "--id-col shop --time-col when --target-col sold --freq month"


def fit(y, model=LEVEL, **options):
    return jssm.fit(model, y, **options).loglik


def automatic(function, y, model=None, **options):
    result = function(y, 1, **options)
    exog = {"price": [1.0]} if "exog" in options else None
    times = None if result.history.last_times is None else [TIMES[-1] + 1]
    return result.forecast(1, exog=exog, times=times).mean


def backtest(y, model=LEVEL, **options):
    return jssm.backtest(model, y, HORIZON, origins=2, period=1, **options).crps


def backtest_of(name, y, model=None, **options):
    return backtest(y, name, **options)


# Each gives some numbers that depend on all the data. The automatic ones ignore `model`.
# `tune` takes other arguments, so only its signature is checked here.
ENTRIES = {
    "fit": fit,
    "auto": functools.partial(automatic, jssm.auto),
    "auto_arima": functools.partial(automatic, jssm.auto_arima),
    "backtest": backtest,
    "backtest of auto": functools.partial(backtest_of, "auto"),
    "backtest of auto_arima": functools.partial(backtest_of, "auto_arima"),
}
SHARED = "exog", "id_col", "time_col", "target_col", "freq", "dtype", "progress", "executor"


def each_entry(*left_out):
    names = [name for name in ENTRIES if not name.endswith(left_out)]
    return pytest.mark.parametrize("entry", [ENTRIES[name] for name in names], ids=names)


@pytest.mark.parametrize("function", [jssm.auto, jssm.auto_arima, jssm.backtest, jssm.tune])
def test_shared_options_have_the_names_and_defaults_of_fit(function):
    expected, found = (inspect.signature(x).parameters for x in (jssm.fit, function))
    for name in SHARED:
        assert found[name].kind == expected[name].kind, name
        assert found[name].default == expected[name].default, name


@each_entry()
def test_named_columns_give_the_results_of_their_arrays(entry):
    assert_allclose(entry(TABLE, **ROLES), entry(Y), rtol=1e-9)


@each_entry()
def test_exog_is_a_dict_a_table_a_list_of_names_or_one_name(entry):
    expected = entry(Y, REGRESSION, exog={"price": PRICE})
    assert not np.allclose(expected, entry(Y))
    for names in (["price"], "price"):
        assert_allclose(entry(TABLE, exog=names, **ROLES), expected, rtol=1e-9)
    table, prices = TABLE.drop(columns="price"), TABLE[["shop", "when", "price"]]
    assert_allclose(entry(table, REGRESSION, exog=prices, **ROLES), expected, rtol=1e-9)


@each_entry("auto_arima")
def test_times_are_those_of_an_uneven_table(entry):
    table = TABLE.assign(when=np.tile(TIMES, 2))
    assert_allclose(entry(Y, times=TIMES), entry(table, **ROLES | {"freq": "uneven"}), rtol=1e-9)


@each_entry()
def test_dtype_sets_the_precision_of_every_fit(entry, jobs):
    found = entry(Y, dtype="float32")
    assert {job.dtype for job in jobs} == {np.dtype("float32")}
    assert_allclose(found, entry(Y), rtol=0.01)


@pytest.mark.parametrize("forecaster", [jssm.auto, jssm.auto_arima])
def test_an_automatic_result_keeps_its_precision_when_it_fits_again(forecaster, jobs):
    result = forecaster([Y[0], Y[1, :1]], dtype="float32")
    jobs.clear()
    assert result.update([[], Y[1, 1:]]).best(1).converged
    assert {job.dtype for job in jobs} == {np.dtype("float32")}


@pytest.fixture
def jobs(monkeypatch):
    """The job of each fit that is made."""
    made, init = [], Job.__init__

    def recording(job, total, label, *others, **options):
        init(job, total, label, *others, **options)
        if label == "fit":
            made.append(job)

    monkeypatch.setattr(Job, "__init__", recording)
    return made


# Besides the searches, `auto_arima` makes fits for a straight line and for a very short series.
AWKWARD = [*Y, -np.arange(1.0, STEPS + 1), [3.0, 5, 4]]


@pytest.mark.parametrize(
    "call",
    [
        functools.partial(jssm.auto, AWKWARD),
        functools.partial(jssm.auto_arima, AWKWARD),
        functools.partial(jssm.backtest, LEVEL, Y, HORIZON, origins=2),
        functools.partial(jssm.backtest, "auto_arima", Y, HORIZON),
    ],
)
def test_the_executor_gets_every_fit(call, jobs):
    with ThreadPoolExecutor(1) as executor:
        call(executor=executor)
    assert jobs and all(job.executor is executor for job in jobs)


@each_entry()
def test_progress_shows_one_full_bar_or_none(entry, capsys, monkeypatch):
    entry(Y, progress=True)
    (bar,) = capsys.readouterr().err.rstrip("\n").split("\n")
    assert "100%" in bar.split("\r")[-1]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("tqdm.tqdm", lambda **bar: pytest.fail(f"A bar was made: {bar}"))
    entry(Y, progress=False)


def test_auto_arima_shows_one_bar_for_series_that_it_searches_apart(capsys):
    jssm.auto_arima([*AWKWARD, *[[1.0, 2]] * 1700], progress=True)
    (bar,) = capsys.readouterr().err.rstrip("\n").split("\n")
    assert "1704/1704" in bar


@pytest.mark.parametrize("name", ["auto", "auto_arima"])
def test_nonnegative_cuts_forecasts_off_at_zero(name):
    falling = np.arange(STEPS, 0.0, -1) + 0.1 * NOISE[0]
    free, cut = (getattr(jssm, name)(falling, nonnegative=x).forecast(8) for x in (False, True))
    assert free.interval()[0][-1] < -1 and cut.interval()[0][-1] == 0


def test_auto_arima_takes_the_periods_of_auto(caplog):
    assert jssm.auto_arima([1, 2, 4], (12.2, 4)).periods == (4,)
    assert "of period=(12.2, 4) it takes 4" in caplog.text


def test_a_backtest_takes_several_levels_as_a_table_of_forecasts_does():
    both = jssm.backtest(LEVEL, Y, HORIZON, origins=2, level=[0.2, 0.95])
    for i, level in enumerate([20, 95]):
        one = jssm.backtest(LEVEL, Y, HORIZON, origins=2, level=level / 100)
        assert both.coverage[:, i].tolist() == one.coverage.tolist()
        assert both.table()[f"coverage_{level}"].tolist() == one.coverage.tolist()
        rows = one.forecast_table()
        pd.testing.assert_frame_equal(both.forecast_table()[list(rows)], rows)
    assert (both.coverage[:, 0] < both.coverage[:, 1]).all()


@pytest.mark.parametrize("entry", [name for name in ENTRIES if "auto" in name])
@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("relative_var", np.ones(STEPS), "no observation noise"),
        ("transform", "log", "a model of your own"),
        ("fixed", {"noise.var": 1.0}, "its own model"),
        ("method", "em", "its own search"),
        ("seed", 1, "nothing at random"),
    ],
)
def test_an_option_that_cannot_apply_is_refused_with_the_reason(entry, name, value, reason):
    with pytest.raises(jssm.InputError, match=f"takes no {name}: .*{reason}"):
        ENTRIES[entry](Y, **{name: value})


def test_an_option_that_cannot_apply_may_be_none():
    assert jssm.auto_arima([1, 2, 4], times=None, transform=None).status == "naive"
    with pytest.raises(jssm.InputError, match="ARIMA needs even steps"):
        jssm.auto_arima(Y, times=TIMES)


@pytest.fixture
def command(run):
    """Runs a command on the table, and returns the table that it writes."""
    TABLE.to_csv("sales.csv", index=False)

    def command(name, flags):
        code, out, err = run(f"{name} sales.csv {FLAGS} {flags}")
        assert code == 0, err
        return pd.read_csv(io.StringIO(out))

    return command


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--exog price", {"exog": ["price"]}),
        ("--relative-var weight", {"relative_var": "weight"}),
        ("--fixed noise.var=9 --fixed level.var=2", {"fixed": {"noise.var": 9, "level.var": 2}}),
        ("--dtype float32 --no-progress", {"dtype": "float32"}),
    ],
)
def test_the_flags_of_the_command_are_the_options_of_fit(command, flags, options):
    found = command("fit", f"-m level+noise {flags}")["loglik"]
    assert_allclose(found, fit(TABLE, **ROLES, **options), rtol=1e-6)
    found = command("backtest", f"-m level+noise --horizon {HORIZON} --origins 2 {flags}")["crps"]
    assert_allclose(found, backtest(TABLE, **ROLES, **options), rtol=1e-6)


def test_the_flags_of_the_command_are_the_options_of_backtest(command):
    found = command("backtest", "-m level+noise -n 4 --origins 2 --step 1 --level 20 --level 95")
    expected = jssm.backtest(LEVEL, TABLE, 4, origins=2, step=1, level=[0.2, 0.95], **ROLES)
    pd.testing.assert_frame_equal(found, expected.table(), check_dtype=False)


def test_the_command_shows_one_bar(run):
    code, _, err = run("backtest flow.csv -m level+noise -n 5 --origins 2 --progress")
    (bar,) = [line for line in err.split("\n") if "%" in line]
    assert code == 0 and "6/6" in bar


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--transform log", "auto takes no --transform: it tries models with and without logs"),
        ("-m auto_arima --relative-var Flow", "auto_arima takes no --relative-var: an ARIMA"),
        (
            "-m level --holidays US",
            "no --holidays: it names its regressors itself",
        ),
        ("-m level --allow-negative", "no --allow-negative: its forecasts are never cut off"),
        ("-m level --seed 1", "but not 'seed'"),
        ("-m level --fixed level.var", "such as noise.var=9"),
        ("-m level --dtype half", "--dtype must be one of"),
    ],
)
def test_the_command_gives_the_same_reasons(run, flags, message):
    for name in ("forecast", "backtest"):
        code, _, err = run(f"{name} flow.csv --horizon 2 {flags}")
        assert code == 1 and message in err
