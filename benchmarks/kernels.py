"""The smoother and the gradient of the general filter, and how they grow with the length."""

import numpy as np

from benchmarks.harness import CORES, header, measure, row

SERIES, STEPS, STATES = 512, 120, 13


def problem(series=SERIES, steps=STEPS):
    """Trend + seasonal(12) + noise: T, Z, and each series' variances and data."""
    rng = np.random.default_rng(0)
    transition = np.eye(STATES, k=-1)
    transition[:3] = np.r_[1, 1, [0] * 11], np.r_[0, 1, [0] * 11], np.r_[0, 0, [-1] * 11]
    design = np.eye(1, STATES) + np.eye(1, STATES, 2)
    return (
        transition,
        design,
        rng.uniform(0.1, 1, (series, 4)),
        rng.normal(size=(series, steps)).cumsum(1),
    )


def compiled(one, *arrays):
    import jax

    jax.config.update("jax_enable_x64", True)
    function, arrays = jax.jit(jax.vmap(one)), jax.device_put(arrays)
    return lambda: np.asarray(jax.tree.leaves(jax.block_until_ready(function(*arrays)))[0][:4])


def jssm(task, diffuse=False, series=SERIES, steps=STEPS):
    import jax
    import jax.numpy as jnp

    import jssm

    transition, design, variances, y = problem(series, steps)

    def system(v):
        return jssm.System(
            transition=transition,
            design=design,
            state_cov=jnp.diag(jnp.pad(v[:3], (0, STATES - 3))),
            obs_cov=v[3:, None],
            initial=None if diffuse else jssm.Initial(cov=100 * np.eye(STATES)),
        )

    if task == "smooth":
        # Means and covariances, which is all that simdkalman gives.
        return compiled(lambda v, y: jssm.smooth(system(v), y)[:2], variances, y)
    gradient = jax.value_and_grad(lambda v, y: jssm.loglik(system(v), y))
    return compiled(lambda v, y: gradient(v, y)[::-1], variances, y)


def dynamax(task):
    import jax
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm import inference

    transition, design, variances, y = problem()

    def params(v):
        noise = jnp.diag(jnp.pad(v[:3], (0, STATES - 3)))
        first = jnp.zeros(STATES), 100 * jnp.eye(STATES)
        return inference.make_lgssm_params(
            *first, jnp.array(transition), noise, jnp.array(design), v[3:, None]
        )

    def smooth(v, y):
        found = inference.lgssm_smoother(params(v), y[:, None])
        return found.smoothed_means, found.smoothed_covariances

    gradient = jax.value_and_grad(
        lambda v, y: inference.lgssm_filter(params(v), y[:, None]).marginal_loglik
    )
    return compiled(smooth if task == "smooth" else lambda v, y: gradient(v, y)[::-1], variances, y)


def simdkalman(task):
    import simdkalman

    transition, design, v, y = problem()
    noise = np.pad(v[:, :3], ((0, 0), (0, STATES - 3)))[:, None] * np.eye(STATES)
    kalman = simdkalman.KalmanFilter(transition, noise, design, v[:, 3:, None])
    first = {"initial_value": np.zeros(STATES), "initial_covariance": 100 * np.eye(STATES)}
    return lambda: kalman.smooth(y, observations=False, **first).states.mean[:4]


def compare(task, *peers):
    ours = measure(jssm, task, repeats=15)
    header(
        f"{task}: {SERIES} series of {STEPS} steps and {STATES} states",
        "library",
        "seconds",
        "ratio",
        "largest difference",
    )
    row("jssm", ours.warm, "", "")
    row("jssm, from an exact diffuse start", measure(jssm, task, True, repeats=7).warm, "", "")
    for peer in peers:
        theirs = measure(peer, task, repeats=3)
        row(
            peer.__name__,
            theirs.warm,
            theirs.warm / ours.warm,
            float(np.abs(theirs.result - ours.result).max()),
        )


def length():
    header(
        f"One series of {STATES} states, from a diffuse start", "task", "steps", "seconds", "GiB"
    )
    for task in ("smooth", "gradient"):
        for steps in (10_000, 30_000, 100_000):
            found = measure(jssm, task, True, 1, steps, repeats=3)
            row(task, f"{steps:,}", found.warm, found.memory)


def product(size=1000):
    matrix = np.ones((size, size))
    return lambda: (matrix @ matrix)[0, 0]


def inner():
    header(
        "The native likelihood and gradient, from a known prior",
        *("microseconds a series and core", "GFLOP/s a core", "a large matrix product's", "share"),
    )
    seconds = CORES * measure(jssm, "gradient", repeats=30).warm / SERIES
    entries, peak = np.count_nonzero(problem()[0]), 2 / measure(product, repeats=9).warm
    # Multiply-adds of a step: T on both sides of P, then of its gradient; and two rank-one passes.
    work = 2 * 1.5 * entries * (STATES + 1) + 2 * STATES * (STATES + 1)
    rate = 2 * work * STEPS / seconds / 1e9
    row(1e6 * seconds, rate, peak, f"{rate / peak:.0%}")


CASES = {
    "inner": inner,
    "smooth": lambda: compare("smooth", dynamax, simdkalman),
    "gradient": lambda: compare("gradient", dynamax),
    "length": length,
}


def main(*cases):
    for case in cases or CASES:
        CASES[case]()
