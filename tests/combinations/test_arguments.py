"""No argument is ignored in silence: it changes the result, or is refused, or is pointed out."""

import functools
import inspect
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import jssm
from tests.combinations.cases import CASES, FUTURE, LATER, LEVEL, LONG, PAST, PRICE, STEPS, TIMES

Y, NEW = CASES["loaded"].y(), CASES["loaded"].y(FUTURE)
PRIORS = {"noise.var": jssm.InverseGamma(2.0, 9.0)}
SERIES = pd.DataFrame({"ds": pd.date_range("2020", periods=STEPS + 1), "y": [*Y[0], 50], "r": 2.0})


class CountingExecutor(ThreadPoolExecutor):
    jobs = 0

    def submit(self, *arguments, **options):
        self.jobs += 1
        return super().submit(*arguments, **options)


def numbers(result):
    """Return a result as something to compare."""
    if isinstance(result, jssm.Fit):
        result = result.loglik, result.iterations, result.lengths, result.history.last_times
    with np.printoptions(threshold=10**6):
        return repr(getattr(result, "__dict__", result) if not hasattr(result, "shape") else result)


def ahead(**more):
    """Rows for the methods that take the inputs of later steps."""
    return [
        ("regression", "exog", {"price": PRICE[:, FUTURE] + 1}),
        ("uneven times", "times", TIMES[:, FUTURE] + 5),
        ("known variances", "relative_var", np.full(LATER, 9.0)),
        *(("arima", name, value) for name, value in more.items()),
    ]


# For each method: its usual arguments, then the case, the name and another value of each argument.
TABLES = [("arima", "library", "polars"), ("arima", "backend", "polars")]
TOTALS = [
    *ahead(steps=2, across="both", by=["a", "b"]),
    ("logarithm", "paths", 50),
    ("logarithm", "seed", 1),
]
METHODS = {
    "select": ({"series": 0}, [("arima", "series", 1)]),
    "take": ({"rows": [0]}, [("arima", "rows", [1]), ("arima", "single", True)]),
    "forecast": ({"steps": LATER}, ahead(steps=2, parameter_error=True)),
    "sample_paths": ({"steps": LATER, "paths": 2}, ahead(steps=2, paths=3, seed=1)),
    "forecast_table": (
        {"steps": LATER},
        ahead(steps=2, level=0.5, quantiles=0.5, alias="a", parameter_error=True) + TABLES,
    ),
    "total": ({"steps": LATER, "across": "time"}, TOTALS),
    "total_table": (
        {"steps": LATER, "across": "time"},
        [*TOTALS, *ahead(level=0.5, quantiles=0.5, alias="a"), *TABLES],
    ),
    "explain": (
        {"steps": LATER},
        [
            *(row for row in ahead(steps=2) if row[1] != "relative_var"),
            ("box-cox", "relative_var", np.full(LATER, 9.0)),  # It moves only a curved mean.
            ("regression", "baseline", {"price": 1}),
            *TABLES,
        ],
    ),
    "update": ({"y": NEW}, ahead(y=NEW + 1)),
    "update_table": (
        {},
        [("updated", *x[1:]) for x in TABLES]
        + [("updated", "level", 0.5), ("updated", "threshold", 0.1)],
    ),
    "events_table": ({"threshold": 1}, [("arima", "threshold", 2), *TABLES]),
    "refit": (
        {"y": Y},
        [
            ("arima", "y", Y**2),
            ("regression", "exog", {"price": PRICE[:, PAST] ** 2}),
            ("uneven times", "times", TIMES[:, PAST] + 5),
            ("known variances", "relative_var", np.full(STEPS, 9.0)),
        ],
    ),
    "news": (
        {"y": NEW},
        [
            *(row for row in ahead(y=NEW + 1, steps=2, back=1) if row[1] != "times"),
            ("regression", "future_exog", {"price": [5.0]}),
        ],
    ),
    "impulse_responses": (
        {"steps": 2},
        [("arima", *x) for x in (("steps", 3), ("orthogonal", True), ("cumulative", True))],
    ),
    "variance_decomposition": ({"steps": 2}, [("arima", "steps", 3)]),
    "residuals": ({}, [("arima", "standardised", True)]),
    "interpolate": (
        {"times": TIMES[:, FUTURE] - 9},
        [
            ("uneven times", "times", TIMES[:, FUTURE] - 5),
            ("uneven times", "noise", False),
            ("matern", "exog", {"price": PRICE[:, FUTURE] + 1}),
            ("matern", "relative_var", np.full(LATER, 9.0)),
        ],
    ),
    "regimes": ({}, [("switching", "filtered", True)]),
    "forecast_regimes": ({"steps": 2}, [("switching", "steps", 3)]),
    "regimes_table": (
        {},
        [("switching", "filtered", True), *(("switching", *x[1:]) for x in TABLES)],
    ),
    "mean_slope": ({}, [("structural", "start", 9), ("structural", "end", 9)]),
    "outliers": ({}, [("arima", "threshold", 1)]),
    "breaks": ({}, [("arima", "threshold", 1)]),
    "param_intervals": ({}, [("arima", "level", 0.5)]),
    "diagnostics": ({}, [("arima", "lags", 5)]),
    "params_table": ({}, TABLES),
    "fitted_table": (
        {},
        [("arima", "level", 0.5), ("arima", "quantiles", 0.5), ("arima", "alias", "a"), *TABLES],
    ),
    "components_table": ({}, TABLES),
}
# Those that other tests cover, here or in test_methods.py.
ELSEWHERE = {"executor", "name", "kind", "path", "progress", "options"}


