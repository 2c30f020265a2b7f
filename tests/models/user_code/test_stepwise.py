"""Functions and components that read other steps, against the same regressor made beforehand."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jssm
from jssm.models.user_code.stepwise import is_stepwise
from tests.judge import assert_close

TABLE = np.arange(7.0)


def lag(steps):
    return lambda x: jnp.pad(x, (steps, 0))[: x.shape[0]]


def pair(x):
    return jnp.stack([x, x**2], 1)


STEPWISE = {
    "arithmetic": lambda x: jnp.where(x > 2, jnp.log(x), jax.nn.softplus(x) // 3),
    "constant": lambda x: jnp.ones(x.shape[0]) + jnp.cumsum(TABLE)[::-1][2],
    "table": lambda x: jnp.asarray(TABLE)[x.astype(int) % 7],
    "polynomial": lambda x: jnp.polyval(TABLE, jnp.clip(x, 1, 4)),
    "columns": lambda x: jnp.column_stack([x, pair(x)])[:, ::-1].cumsum(1)[:, 1:].max(1),
    "product": lambda x: jnp.tanh(pair(x) @ np.ones((2, 3))) @ np.ones(3),
    "entries": lambda x: jnp.zeros((x.shape[0], 2, 2)).at[:, 0, 1].set(x).reshape(-1, 4),
    "diagonal": lambda x: jnp.pad(jax.vmap(jnp.diag)(pair(x)), ((0, 0), (1, 0), (0, 1))),
    "chosen column": lambda x: jax.vmap(lambda row: row[(row[0] > 2) * 1])(pair(x)),
    "loop over columns": lambda x: lax.scan(lambda c, v: (c * v, None), x, pair(x).T)[0],
}
NOT_STEPWISE = {
    **{f"lag of {steps}": lag(steps) for steps in (1, 168, 10**6)},
    "shift by padding": lambda x: lax.pad(x, 0.0, [(168, -168, 0)]),
    "roll": lambda x: jnp.roll(x, 168),
    "reversal": lambda x: x[::-1],
    "sum": jnp.cumsum,
    "maximum so far": lax.cummax,
    "sort": jnp.sort,
    "mean": lambda x: x - x.mean(),
    "first": lambda x: x / x[0],
    "late switch": lambda x: x * (jnp.arange(x.shape[0]) > 5000),
    "one entry": lambda x: x.at[5000].set(0),
    "length": lambda x: x / x.shape[0],
    "length within jit": lambda x: x * jax.jit(lambda: jnp.sqrt(x.shape[0]))(),
    "branch on length": lambda x: x if len(x) < 5000 else -x,
    "index": lambda x: x[x.astype(int)],
    "written at an index": lambda x: jnp.zeros_like(x).at[x.astype(int)].add(1),
    "recursion": lambda x: lax.scan(lambda c, v: (c / 2 + v,) * 2, 0.0, x)[1],
    "convolution": lambda x: jnp.convolve(x, np.ones(3), "same"),
    "reshape": lambda x: pair(x).T.reshape(-1, 2),
    "rare branch": lambda x: jnp.where(x == 1234.5, lag(1)(x), x),
    "random": lambda x: jax.random.normal(jax.random.key(0), x.shape),
    "callback": lambda x: jax.pure_callback(np.cumsum, x, x),
}


def proven(function):
    return is_stepwise(function, lambda steps: [jax.ShapeDtypeStruct((steps,), float)])


@pytest.mark.parametrize("name", STEPWISE)
def test_what_is_proven_gives_the_same_steps_in_pieces(name):
    function, x = jax.jit(STEPWISE[name]), np.random.default_rng(0).uniform(0, 5, 12)
    assert proven(STEPWISE[name])
    assert_close(function(x), np.concatenate([function(piece) for piece in np.split(x, 4)]))


@pytest.mark.parametrize("name", NOT_STEPWISE)
def test_nothing_that_reads_other_steps_is_proven(name):
    assert not proven(NOT_STEPWISE[name])


def custom(function):
    def build(params, exog):
        design = function(exog["x"])[:, None, None]
        return jssm.System(
            transition=[[1]], design=design, state_cov=[[0.01]], obs_cov=[[params["noise.var"]]]
        )

    return jssm.Custom(build, {"noise.var": jssm.Param(1.0, lower=0)}, exog=["x"])


@dataclasses.dataclass(frozen=True)
class Effect(jssm.Component):
    function: object
    name: str = "effect"
    states, regressor_names, scales_with_variances = 1, ("x",), True

    def block(self, params, inputs):
        return jssm.Block([[1]], self.function(inputs.exog["x"])[:, None], [[0]])


def component(function):
    return Effect(function) + jssm.Regression("z") + jssm.Noise()


def answers(model, y, exog):
    """Fit, update and forecast, with the last six steps of the regressors left for those."""

    def span(*ends):
        return {name: exog[name][slice(*ends)] for name in model.traits.regressors}

    fit = jssm.fit(model, y[:-6], exog=span(-6)).update(y[-6:-3], exog=span(-6, -3))
    forecast = fit.forecast(3, exog=span(-3, None))
    return fit.loglik, forecast.mean, forecast.std


@pytest.mark.parametrize(
    ("kind", "function"),
    [
        (custom, lambda x: jnp.log(x - 1)),
        (custom, jnp.cumsum),
        (custom, lag(168)),
        (custom, lambda x: jnp.concatenate([jnp.ones(168), x[:-168]])),
        (component, lag(168)),
    ],
)
def test_a_regressor_may_be_transformed_within_the_model(kind, function):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(2, 3, (2, 200))
    y = 2 * function(x) + rng.normal(size=200)
    within = answers(kind(function), y, {"x": x, "z": z})
    assert_close(within, answers(kind(jnp.positive), y, {"x": function(x), "z": z}), 1e-6)


@pytest.mark.parametrize("kind", [custom, component])
def test_a_pool_gives_each_series_its_own_length(kind):
    def centred(x):
        return x - x.sum() / len(x)

    rng, found = np.random.default_rng(0), []
    x, z, y = ([rng.normal(size=steps) for steps in (9, 14, 9)] for _ in range(3))
    for model, own in ((kind(centred), x), (kind(jnp.positive), [centred(one) for one in x])):
        exog = {name: {"x": own, "z": z}[name] for name in model.traits.regressors}
        fit = jssm.fit(model, y, exog=exog, pooled=True)
        found.append((fit.params["noise.var"], fit.loglik))
    assert_close(*found, 1e-6)


def test_a_component_may_count_the_steps_itself():
    @dataclasses.dataclass(frozen=True)
    class Line(jssm.Component):
        name: str = "line"
        states = 1

        def block(self, params, inputs):
            return jssm.Block([[1]], np.arange(len(inputs.time))[:, None] + 1.0, [[0]])

    time = np.arange(1.0, 33)
    y = 3 * time[:30] + np.random.default_rng(0).normal(size=30)
    slope = y @ time[:30] / (time[:30] @ time[:30])
    assert_close(jssm.fit(Line() + jssm.Noise(), y).forecast(2).mean, slope * time[30:])


def test_regressors_within_a_nonlinear_systems_functions_count():
    def model(drift):
        def build(params, exog):
            return jssm.NonlinearSystem(
                transition=lambda state, u: state + u + drift(exog["x"]),
                observation=lambda state, u: state,
                state_cov=[[1]],
                obs_cov=[[1]],
                initial=jssm.Initial(mean=[0], cov=[[1]]),
                inputs=exog["x"],
            )

        return jssm.Custom(build, {}, exog=["x"])

    assert model(jnp.mean).traits.reads_history and not model(lambda _: 1).traits.reads_history


def test_an_array_that_ends_early_is_refused():
    with pytest.raises(ValueError, match="gives design for 5 steps, but the series has 9"):
        custom(lambda x: x[::2]).loglik({"noise.var": 1.0}, np.ones(9), exog={"x": np.ones(9)})


@pytest.mark.parametrize("kind", [custom, component])
def test_a_lag_of_a_missing_regressor_is_pointed_out(kind, caplog):
    def exog(x):
        return {"x": x, "z": np.arange(len(x))}

    x, y = np.random.default_rng(0).normal(size=(2, 20))
    gappy, warning = np.r_[x[:-1], np.nan], "'x' is missing at 1 step(s)"
    model, later = kind(lag(2)), exog([1.0, 2.0])
    whole = jssm.fit(model, y, exog=exog(x))
    jssm.fit(kind(jnp.sin), y, exog=exog(gappy)).forecast(2, exog=later)
    assert warning not in caplog.text

    ahead = jssm.fit(model, y, exog=exog(gappy)).forecast(2, exog=later)
    whole.update([1.0, 2.0], exog=exog([np.nan, 1.0]))
    assert caplog.text.count(warning) == 3
    filled = jssm.fit(model, np.r_[y[:-1], np.nan], exog=exog(np.r_[x[:-1], x[-2]]))
    assert_close(ahead.mean, filled.forecast(2, exog=later).mean)
