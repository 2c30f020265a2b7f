import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.kalman import engine
from jssm.kalman.many_outputs import reduction
from tests.judge import Judge, assert_close, dense_smooth, derivative, dot, random_direction
from tests.kalman.native.cases import needs_kernel, stacked

STEPS, OUTPUTS = 6, 13
FREE = np.nan
BACK_ENDS = [pytest.param("native", marks=needs_kernel), "scan"]


def model_with(obs_cov):
    """Two states that the outputs load on, one diffuse, and a third that is a lag."""
    return jssm.LinearGaussian(
        transition=[[1, 0, 0], [FREE, FREE, FREE], [0, 1, 0]],
        design=np.tile([FREE, FREE, 0], (OUTPUTS, 1)),
        selection=np.eye(3, 2),
        state_cov=np.full((2, 2), FREE),
        obs_cov=obs_cov,
        obs_intercept=np.full(OUTPUTS, FREE),
        initial_cov=np.eye(3),
        diffuse=[True, False, False],
    )


DIAGONAL, FULL = model_with(np.diag([FREE] * OUTPUTS)), model_with(np.full((OUTPUTS,) * 2, FREE))


def case(name):
    rng = np.random.default_rng(0)
    design = np.pad(rng.normal(size=(OUTPUTS, 2)), ((0, 0), (0, 1)))
    obs_cov = np.diag(rng.uniform(0.3, 3, OUTPUTS))
    y = 3 * rng.normal(size=(STEPS, OUTPUTS))
    y[2] = np.nan
    if "covariances" in name:
        obs_cov += 0.2
    if "gaps" in name:
        y[rng.random(y.shape) < 0.3] = y[0, 1:] = np.nan
    if "no noise" in name:
        obs_cov[5, 5] = 0
    if "slight noise" in name:
        obs_cov[5, 5] = 1e-9
    if "unseen state" in name:
        design[:, 1] = 0
    params = {
        "transition": np.array([[1, 0, 0], [0.1, 0.5, -0.3], [0, 1, 0]]),
        "design": design,
        "state_cov": np.array([[1, 0.3], [0.3, 0.5]]),
        "obs_cov": obs_cov,
        "obs_intercept": rng.normal(size=OUTPUTS),
    }
    return params, y


def dense_system(params):
    """Return the system in NumPy, where it may be complex."""
    system = jssm.System(**case("")[0], selection=np.eye(3, 2))
    initial = jssm.Initial(cov=np.eye(3), diffuse=[True, False, False])
    vars(system).update(params, initial=initial)
    return system


def is_collapsed(system, y):
    data = engine.Observed.of(system, jnp.asarray(y))
    return reduction.by_fewer_outputs(lambda reduced: reduced.errors is not None, data)


# Whether each case is collapsed, under the diagonal model and under the full one.
CASES = {
    DIAGONAL: {
        "complete": True,
        "gaps": True,
        "gaps, no noise": False,
        "slight noise": False,
        "unseen state": False,
    },
    FULL: {"covariances": True, "complete": True, "covariances, gaps": False, "gaps": False},
}


@pytest.mark.parametrize("backend", BACK_ENDS)
@pytest.mark.parametrize("model", CASES, ids=["diagonal", "full"])
def test_the_likelihood_and_its_gradient_by_each_way(model, backend):
    def loglik(params, y):
        return model.loglik(params, y), is_collapsed(model.system(params), y)

    with jssm.backend(backend):
        run = jax.jit(jax.value_and_grad(loglik, has_aux=True))
        for name, collapses in CASES[model].items():
            params, y = case(name)
            direction = random_direction(params, 0)
            direction = {k: x * np.isnan(model.patterns[k]) for k, x in direction.items()}
            (value, collapsed), gradient = run(params, y)

            def dense(params, y=y):
                return Judge(dense_system(params), y).loglik()

            assert collapsed == collapses, name
            expected = dense(params), derivative(dense, params, direction)
            assert_close((value, dot(gradient, direction)), expected, 1e-10)


