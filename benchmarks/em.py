"""EM on 500 series, each with T, Z, Q, H and the first state of 2 states and 3 outputs to find.

Every library takes the same number of plain EM steps from the same start. jssm takes them by `fit`,
and by `jit(vmap(em))`, which is how dynamax is called. Apart from that, jssm's default,
accelerated EM is run until its mean log-likelihood is as high as dynamax's.
"""

import numpy as np

from benchmarks import ratios
from benchmarks.harness import batched_in_jax, header, in_processes, measure, row

SERIES, STEPS, ITERATIONS = 500, 100, 100
START = {
    "transition": np.array([[0.5, 0], [0, 0.4]]),
    "design": np.array([[1, 0], [0, 1], [0.5, 0.5]]),
    "state_cov": np.eye(2),
    "obs_cov": np.eye(3),
    "initial_mean": np.zeros(2),
    "initial_cov": np.eye(2),
}


def data():
    rng, states = np.random.default_rng(0), np.zeros((SERIES, STEPS, 2))
    for t in range(STEPS):
        states[:, t] = states[:, t - 1] @ [[0.9, 0.2], [-0.2, 0.8]] + rng.normal(size=(SERIES, 2))
    return states @ rng.normal(size=(SERIES, 2, 3)) + rng.normal(size=(SERIES, STEPS, 3))


def jssm(steps, accelerate):
    import jssm

    y, model = data(), jssm.LinearGaussian(**{name: np.nan + x for name, x in START.items()})

    def run():
        options = {"start": START, "max_iterations": steps, "accelerate": accelerate}
        fit = jssm.fit(model, y, method="em", **options)
        return fit.trace, fit.iterations

    return run


def jssm_pure():
    import jax

    jax.config.update("jax_enable_x64", True)
    import jssm

    model = jssm.LinearGaussian(**{name: np.nan + x for name, x in START.items()})
    options = {"start": START, "max_iterations": ITERATIONS, "accelerate": False}
    program, y = jax.jit(jax.vmap(lambda y: jssm.em(model, y, **options))), jax.device_put(data())

    def run():
        estimate = program(y)
        return np.asarray(estimate.trace), np.asarray(estimate.iterations)

    return run


def pykalman_one(y):
    from pykalman import KalmanFilter

    names = (
        "transition_matrices observation_matrices transition_covariance observation_covariance "
        "initial_state_mean initial_state_covariance"
    )
    kalman = KalmanFilter(
        **dict(zip(names.split(), START.values(), strict=True)), em_vars=names.split()
    )
    return kalman.em(y, n_iter=ITERATIONS).loglikelihood(y)


def pykalman(count):
    import pykalman  # noqa: F401

    y = data()[:count]
    return lambda: np.array(in_processes(pykalman_one, y))


def dynamax(share):
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    model = LinearGaussianSSM(2, 3, has_dynamics_bias=False, has_emissions_bias=False)
    names = (
        "dynamics_weights emission_weights dynamics_covariance emission_covariance "
        "initial_mean initial_covariance"
    )
    params, properties = model.initialize(
        jax.random.key(0),
        **dict(zip(names.split(), jax.device_put(list(START.values())), strict=True)),
    )

    def one(y):
        return model.marginal_log_prob(
            model.fit_em(params, properties, y, num_iters=ITERATIONS, verbose=False)[0], y
        )

    return batched_in_jax(one, *share.of(data()))


def main():
    ratios.header(
        f"EM: {SERIES} series of {STEPS} steps", "jssm's steps", "mean loglik: jssm, peer"
    )
    ours = ratios.measure(jssm, ITERATIONS, False)
    traces, steps = ours[0].result
    peers = {
        "dynamax": (ratios.fastest(dynamax, repeats=1), SERIES),
        "pykalman": (measure(pykalman, 8, repeats=1), 8),
    }
    for name, (theirs, count) in peers.items():
        logliks = f"{traces[: len(theirs.result), -1].mean():.2f}, {theirs.result.mean():.2f}"
        more = steps.mean(), logliks
        ratios.row(f"{ITERATIONS} EM steps", ours, name, theirs, *more, sample=(count, SERIES))
    pure, theirs = ratios.measure(jssm_pure), peers["dynamax"][0]
    traces, steps = pure[0].result
    logliks = f"{traces[: len(theirs.result), -1].mean():.2f}, {theirs.result.mean():.2f}"
    ratios.row(f"{ITERATIONS} EM steps, inside jit", pure, "dynamax", theirs, steps.mean(), logliks)

    goal, traces = peers["dynamax"][0].result, measure(jssm, ITERATIONS, True).result[0]
    steps = int(np.flatnonzero(traces[: len(goal)].mean(0) >= goal.mean())[0])
    header(f"Accelerated EM, up to dynamax's likelihood of {len(goal)} series", "steps", "warm, s")
    row(steps, measure(jssm, steps, True, repeats=2).warm)
