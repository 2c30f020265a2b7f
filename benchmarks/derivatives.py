"""Derivatives beyond the likelihood's gradient, on one core."""

import numpy as np

from benchmarks import kernels, ratios
from benchmarks.harness import batched_in_jax, header, measure, row
from benchmarks.kernels import SERIES, STATES, STEPS

HORIZON, TRAINING_STEPS = 12, 60
LOSSES = {
    "smoothed": "gradient of a loss on smoothed moments",
    "filtered": "gradient of a loss on filtered moments",
    "filtered means": "gradient of a loss on filtered means",
    "forecast": "gradient of a loss on a forecast",
}


def state_loss(task, mean, cov):
    """Every entry counts, and its gradient depends on its value, so none can be left out."""
    return (mean**2).sum() + (0 if task == "filtered means" else (cov**2).sum())


def forecast_loss(y, mean, variance):
    import jax.numpy as jnp

    return (jnp.log(variance) + (y - mean) ** 2 / variance).sum()


def gradients(loss):
    import jax

    return batched_in_jax(jax.grad(loss), *kernels.problem()[2:])


def jssm(task, diffuse=False):
    import jssm

    def loss(variances, y):
        system = kernels.jssm_system(variances, diffuse)
        if task == "forecast":
            mean, cov = jssm.forecast(system, y[:-HORIZON], HORIZON)
            return forecast_loss(y[-HORIZON:], mean[:, 0], cov[:, 0, 0])
        found = (jssm.smooth if task == "smoothed" else jssm.filter)(system, y)
        return state_loss(task, found.mean, found.cov)

    return gradients(loss)


def dynamax_forecast(params, y, steps):
    """Return the means and variances of a forecast, from dynamax's last filtered state."""
    import jax
    from dynamax.linear_gaussian_ssm import inference

    T, Q = params.dynamics.weights, params.dynamics.cov
    z, h = params.emissions.weights[0], params.emissions.cov[0, 0]

    def ahead(state, _):
        mean, cov = T @ state[0], T @ state[1] @ T.T + Q
        return (mean, cov), (z @ mean, z @ cov @ z + h)

    found = inference.lgssm_filter(params, y[:, None])
    last = found.filtered_means[-1], found.filtered_covariances[-1]
    return jax.lax.scan(ahead, last, length=steps)[1]


def dynamax(task):
    from dynamax.linear_gaussian_ssm import inference

    def loss(variances, y):
        params = kernels.dynamax_params(variances)
        if task == "forecast":
            return forecast_loss(y[-HORIZON:], *dynamax_forecast(params, y[:-HORIZON], HORIZON))
        if task == "smoothed":
            found = inference.lgssm_smoother(params, y[:, None])
            return state_loss(task, found.smoothed_means, found.smoothed_covariances)
        found = inference.lgssm_filter(params, y[:, None])
        return state_loss(task, found.filtered_means, found.filtered_covariances)

    return gradients(loss)


def moments():
    title = f"{SERIES} series of {STEPS} steps and {STATES} states, on one core"
    ratios.header(title, "largest relative difference", "from a diffuse start, s")
    for task in LOSSES:
        ours = ratios.measure(jssm, task, repeats=9, core=0)
        theirs = measure(dynamax, task, repeats=5, core=0)
        diffuse = measure(jssm, task, True, repeats=5, core=0)
        difference = np.abs(theirs.result - ours[0].result).max() / np.abs(theirs.result).max()
        ratios.row(LOSSES[task], ours, "dynamax", theirs, float(difference), diffuse.warm)


def likelihood(order, diffuse):
    """The likelihood's gradient in the log-variances, or its Hessian times a vector."""
    import jax
    import jax.numpy as jnp

    import jssm

    def gradient(variances, y):
        def loglik(logs):
            return jssm.loglik(kernels.jssm_system(jnp.exp(logs), diffuse), y)

        logs = jnp.log(variances)
        if order == 1:
            return jax.grad(loglik)(logs)
        return jax.jvp(jax.grad(loglik), (logs,), (variances,))[1]

    return batched_in_jax(gradient, *kernels.problem()[2:])


def hessian():
    header("A Hessian-vector product, on one core", "start", "seconds", "in gradients")
    for diffuse in (False, True):
        first, second = (measure(likelihood, n, diffuse, repeats=15, core=0) for n in (1, 2))
        row("diffuse" if diffuse else "known", second.warm, second.warm / first.warm)


def long_series(task, steps):
    import jax

    import jssm

    def loss(variances, y):
        system = kernels.jssm_system(variances, diffuse=True)
        if task == "smoothed means":
            return (jssm.smooth(system, y, means_only=True).mean ** 2).sum()
        if task == "filtered means":
            return (jssm.filter(system, y).mean ** 2).sum()
        return jax.grad(jssm.loglik)(system, y).transition.sum()

    return batched_in_jax(jax.grad(loss), *kernels.problem(1, steps)[2:])


def length():
    title = f"Gradients of one series of {STATES} states, from a diffuse start"
    header(title, "loss on", "steps", "seconds", "GiB")
    for task in ("smoothed means", "filtered means", "the score in T"):
        for steps in (10_000, 100_000):
            found = measure(long_series, task, steps, repeats=3)
            row(task, f"{steps:,}", found.warm, found.memory)


def training_loop(library):
    """The loop of examples/forecast_loss.py. dynamax has a wide prior for the diffuse start."""
    from examples import forecast_loss

    def by_dynamax(variances, y):
        return dynamax_forecast(kernels.dynamax_params(variances, 1e5), y, forecast_loss.HORIZON)

    training, test = forecast_loss.load()
    loss, train = forecast_loss.trainer(forecast_loss.forecast if library == "jssm" else by_dynamax)
    return lambda: float(loss(train(training, TRAINING_STEPS), test))


def training():
    ratios.header(f"{TRAINING_STEPS} steps of training, on one core", "loss", "the peer's")
    ours = ratios.measure(training_loop, "jssm", core=0)
    theirs = measure(training_loop, "dynamax", repeats=1, core=0)
    losses = (f"{timing.result:.4f}" for timing in (ours[0], theirs))
    ratios.row("training on a forecast's loss", ours, "dynamax", theirs, *losses)


CASES = {"moments": moments, "hessian": hessian, "training": training, "length": length}


def main(*cases):
    for case in cases or CASES:
        CASES[case]()
