"""Every kind of model and of fit, with data that suit it: the rows of the tables beside this.

Cells that need long compilations run only with JSSM_LONG_TESTS=1.
"""

import dataclasses
import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jssm

LONG = os.environ.get("JSSM_LONG_TESTS") == "1"
STEPS, LATER, GAP = 56, 6, 20  # fitted steps, those after them, and the one that is missing
PAST, FUTURE = np.s_[:STEPS], np.s_[STEPS:]
RNG = np.random.default_rng(0)
SHAPE = 2, STEPS + LATER

PRICE = RNG.normal(size=SHAPE)
WALK = 50 + 0.6 * RNG.normal(size=SHAPE).cumsum(1) + RNG.normal(size=SHAPE)
WAVE = 3 * np.sin(2 * np.pi * np.arange(SHAPE[1]) / 4) + 0.2 * np.arange(SHAPE[1])
TIMES = RNG.uniform(0.2, 1.8, SHAPE).cumsum(1)
RATE = np.exp(0.1 * RNG.normal(size=SHAPE).cumsum(1))


def autoregression(*shape):
    values = RNG.normal(size=(*SHAPE, *shape))
    for step in range(1, SHAPE[1]):
        values[:, step] += 0.6 * values[:, step - 1]
    return values


STATIONARY, VECTORS = autoregression(), 50 + autoregression(3) / 2 + autoregression(1)
OTHER = np.random.default_rng(1).normal(size=(*SHAPE, 3))
MOVING_AVERAGES = 50 + OTHER[..., :2] + 0.4 * np.roll(OTHER[..., :2], 1, axis=1)
IS_HIGH = np.arange(SHAPE[1]) // 9 % 2 == 1
TWO_LEVELS = 50 + 4 * IS_HIGH + OTHER[..., 0] + 0.3 * np.roll(OTHER[..., 0], 1, axis=1)
FACTORED = 50 + STATIONARY[..., None] + 0.7 * OTHER


@dataclasses.dataclass(frozen=True)
class Drift(jssm.Component):
    """A level that a regressor pushes."""

    var: float | None = None
    name: str = "drift"
    states = 1
    regressor_names = ("price",)

    def constraints(self):
        return {"var": jssm.Variance()}

    def block(self, params, inputs):
        pushed = 0.1 * inputs.exog["price"]
        return jssm.Block([[1.0]], [1.0], [[params["var"]]], obs_intercept=pushed)


def linear(p, exog):
    return jssm.System(
        transition=[[1.0]],
        design=[[1.0]],
        state_cov=[[p["q"]]],
        obs_cov=[[p["h"]]],
        obs_intercept=p["effect"] * exog["price"][:, None],
    )


