"""EM on 500 series: the time to the likelihood that a peer reaches in a fixed number of steps.

Every library estimates T, Z, Q, H and the first state of a model with 2 states and 3 outputs, from
the same start. jssm gets the fewest steps with which its mean log-likelihood is as high.
"""

import numpy as np

from benchmarks.harness import CORES, header, measure, row

SERIES, STEPS, PEER_STEPS = 500, 100, 100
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


def jssm(steps):
    import jssm

    y, model = data(), jssm.LinearGaussian(**{name: np.nan + x for name, x in START.items()})
    return lambda: jssm.fit(model, y, method="em", start=START, max_iterations=steps).trace


def pykalman_one(y):
    from pykalman import KalmanFilter

    names = (
        "transition_matrices observation_matrices transition_covariance observation_covariance "
        "initial_state_mean initial_state_covariance"
    )
    kalman = KalmanFilter(
        **dict(zip(names.split(), START.values(), strict=True)), em_vars=names.split()
    )
    return kalman.em(y, n_iter=PEER_STEPS).loglikelihood(y)


def pykalman(count):
    import multiprocessing

    import pykalman  # noqa: F401

    def run():
        with multiprocessing.get_context("fork").Pool(CORES) as pool:
            return np.array(pool.map(pykalman_one, data()[:count]))

    return run


def dynamax(count):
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
            model.fit_em(params, properties, y, num_iters=PEER_STEPS, verbose=False)[0], y
        )

    function, y = jax.jit(jax.vmap(one)), data()[:count]
    return lambda: np.asarray(function(y))


def main():
    header(
        f"EM: {SERIES} series of {STEPS} steps",
        "peer",
        "its seconds",
        "jssm's steps",
        "jssm's seconds",
        "ratio",
    )
    traces = measure(jssm, PEER_STEPS).result
    for peer, count in ((dynamax, SERIES), (pykalman, 8)):
        theirs = measure(peer, count, repeats=peer is dynamax)
        finite = np.isfinite(theirs.result)
        steps = int(
            np.flatnonzero(traces[:count][finite].mean(0) >= theirs.result[finite].mean())[0]
        )
        ours, seconds = measure(jssm, steps, repeats=2), theirs.warm * SERIES / count
        name = peer.__name__ + f", scaled from {count} series" * (count < SERIES)
        row(name, seconds, steps, ours.warm, seconds / ours.warm)