@pytest.mark.parametrize("backend", BACK_ENDS)
def test_the_smoothers_and_the_last_state_with_noise_that_varies_in_time(backend):
    added = np.random.default_rng(1).uniform(size=(STEPS, OUTPUTS))
    added[:, 5] = 1e-11

    @jax.jit
    def results(params, y):
        data = engine.Observed.of(DIAGONAL.system(params), y)
        data = data._replace(matrices=data.matrices.with_added_noise(jnp.asarray(added)))
        states, last = engine.smooth_states(data), engine.final_state(data, jnp.int32(STEPS))
        noise = engine.smoothing_errors(data, ~jnp.isnan(y)) * data.matrices.obs_variances
        smoothed = states.mean, states.cov, states.lag_cov[:-1], states.loglik
        return smoothed, engine.smooth_means(data), noise, last.ahead()[:2], last.loglik

    for name in "gaps", "gaps, no noise":
        params, y = case(name)
        system = dense_system(params | {"obs_cov": params["obs_cov"] + added[:, None] * np.eye(13)})
        judge, smoothed = Judge(system, y), dense_smooth(system, y)
        noise, ahead = judge.each(judge.obs_noise)[0], judge.given(judge.states[-1])
        with jssm.backend(backend):
            assert_close(results(params, y), (smoothed, smoothed[::3], noise, ahead, smoothed[3]))


def test_a_batch_in_which_one_series_falls_back_and_one_is_infinite():
    cases = [case("gaps"), case("no noise"), case("complete")]
    cases[2][1][0, 0] = np.inf
    run = jax.jit(jax.vmap(DIAGONAL.loglik))
    for chosen in cases, [cases[0], cases[0], cases[2]]:
        *found, infinite = run(*stacked(chosen))
        assert_close(found, [Judge(dense_system(params), y).loglik() for params, y in chosen[:2]])
        assert np.isnan(infinite)


def test_a_traced_system_with_a_design_that_varies_in_time():
    params, y = case("gaps")
    design = np.random.default_rng(2).normal(size=(STEPS, OUTPUTS, 3))
    system = dense_system(params | {"design": design})
    value, collapsed = jax.jit(lambda x: (jssm.loglik(x, y), is_collapsed(x, y)))(system)
    assert collapsed
    assert_close(value, Judge(system, y).loglik(), 1e-10)


def test_a_custom_model_whose_code_shows_a_diagonal_noise():
    params, y = case("gaps")

    def build(own):
        design = jnp.hstack([own["loadings"], jnp.zeros((OUTPUTS, 1))])
        arrays = params | {"design": design, "obs_cov": jnp.diag(own["variances"])}
        initial = dense_system(params).initial
        return jssm.System(**arrays, selection=np.eye(3, 2), initial=initial)

    own = {"loadings": params["design"][:, :2], "variances": params["obs_cov"].diagonal()}
    model = jssm.Custom(build, {name: jssm.Param(x) for name, x in own.items()})

    def loglik(own):
        return model.loglik(own, y), is_collapsed(model.system(own), y)

    (value, collapsed), _ = jax.jit(jax.value_and_grad(loglik, has_aux=True))(own)
    assert collapsed
    assert_close(value, Judge(dense_system(params), y).loglik(), 1e-10)


def test_values_that_break_the_pattern_of_the_model():
    params, y = case("covariances")
    assert_close(DIAGONAL.loglik(params, y), Judge(dense_system(params), y).loglik())
    assert np.isnan(jax.jit(DIAGONAL.system)(params).obs_cov.diagonal()).all()


@pytest.mark.parametrize(
    ("backend", "has_family"), [("scan", False), pytest.param("native", True, marks=needs_kernel)]
)
def test_no_step_has_an_array_of_outputs_by_outputs(backend, has_family):
    steps, outputs = 50, 97
    arrays = {"transition": np.eye(2), "state_cov": np.eye(2), "design": np.ones((outputs, 2))}
    latent = jssm.LinearGaussian(**arrays, obs_cov=np.diag([FREE] * outputs))
    model = latent + jssm.Poisson() if has_family else latent
    with jssm.backend(backend):
        gradient = jax.jit(jax.grad(model.loglik))
        program = gradient.lower({"obs_cov": np.eye(outputs)}, np.ones((steps, outputs)))
    text = program.compile().as_text()
    assert f"[{steps},{outputs}]" in text and f"[{steps},{outputs},{outputs}]" not in text