@pytest.mark.parametrize(
    ("method", "case", "name", "value"),
    [pytest.param(m, *x, id=f"{m}-{x[1]}") for m, (_, rows) in METHODS.items() for x in rows],
)
def test_each_argument_of_a_method_changes_its_result(method, case, name, value):
    call, usual = getattr(CASES[case].fit, method), METHODS[method][0]
    if "exog" in inspect.signature(call).parameters:
        usual = usual | CASES[case].inputs(PAST if method == "refit" else FUTURE)
    if (method, case) == ("news", "regression"):
        usual = usual | {"future_exog": {"price": [0.0]}}
    if name == "by":
        usual = usual | {"across": "both"}
    if method == "sample_paths" and name != "seed" and not LONG:
        pytest.skip("needs JSSM_LONG_TESTS=1")
    assert numbers(call(**usual | {name: value})) != numbers(call(**usual))


def test_the_table_has_every_argument_of_every_method():
    for method, function in inspect.getmembers(jssm.Fit, inspect.isfunction):
        if not method.startswith("_"):
            names = inspect.signature(function).parameters.keys() - {"self"} - ELSEWHERE
            assert names == {row[1] for row in METHODS.get(method, ({}, []))[1]}, method


@pytest.mark.parametrize("method", ["forecast", "sample_paths", "forecast_table", "update"])
@pytest.mark.parametrize(("name", "value"), [row[1:] for row in ahead()])
def test_an_input_that_the_fit_did_not_have_is_refused(method, name, value):
    with pytest.raises(ValueError, match=name):
        getattr(CASES["ets"].fit, method)(**METHODS[method][0], **{name: value})


@pytest.mark.parametrize("method", ["forecast", "forecast_table", "total"])
def test_an_executor_gets_the_work(method):
    with CountingExecutor(1) as executor:
        getattr(CASES["ets"].fit, method)(LATER, executor=executor)
    assert executor.jobs > 0


SEARCH = {"max_iterations": 3}
OPTIONS = {
    "mle": {
        "start": {"noise.var": 9.0},
        "fixed": {"noise.var": 9.0},
        "max_iterations": 4,
        "optimizer": "newton",
        "priors": PRIORS,
        "penalty": lambda params: params["noise.var"],
    },
    "em": {
        "start": {"noise.var": 9.0},
        "fixed": {"noise.var": 9.0},
        "max_iterations": 4,
        "accelerate": False,
    },
}


@pytest.mark.parametrize(("method", "name"), [(m, x) for m in OPTIONS for x in OPTIONS[m]])
def test_each_option_of_a_search_changes_its_result(method, name):
    fit = functools.partial(jssm.fit, LEVEL, Y, method=method, **SEARCH)
    assert numbers(fit(**{name: OPTIONS[method][name]})) != numbers(fit())


def test_the_seed_of_the_sampler_changes_its_draws():
    case = CASES["gibbs"]
    assert numbers(jssm.fit(LEVEL, Y, **case.options, seed=1)) != numbers(case.fit)


@pytest.mark.parametrize(
    ("method", "name"),
    [("mle", x) for x in ("accelerate", "finish", "seed", "chains", "draws", "warmup")]
    + [("em", x) for x in ("optimizer", "priors", "penalty", "seed", "draws")]
    + [("gibbs", x) for x in ("start", "max_iterations", "pooled", "optimizer", "penalty")],
)
def test_the_options_of_another_method_are_refused(method, name):
    with pytest.raises(TypeError, match=f"but not '{name}'"):
        jssm.fit(LEVEL, Y, method=method, **{name: 1})


def fit_of(case):
    return CASES[case].fit


