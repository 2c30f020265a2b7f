"""Gaussian processes at uneven times: fits beside celerite2 and tinygp, and one long series."""

import numpy as np

from benchmarks import ratios
from benchmarks.harness import header, measure_shared, row

COUNT, STEPS = 1000, 500
LONG_STEPS = 10_000, 100_000, 1_000_000
NAMES = "matern.var", "matern.length", "noise.var"


def simulated(count, steps):
    """Return times and values of Matern 3/2 + noise. Each series has parameters of its own."""
    rng = np.random.default_rng(0)
    gaps = rng.exponential(size=(steps, count))
    rate = np.sqrt(3) / np.exp(rng.uniform(np.log(3), np.log(30), count))
    value, slope = rng.normal(size=(2, count))
    values = []
    for x in rate * gaps:
        # T is exp(-x) [[1 + x, x], [-x, 1 - x]], and Q = I - T T'.
        (a, b), (c, d) = np.exp(-x) * np.array([[1 + x, x], [-x, 1 - x]])
        first = np.sqrt(np.maximum(1 - a * a - b * b, 1e-15))
        shared = -(a * c + b * d) / first
        second = np.sqrt(np.maximum(1 - c * c - d * d - shared**2, 0))
        one, other = rng.normal(size=(2, count))
        value, slope = (
            a * value + b * slope + first * one,
            c * value + d * slope + shared * one + second * other,
        )
        values.append(value)
    noise = rng.uniform(0.1, 0.7, (count, 1)) * rng.normal(size=(count, steps))
    return gaps.cumsum(0).T, rng.uniform(0.5, 2, (count, 1)) * (np.transpose(values) + noise)


def model():
    import jssm

    return jssm.Matern(1.5) + jssm.Noise()


def jssm_fit(times, y):
    import jssm

    return lambda: jssm.fit(model(), y, times=times).loglik


# The peers return the logs of the parameters. Each searches once, from the middle of the range.


def peers_start(y):
    return np.log([0.8 * y.var(), 10, 0.2 * y.var()])


def celerite2_loss(logs, times, y):
    """Its JAX interface has the gradient, and fits twice as fast as its NumPy one."""
    import celerite2.jax as peer
    import jax.numpy as jnp

    var, length, noise = jnp.exp(logs)
    kernel = peer.terms.Matern32Term(sigma=jnp.sqrt(var), rho=length, eps=1e-5)
    process = peer.GaussianProcess(kernel)
    process.compute(times, diag=noise, check_sorted=False)
    return -process.log_likelihood(y)


def tinygp_loss(logs, times, y):
    import jax.numpy as jnp
    import tinygp

    var, length, noise = jnp.exp(logs)
    kernel = tinygp.kernels.quasisep.Matern32(scale=length, sigma=jnp.sqrt(var))
    process = tinygp.GaussianProcess(kernel, times, diag=noise, assume_sorted=True)
    return -process.log_probability(y)


def peers_fit(peers_loss, times, y, share):
    import jax
    from scipy.optimize import minimize

    jax.config.update("jax_enable_x64", True)
    loss = jax.jit(jax.value_and_grad(peers_loss))

    def one(times, y):
        data = jax.device_put((times, y))
        return minimize(loss, peers_start(y), data, method="L-BFGS-B", jac=True).x

    return lambda: np.array(list(map(one, *share.of(times, y))))


def fits():
    import jssm

    ratios.header("Fits of Matern 3/2 + noise at uneven times", "GiB", "below, above")
    times, y = simulated(COUNT, STEPS)
    ours = ratios.measure(jssm_fit, times, y, repeats=5)
    for peer, loss in {"celerite2": celerite2_loss, "tinygp": tinygp_loss}.items():
        theirs = measure_shared(peers_fit, loss, times, y, repeats=3)
        # A process on each core shares the batch, and only the first one's estimates return.
        rows, estimates = np.s_[: len(theirs.result)], np.exp(theirs.result).T
        fixed = dict(zip(NAMES, estimates, strict=True))
        at_theirs = jssm.fit(model(), y[rows], times=times[rows], fixed=fixed).loglik
        counts = ratios.below_and_above(ours[0].result[rows], at_theirs)
        label = f"Matern 3/2, {COUNT:,} uneven series of {STEPS}"
        ratios.row(label, ours, peer, theirs, ours[0].memory, counts)


def long_gradient(steps):
    import jax

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    times = rng.exponential(size=steps).cumsum()
    y = np.sin(times / 5) + 0.3 * rng.normal(size=steps)
    params = dict(zip(NAMES, (1.0, 10.0, 0.1), strict=True))
    gradient = jax.jit(jax.value_and_grad(lambda p, y, times: model().loglik(p, y, times=times)))
    return lambda: float(jax.block_until_ready(gradient(params, y, times))[0])


def long():
    columns = "points", "native, s", "GiB", "scan, s", "GiB"
    header("Value and gradient of one uneven series, Matern 3/2 + noise", *columns)
    for steps in LONG_STEPS:
        native, scan = ratios.measure(long_gradient, steps, repeats=5)
        row(f"{steps:,}", native.warm, native.memory, scan.warm, scan.memory)


def main(*cases):
    for case in cases or ("fits", "long"):
        {"fits": fits, "long": long}[case]()