def nonlinear(p):
    return jssm.NonlinearSystem(
        transition=lambda x: x,
        observation=jnp.exp,
        state_cov=p["q"] * jnp.eye(1),
        obs_cov=p["h"] * jnp.eye(1),
        initial=jssm.Initial(mean=jnp.array([3.9]), cov=0.01 * jnp.eye(1)),
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A model, two series for it, and how they are fitted."""

    model: jssm.Model
    values: np.ndarray
    text: str | None = None  # the model as the command takes it
    columns: dict = dataclasses.field(default_factory=dict)  # regressors, times or relative_var
    options: dict = dataclasses.field(default_factory=dict)
    raised: Callable = lambda y: y + 25  # makes values surprising
    origin: str = "fit"  # or "update" or "load"

    def y(self, steps=PAST, series=np.s_[:]):
        values = self.values.astype(float)
        values[:, GAP] = np.nan
        return values[series, steps]

    def inputs(self, steps=PAST, series=np.s_[:]):
        """Return `exog`, `times` and `relative_var`, as far as the case has them."""
        own = {name: x[series, steps] for name, x in self.columns.items()}
        inputs = {name: own.pop(name) for name in ("times", "relative_var") if name in own}
        return inputs | ({"exog": own} if own else {})

    @functools.cached_property
    def fit(self):
        first = np.s_[: STEPS - 4] if self.origin == "update" else PAST
        fit = jssm.fit(self.model, self.y(first), **self.inputs(first), **self.options)
        if self.origin == "update":
            rest = np.s_[STEPS - 4 : STEPS]
            return fit.update(self.y(rest), **self.inputs(rest))
        return self.reloaded(fit) if self.origin == "load" else fit

    def reloaded(self, fit):
        with tempfile.TemporaryDirectory() as folder:
            fit.save(path := Path(folder) / "fit.jssm")
            return jssm.load(path, model=self.model if type(self.model) is jssm.Custom else None)


LEVEL, PRICED = jssm.Level() + jssm.Noise(), {"price": PRICE}
MODELS = {
    "structural": Case(
        jssm.Trend() + jssm.Seasonal(4) + jssm.Noise(), WALK + WAVE, "trend + seasonal(4) + noise"
    ),
    "cycle": Case(
        jssm.Level() + jssm.Cycle(4) + jssm.Noise(), WALK + WAVE, "level + cycle(4) + noise"
    ),
    "arima": Case(
        jssm.ARIMA((1, 0, 0), constant=True), 50 + STATIONARY, "arima((1,0,0), constant=true)"
    ),
    "regression": Case(
        LEVEL + jssm.Regression("price") + jssm.Intervention(30),
        WALK + 2 * PRICE,
        "level + noise + regression(price) + intervention(30)",
        PRICED,
    ),
    "ets": Case(jssm.ETS(), WALK, "ets"),
    "poisson": Case(
        jssm.Level() + jssm.Poisson(exposure="hours"),
        RNG.poisson(20 * RATE * np.exp(PRICE / 5)),
        "level + poisson(exposure=hours)",
        {"hours": np.exp(PRICE / 5)},
        raised=lambda y: 8 * y,
    ),
    "negative binomial": Case(
        jssm.Level() + jssm.NegativeBinomial(),
        RNG.poisson(RNG.gamma(15, 3 * RATE)),
        "level + negative_binomial",
        raised=lambda y: 20 * y,
    ),
    "binomial": Case(
        jssm.Level() + jssm.Binomial(200),
        RNG.binomial(200, RATE / (4 + RATE)),
        "level + binomial(200)",
        raised=lambda y: 0 * y + 180,
    ),
    "gamma": Case(
        jssm.Level() + jssm.Gamma(), RNG.gamma(20, RATE), "level + gamma", raised=lambda y: 20 * y
    ),
    "student": Case(
        jssm.Level() + jssm.StudentT(4), WALK + RNG.standard_t(4, SHAPE), "level + student_t(4)"
    ),
    "sampled poisson": Case(
        jssm.Level() + jssm.Poisson(samples=20),
        RNG.poisson(20 * RATE),
        "level + poisson(samples=20)",
        raised=lambda y: 8 * y,
    ),
    "var": Case(jssm.VAR(2, inputs=["price"]), VECTORS[..., :2], "var(2, inputs=[price])", PRICED),
    "varma": Case(jssm.VARMA(2, (0, 1)), MOVING_AVERAGES, "varma(2, (0, 1))"),
    "factor": Case(jssm.DynamicFactor(3), FACTORED, "dynamic_factor(3)"),
    "multivariate": Case(jssm.Multivariate(LEVEL, 2), VECTORS[..., :2] + WALK[..., None]),
    "linear gaussian": Case(
        jssm.LinearGaussian(
            transition=[[1.0]], design=[[1.0]], state_cov=[[np.nan]], obs_cov=[[np.nan]]
        ),
        WALK,
    ),
    "custom": Case(
        jssm.Custom(
            linear,
            {"q": jssm.Param(1.0, 0), "h": jssm.Param(1.0, 0), "effect": jssm.Param(1.0)},
            exog=["price"],
        ),
        WALK + 2 * PRICE,
        columns=PRICED,
    ),
    "nonlinear": Case(
        jssm.Custom(nonlinear, {"q": jssm.Param(1e-4, 0), "h": jssm.Param(1.0, 0)}), WALK
    ),
    "own component": Case(Drift() + jssm.Noise(), WALK, columns=PRICED),
    "uneven times": Case(LEVEL, WALK, columns={"times": TIMES}),
    "matern": Case(
        jssm.Level(0) + jssm.Matern(1.5) + jssm.Regression("price") + jssm.Noise(),
        50 + WALK + 2 * PRICE,
        "level(0) + matern(1.5) + regression(price) + noise",
        PRICED | {"times": TIMES, "relative_var": np.exp(OTHER[..., 2] / 3)},
    ),
    "oscillator": Case(
        jssm.Level() + jssm.Oscillator(4, quality=8) + jssm.Noise(),
        WALK + WAVE,
        "level + oscillator(4, quality=8) + noise",
    ),
    "switching": Case(
        jssm.Switching(
            jssm.ARIMA((1, 0, 0), constant=True) + jssm.Regression("price"), 2, ["arima.mean"]
        ),
        TWO_LEVELS + 2 * PRICE,
        "switching(arima((1,0,0), constant=true) + regression(price), 2, [arima.mean])",
        PRICED,
    ),
    "switching states": Case(
        jssm.Switching(LEVEL, 2, ["noise.var"]),
        WALK + 5 * IS_HIGH * OTHER[..., 1],
        "switching(level + noise, 2, [noise.var])",
        raised=lambda y: y + 60,
    ),
    "known variances": Case(LEVEL, WALK, columns={"relative_var": RNG.uniform(0.5, 2, SHAPE)}),
    "logarithm": Case(LEVEL, WALK, options={"transform": "log"}),
    "box-cox": Case(
        LEVEL, WALK, columns={"relative_var": np.ones(SHAPE)}, options={"transform": 0.5}
    ),
}
FITS = {
    "em": Case(LEVEL, WALK, options={"method": "em"}),
    "gibbs": Case(
        LEVEL, WALK, options={"method": "gibbs", "chains": 2, "draws": 400, "warmup": 50}
    ),
    "priors": Case(LEVEL, WALK, options={"priors": {"noise.var": jssm.InverseGamma(2.0, 2.0)}}),
    "fixed": Case(LEVEL, WALK, options={"fixed": {"noise.var": [1.0, 1.5]}}),
    "pooled": Case(LEVEL, WALK, options={"pooled": True}),
    "shared": Case(LEVEL, WALK, options={"pooled": "noise.var"}),
    "float32": Case(LEVEL, WALK, options={"dtype": np.float32}),
    "updated": Case(LEVEL, WALK, origin="update"),
    "loaded": Case(LEVEL, WALK, origin="load"),
}
CASES = MODELS | FITS

FAMILIES = {"poisson", "negative binomial", "binomial", "gamma", "student", "sampled poisson"}
REGIMES = {"switching", "switching states"}
UNEVEN = {"uneven times", "matern"}
SEVERAL_OUTPUTS = {"var", "varma", "factor", "multivariate"}
NO_COMPONENTS = {"var", "varma", "factor", "linear gaussian", "custom", "nonlinear"}


def all_but(*names):
    return set(CASES) - set(names)


QUICK = all_but("sampled poisson", "gibbs")


@dataclasses.dataclass(frozen=True)
class Column:
    """A check of one method or entry point, and what becomes of it in each case."""

    check: Callable
    refused: dict  # each message, with the cases that get it
    quick: set  # the cases that run without JSSM_LONG_TESTS=1, as most refusals do

    def refusal(self, case):
        return next((message for message, names in self.refused.items() if case in names), None)

    def run(self, case):
        if (message := self.refusal(case)) is None:
            self.check(CASES[case])
            return
        with pytest.raises((jssm.InputError, AttributeError), match=message):
            self.check(CASES[case])


class Table(dict):
    """The columns by name. `@table.column(...)` adds a check as the column of its own name."""

    def column(self, refused=None, quick=None):
        def add(check):
            self[check.__name__] = Column(
                check, refused or {}, set(QUICK if quick is None else quick)
            )
            return check

        return add

    def cells(self, cases):
        return [
            (case, name)
            for case in cases
            for name, column in self.items()
            if LONG or case in column.quick or (column.refusal(case) and case in QUICK)
        ]