def dated():
    return jssm.fit(LEVEL, SERIES[:-1], relative_var="r")


HELD = {"fixed": {"noise.var": 1.0}}
REFUSALS = {
    "start names only": [
        lambda: jssm.fit(LEVEL, Y, start={"noise.var": 2.0}, **HELD),
        lambda: jssm.mle(jssm.Level(0) + jssm.Noise(), Y[0], start={"level.var": 1.0}),
    ],
    "priors names 'noise.var', which is held fixed": [
        lambda: jssm.fit(LEVEL, Y, priors=PRIORS, **HELD),
        lambda: jssm.mle(LEVEL, Y[0], priors=PRIORS, **HELD),
    ],
    "pooled must be True or False": [lambda: jssm.mle(LEVEL, Y, pooled=["noise.var"])],
    "priors must be a dict": [lambda: jssm.fit(LEVEL, Y, priors=list(PRIORS.values()))],
    "holds 2 values": [
        lambda: jssm.fit(LEVEL, Y, priors={"noise.var": jssm.Normal(np.ones(2), 1)})
    ],
    "penalty must return one number": [
        lambda: jssm.fit(LEVEL, Y, penalty=lambda p: p["noise.var"] * np.ones(2))
    ],
    "times is given beside a table": [
        lambda: dated().update(SERIES[-1:], times=[1.0]),
        lambda: dated().forecast(1, exog=SERIES[-1:], times=[1.0]),
    ],
    "relative_var is given beside a table. Give it as the column 'r'": [
        lambda: dated().update(SERIES[-1:], relative_var=[9.0]),
        lambda: dated().forecast(1, exog=SERIES[-1:], relative_var=[9.0]),
    ],
    "future_exog is for": [lambda: fit_of("ets").news(NEW, 0, back=1, future_exog={"x": [1]})],
    "output counts the 1 output": [
        lambda: fit_of("ets").news(NEW).table(output=1),
        lambda: jssm.plot.components(fit_of("ets"), output=1),
        lambda: jssm.plot.diagnostics(fit_of("ets"), output=1),
        lambda: jssm.plot.spectra(fit_of("ets"), output=1),
    ],
    "step counts the 1 forecast steps": [lambda: fit_of("ets").news(NEW).table(step=1)],
    "rows must be positions among the 2 series": [lambda: fit_of("ets").take([2])],
    "single is for one series": [lambda: fit_of("ets").take([0, 1], single=True)],
    "start must be one time, or one for each of the 2": [
        lambda: fit_of("structural").mean_slope([1, 2, 3])
    ],
    "name must be one of": [
        lambda: fit_of("structural").mean_slope(name="other"),
        lambda: fit_of("cycle").cycle("other"),
    ],
    "one of fit.ids, such as 0;": [lambda: jssm.plot.forecast(fit_of("ets").select(0), 1, 5)],
    "but not .'parameter_error'": [lambda: jssm.plot.forecast(fit_of("ets"), 1, parameter_error=1)],
    "count must be at least 1": [lambda: jssm.plot.overview(fit_of("ets"), count=0)],
    "fit must be what jssm.fit": [lambda: jssm.plot.forecast(Y, 1)],
}


@pytest.mark.parametrize(
    ("message", "call"), [(message, x) for message, calls in REFUSALS.items() for x in calls]
)
def test_an_argument_that_cannot_be_used_is_refused(message, call):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        call()


def test_opening_a_file_as_another_model_is_pointed_out(tmp_path, caplog):
    fit_of("loaded").save(path := tmp_path / "fit.jssm")
    assert jssm.load(path, model=LEVEL).model == LEVEL and "The file holds" not in caplog.text
    other = jssm.Level(1) + jssm.Noise()
    assert jssm.load(path, model=other).model == other
    assert "The file holds a fit of Level() + Noise()" in caplog.text


def test_what_is_accepted_but_not_used_is_pointed_out(caplog):
    case = CASES["regression"]
    jssm.fit(case.model, case.y(), exog={"price": PRICE[:, :STEPS], "tax": PRICE[:, :STEPS]})
    assert "exog also has ['tax']" in caplog.text
    assert caplog.text.count("'tax'") == 1
    assert np.isnan(fit_of("structural").mean_slope(100, 200).mean).all()
    assert "2 series have no step from start to end" in caplog.text


def test_a_pool_is_one_job_for_an_executor():
    with CountingExecutor(1) as executor:
        fit = jssm.fit(LEVEL, Y, pooled=np.True_, executor=executor)
    assert executor.jobs == 1
    np.testing.assert_array_equal(fit.loglik, jssm.fit(LEVEL, Y, pooled=True).loglik)
