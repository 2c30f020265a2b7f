"""What the translator leaves to XLA, and that a user's model gets one result by either route."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

import jssm
from jssm.batch.host.support import UnsupportedError
from jssm.batch.host.translation import translate
from jssm.kalman import users_code
from tests.judge import assert_close

X = np.arange(4.0)
OTHER_SINE = Primitive("sin")
OTHER_SINE.def_abstract_eval(lambda x: x)

FOR_XLA = {
    "unknown primitive": jnp.fft.rfft,
    "namesake": OTHER_SINE.bind,
    "random numbers": lambda x: x + jax.random.normal(jax.random.key(0)),
    "side effect": lambda x: jax.debug.print(""),
    "half precision": lambda x: (x.astype("float16") + 1).astype(float),
    "bfloat16": lambda x: x.astype(jnp.bfloat16).astype(float),
    "mixed types": lambda x: lax.dot(x.astype("int32"), x, preferred_element_type=float),
    "wider result": lambda x: lax.dot(*[x.astype("int8")] * 2, preferred_element_type="int32"),
    "algorithm": lambda x: lax.dot(x, x, precision="BF16_BF16_F32"),
    "tolerance": lambda x: lax.exp(x, accuracy=lax.Tolerance(ulps=9)),
    "function of a scatter": lambda x: x.at[0].apply(jnp.exp),
    "entry set twice": lambda x: x.at[np.array([1, 1])].set(x[:2]),
    "entry perhaps set twice": lambda x: x.at[x.astype(int)].set(x),
    "unsigned index": lambda x: lax.dynamic_slice(x, [x[0].astype("uint32")], [1]),
    "unstable sort": lambda x: lax.sort((x, x), is_stable=False),
}


@pytest.mark.parametrize("name", FOR_XLA)
def test_what_is_not_listed_is_refused(name):
    traced = jax.make_jaxpr(FOR_XLA[name])(X)
    with pytest.raises(UnsupportedError):
        translate(traced)


@pytest.mark.parametrize("function", [jnp.sin, jnp.cumsum, jnp.sum, jax.jit(jnp.cos), jnp.copy])
def test_a_parameter_that_a_later_jax_adds_is_refused(function):
    traced = jax.make_jaxpr(function)(X)
    translate(traced)
    equations = [one.replace(params={**one.params, "novelty": None}) for one in traced.eqns]
    with pytest.raises(UnsupportedError, match="novelty"):
        translate(traced.replace(jaxpr=traced.jaxpr.replace(eqns=equations)))


def stays_on_the_host(function):
    def within_a_loop(x):
        def step(total, _):
            scaled = x * total
            with users_code.marked():
                value = function(scaled)
            return total + value.sum(), None

        return lax.scan(step, 1.0, length=2)[0]

    try:
        translate(jax.make_jaxpr(jax.value_and_grad(within_a_loop))(X))
    except UnsupportedError:
        return False
    return True


def test_a_users_function_goes_to_xla_if_rounding_could_become_a_jump():
    assert stays_on_the_host(lambda x: jnp.where(x > 0, jnp.log(x / 49), x) * jnp.eye(4))
    assert stays_on_the_host(lambda x: jnp.floor(x) / 49 + jnp.isnan(2 * x).any().astype(int))
    assert not stays_on_the_host(lambda x: jnp.floor(x / 49))
    assert not stays_on_the_host(lambda x: jnp.where((x / 49)[::-1] >= 1, x, 0))
    assert not stays_on_the_host(lambda x: x * (x / 49).astype(int))
    assert not stays_on_the_host(lambda x: (x > 0) * jnp.log(x))


def test_a_users_function_goes_to_xla_if_it_may_divide_a_whole_number_by_zero():
    assert stays_on_the_host(lambda x: x.astype(int) // 7 + x.astype(int) % 12)
    assert not stays_on_the_host(lambda x: jnp.arange(4) // x.astype(int))
    assert not stays_on_the_host(lambda x: x.astype(int) // np.arange(4))


SMOOTHER = np.array([-1.0, 4, 10, 4, -1]) / 16  # It leaves every cubic as it is.
EFFECTS = {
    "smoother": lambda x, b: x * (SMOOTHER @ jnp.pad(b[None], 2)),
    "applied": lambda x, b: b * jnp.stack([x, x], 1).at[:, 0].apply(jnp.sqrt).sum(1),
    "whole matrix": lambda x, b: x * jnp.matmul(np.array([[1, 2]]), jnp.stack([b, b]))[0],
    "division by zero": lambda x, b: b * (12 // x.astype(int) + 12 % x.astype(int)),
    "rounding": lambda x, b: b * jnp.floor(x / 49),
}


@pytest.mark.parametrize("name", EFFECTS)
def test_a_fit_is_least_squares_on_the_regressor_that_xla_computes(name):
    def build(params, exog):
        effect = EFFECTS[name](exog["x"], params["b"])
        return jssm.System(
            transition=[[0]],
            design=[[0]],
            state_cov=[[1]],
            obs_cov=[[1]],
            obs_intercept=effect[:, None],
            initial=jssm.Initial(cov=[[1]]),
        )

    rng = np.random.default_rng(0)
    x = rng.choice([0.0, 2, 49, 98], 30)
    column = np.asarray(jax.jit(EFFECTS[name])(x, 1.0))
    y = 2 * column + rng.normal(size=30)
    model = jssm.Custom(build, {"b": jssm.Param(1.0)}, exog=["x"])
    dtype = np.float32 if name == "whole matrix" else np.float64
    fit = jssm.fit(model, y, exog={"x": x}, dtype=dtype)
    assert fit.converged
    assert_close(fit.params["b"], column @ y / (column @ column), 1e-5)
