"""Record what a release offers and what it saves, for the tests that hold later code to it.

With that release installed, run `python -m tests.released.record FOLDER`.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import typer

import jssm
import jssm.sktime
from jssm.cli.commands import app

LEVEL = jssm.Level() + jssm.Noise()


def walk(params):
    return jssm.System(transition=[[1]], design=[[1]], state_cov=[[params["q"]]], obs_cov=[[1]])


def drift(params):
    return jssm.NonlinearSystem(
        transition=jax.numpy.sin,
        observation=jax.numpy.tanh,
        state_cov=[[params["q"]]],
        obs_cov=[[1]],
        initial=jssm.Initial(mean=[0.0], cov=[[1.0]]),
    )


CUSTOM = jssm.Custom(walk, {"q": jssm.Param(1.0, lower=0)})
DAYS = pd.date_range("2023-11-01", periods=62)
SHOPS = pd.DataFrame(
    {
        "region": "north",
        "shop": np.repeat(["007", "b"], 62),
        "ds": [*DAYS] * 2,
        "price": 4 + np.arange(124) % 5 / 4,
        "weather": np.resize(["dry", "rain", "dry", "snow"], 124),
    }
)
LAST_DAYS = SHOPS["ds"] > DAYS[-3]
# What the forecast of each kind of fit needs.
FUTURES = {
    "regression": {"exog": {"x": [1.0, 2]}},
    "mean_and_regressor": {"exog": {"x": [101.0, 102]}},
    "binomial": {"exog": {"n": [20, 30]}},
    "uneven": {"times": [100, 101.5]},
    "categories": {"exog": SHOPS[LAST_DAYS]},
    "auto_daily": {"exog": SHOPS[LAST_DAYS]},
}


@dataclasses.dataclass(frozen=True)
class Flip(jssm.Component):
    var: float | None = None
    name: str = "flip"
    states = 1

    def constraints(self):
        return {"var": jssm.Variance()}

    def block(self, params, inputs):
        return jssm.Block([[-1]], [1], [[params["var"]]])


def fits():
    rng = np.random.default_rng(0)
    y, x = 30 + rng.normal(size=(2, 24)).cumsum(1) + rng.normal(size=(2, 24)), rng.normal(size=24)
    dates = pd.date_range("2020-01-31", periods=24, freq="ME", tz="Europe/Paris")
    table = pd.DataFrame({"id": np.repeat(["007", "b"], 24), "date": [*dates] * 2, "y": y.ravel()})
    regression = jssm.ARIMA((1, 1, 0)) + jssm.Regression("x") + jssm.Intervention(9)
    general = jssm.LinearGaussian(
        transition=[[1]], design=[[1]], state_cov=[[np.nan]], obs_cov=[[np.nan]]
    )
    return {
        "table": jssm.fit(LEVEL, table, transform="log"),
        "updated": jssm.fit(LEVEL, [y[0], y[1, :9], []]).update([[30.0], [31, 32], []]),
        "regression": jssm.fit(regression, y[0], exog={"x": x}),
        "uneven": jssm.fit(LEVEL, y[0], times=(x**2).cumsum(), relative_var=1 + x**2),
        "em": jssm.fit(general, y, method="em", dtype=np.float32),
        "gibbs": jssm.fit(LEVEL, y[0], method="gibbs", chains=2, draws=10, warmup=10),
        "pooled": jssm.fit(LEVEL, y, pooled=True),
        "shared": jssm.fit(LEVEL, y, pooled=["noise.var"]),
        "prior": jssm.fit(LEVEL, y, priors={"level.var": jssm.InverseGamma(2, 2)}),
        "outputs": jssm.fit(jssm.VAR(2), y.T),
        "counts": jssm.fit(jssm.Level() + jssm.NegativeBinomial(), np.round(y[0] * (1 + x**2))),
        "custom": jssm.fit(CUSTOM, y),
        "auto": jssm.auto(table, 1),
    }


def fits_since_the_first_release():
    rng = np.random.default_rng(1)
    y = 30 + 0.5 * rng.normal(size=(3, 40)).cumsum(1) + rng.normal(size=(3, 40))
    x, noise = 100 + rng.normal(size=40), rng.normal(size=(61, 2))
    sales = 90 - 8 * SHOPS["price"] + 9 * (SHOPS["ds"].dt.day_of_week == 5) + rng.normal(size=124)
    shops, keys = SHOPS.assign(y=sales)[~LAST_DAYS], {"id_col": ["region", "shop"]}
    around = jssm.Regression("x") + jssm.ARIMA((1, 0, 0), constant=True)
    shares, trials = jssm.Level() + jssm.Binomial(trials="n"), {"n": np.full(40, 60)}
    return {
        "ets": jssm.fit(jssm.ETS(), y, transform="log1p").with_errors("sandwich"),
        "varma": jssm.fit(jssm.VARMA(2, (0, 1)), noise[1:] + 0.5 * noise[:-1]),
        "factor": jssm.fit(jssm.DynamicFactor(3), (y - y.mean(0) / 2).T),
        "mean_and_regressor": jssm.fit(around, y[0] + 2 * x, exog={"x": x}),
        "binomial": jssm.fit(shares, np.round(y[0]), exog=trials),
        "gamma": jssm.fit(jssm.Level() + jssm.Gamma(), y[0]),
        "student": jssm.fit(jssm.Level() + jssm.StudentT(df=4), y[0]),
        "component": jssm.fit(Flip() + LEVEL, y),
        "categories": jssm.fit(LEVEL + jssm.Regression("price", "weather"), shops, **keys),
        "auto_daily": jssm.auto(shops, exog=["price"], holidays="US", **keys),
        "auto_counts": jssm.auto(rng.poisson(0.7, (2, 40))).update([[1], [0, 2]]),
        "auto_arima": jssm.auto_arima(y),
    }


def answers(name, fit):
    """Return what a fit says, as plain data."""
    forecast = fit.forecast(2, **FUTURES.get(name, {}))
    numbers = {"mean": forecast.mean, "std": forecast.std}
    numbers |= fit.weights if name.startswith("auto") else fit.params | {"loglik": fit.loglik}
    words = {"status": fit.status, "ids": fit.ids, "model": str(getattr(fit, "model", ""))}
    return jax.tree.map(lambda x: np.asarray(x).tolist(), {"numbers": numbers, "words": words})


def arguments(function):
    """Return each argument's name, kind and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, default_text(p)] for p in parameters]


