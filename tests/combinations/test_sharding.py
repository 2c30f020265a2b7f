"""Every pure estimator of every model runs under `shard_map`, with no sum over the shards.

JAX adds up a gradient over all shards if its argument is the same on each. In an estimator, that
would mix the series without an error. Tracing shows such a sum, so nothing here is compiled.
"""

import jax
import jax.numpy as jnp
import pytest

import jssm
from tests.batch.host.differential import primitives_in
from tests.combinations.cases import FAMILIES, LEVEL, MODELS, REGIMES, WALK, Table

TABLE = Table()
MESH = jax.sharding.AbstractMesh((2,), ("series",), (jax.sharding.AxisType.Auto,))
ONE_REGIME = {"needs a model without regimes": REGIMES}
LINEAR = {"needs a linear system": {"nonlinear"}}


def assert_no_sum_over_shards(function, own, shared=()):
    """Trace `function(one, shared)` over each shard's rows of `own`."""

    def shard(own, shared):
        return jax.vmap(lambda one: jax.tree.leaves(function(one, shared)))(own)

    split = jax.P("series")
    sharded = jax.shard_map(shard, mesh=MESH, in_specs=(split, jax.P()), out_specs=split)
    traced = jax.make_jaxpr(sharded)(own, shared)
    assert not [name for name in primitives_in(traced.jaxpr) if name.startswith("psum")]


def assert_shards_stay_apart(case, estimator):
    """Trace `estimator(y, **inputs)` over each shard's series. All of them share the inputs."""
    inputs = case.inputs(series=0)
    assert_no_sum_over_shards(lambda y, inputs: estimator(y, **inputs), case.y(), inputs)


def first_estimates(case):
    return {name: x[0] for name, x in case.fit.params.items()}


@TABLE.column(quick={"cycle", "regression"})
def mle(case):
    assert_shards_stay_apart(case, lambda y, **inputs: jssm.mle(case.model, y, **inputs))


@TABLE.column(quick=())
def newton_from_a_start(case):
    options = {"start": first_estimates(case), "optimizer": "newton"}
    assert_shards_stay_apart(case, lambda y, **inputs: jssm.mle(case.model, y, **options, **inputs))


@TABLE.column(quick={"uneven times"})
def derivative_in_a_shared_penalty(case):
    name = case.model.param_names[0]

    def derivative(y, shared):
        strength, inputs = shared

        def estimate(strength):
            def penalty(params):
                return strength * jnp.sum(2 * params[name])

            return jssm.mle(case.model, y, penalty=penalty, **inputs).params[name]

        return jax.jvp(estimate, (strength,), (1.0,))

    assert_no_sum_over_shards(derivative, case.y(), (0.5, case.inputs(series=0)))


@TABLE.column(refused=LINEAR | ONE_REGIME, quick={"structural"})
def em(case):
    assert_shards_stay_apart(case, lambda y, **inputs: jssm.em(case.model, y, **inputs))


@TABLE.column(refused=LINEAR | ONE_REGIME, quick=())
def em_step(case):
    start = first_estimates(case)
    assert_shards_stay_apart(case, lambda y, **inputs: jssm.em_step(case.model, start, y, **inputs))


@TABLE.column(refused=LINEAR | ONE_REGIME | {"Gaussian observations": FAMILIES}, quick={"cycle"})
def gibbs(case):
    key = jax.random.key(0)
    assert_shards_stay_apart(case, lambda y, **inputs: jssm.gibbs(key, case.model, y, **inputs))


@TABLE.column(quick={"structural"})
def posterior(case):
    def first_gradient(y, **inputs):
        target = jssm.posterior(case.model, y, **inputs)
        return jax.grad(target.log_density)(target.initial)

    assert_shards_stay_apart(case, first_gradient)


@TABLE.column(quick={"poisson"})
def pure_methods(case):
    model, params, key = case.model, first_estimates(case), jax.random.key(0)

    def results(y, **inputs):
        drawn = model.simulate(
            key, jax.tree.map(lambda x: x * y.ravel()[0], params), len(y), **inputs
        )
        return drawn, model.smooth(params, y, **inputs), model.forecast(params, y[:-2], 2, **inputs)

    assert_shards_stay_apart(case, results)


@TABLE.column(quick=())
def holdout_loss(case):
    assert_shards_stay_apart(
        case, lambda y, **inputs: jssm.holdout_loss(case.model, y, 2, **inputs)
    )


# The pure estimators take no transform.
UNTRANSFORMED = [name for name, case in MODELS.items() if not case.options]


@pytest.mark.parametrize(("case", "estimator"), TABLE.cells(UNTRANSFORMED))
def test_an_estimator_keeps_the_shards_apart(case, estimator):
    TABLE[estimator].run(case)


Y, COUNTS = WALK[0], WALK[0].round()


def first_gradient(prior):
    target = jssm.posterior(LEVEL, Y, priors={"level.var": prior})
    return jax.grad(target.log_density)(target.initial)


# Each shard tries its own values on the same data, as in a search over a grid.
ON_SHARED_DATA = {
    "fixed": lambda x: jssm.mle(LEVEL, Y, fixed={"noise.var": x}),
    "penalty": lambda x: jssm.mle(LEVEL, Y, penalty=lambda params: x * params["level.var"]),
    "regressor": lambda x: jssm.em(LEVEL + jssm.Regression("x"), Y, exog={"x": x * WALK[1]}),
    "start": lambda x: jssm.em_step(LEVEL, {"level.var": x, "noise.var": 1.0}, Y),
    "prior": lambda x: first_gradient(jssm.InverseGamma(2, x)),
    "family": lambda x: (jssm.Level(0.1) + jssm.NegativeBinomial()).loglik(
        {"counts.dispersion": x}, COUNTS
    ),
}


@pytest.mark.parametrize("name", ON_SHARED_DATA)
def test_shards_that_share_their_data_stay_apart(name):
    assert_no_sum_over_shards(lambda x, _: ON_SHARED_DATA[name](x), jnp.ones(2))