def default_text(parameter):
    if parameter.default is parameter.empty:
        return None
    return "a function" if inspect.isfunction(parameter.default) else repr(parameter.default)


def members(cls):
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    names = {*dir(cls), *(field.name for field in fields)}
    return {
        name: arguments(member) if inspect.isfunction(member := getattr(cls, name, None)) else []
        for name in sorted(names)
        if not name.startswith("_") and not hasattr(int, name) and not hasattr(tuple, name)
    }


def results(fit, counts, plain, auto):
    """Return an example of each kind of result."""
    system, y = walk({"q": 1.0}), np.arange(5.0)
    lazily = {
        "filter": lambda: jssm.filter(system, y),
        "smooth": lambda: jssm.smooth(system, y),
        "smooth_disturbances": lambda: jssm.smooth_disturbances(system, y),
        "smooth_fixed_lag": lambda: jssm.smooth_fixed_lag(system, y, 1),
        "forecast": lambda: jssm.forecast(system, y, 1),
        "simulate": lambda: jssm.simulate(jax.random.key(0), system, 2),
        "stability": lambda: jssm.stability(system),
        "mle": lambda: jssm.mle(LEVEL, y),
        "holdout_loss": lambda: jssm.holdout_loss(LEVEL, y, 1),
    }
    return {name: jax.eval_shape(call) for name, call in lazily.items()} | {
        "sum": LEVEL,
        "posterior": jssm.posterior(LEVEL, y),
        "backtest": jssm.backtest(LEVEL, y, 1),
        "Fit.forecast": fit.forecast(1),
        "Fit.forecast of counts": counts.forecast(1),
        "Fit.diagnostics": fit.diagnostics(),
        "Fit.periodogram": fit.periodogram(),
        "Fit.outliers": fit.outliers(1e-9)[0],
        "Fit.impulse_responses": plain.impulse_responses(1),
        "Fit.news": plain.news([[30.0], [31.0]]),
        "Fit.cycle": jssm.fit(jssm.Cycle(4, var=1), y).cycle(),
        "AutoFit.forecast": auto.forecast(1),
        "tune": jssm.tune(LEVEL, y, lambda x: {"fixed": {"noise.var": x}}, 1.0, horizon=1, steps=0),
    }


def surface(folder):
    """Return the arguments of every public name, and the flags of every command."""
    found = {f"plot.{name}": arguments(getattr(jssm.plot, name)) for name in jssm.plot.__all__}
    kinds = {name: getattr(jssm, name) for name in jssm.__all__}
    for name, export in kinds.items():
        # Fits come from functions, and an enumeration's signature is Python's own.
        found[name] = [] if name in ("Fit", "AutoFit", "Status") else arguments(export)
    found["sktime.Forecaster"] = arguments(jssm.sktime.Forecaster)
    saved = (folder / f"{name}.jssm" for name in ("table", "counts", "prior", "auto"))
    examples = results(*map(jssm.load, saved))
    kinds |= {f"{name}()": type(result) for name, result in examples.items()}
    for name, kind in kinds.items():
        if inspect.isclass(kind):
            found |= {f"{name}.{member}": x for member, x in members(kind).items()}
    found |= {f"Status.{status.name}={status.value}": [] for status in jssm.Status}
    for name, command in typer.main.get_command(app).commands.items():
        found |= {f"jssm {name} {flag}": [] for p in command.params for flag in p.opts}
    return found


def write(path, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    target, made = Path(sys.argv[1]), fits() | fits_since_the_first_release()
    for kind, one in made.items():
        one.save(target / f"{kind}.jssm")
    write(target / "answers.json", {kind: answers(kind, one) for kind, one in made.items()})
    write(target / "surface.json", surface(target))
