"""The smoother and the gradient of the general filter, and how they grow with the length."""

import numpy as np

from benchmarks import ratios
from benchmarks.harness import CORES, SAMPLE, Share, batched_in_jax, header, measure, row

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


def jssm_system(variances, diffuse):
    import jax.numpy as jnp

    import jssm

    transition, design = problem(1, 1)[:2]
    return jssm.System(
        transition=transition,
        design=design,
        state_cov=jnp.diag(jnp.pad(variances[:3], (0, STATES - 3))),
        obs_cov=variances[3:, None],
        initial=None if diffuse else jssm.Initial(cov=100 * np.eye(STATES)),
    )


def dynamax_params(variances, first_variance=100):
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm import inference

    transition, design = map(jnp.array, problem(1, 1)[:2])
    noise = jnp.diag(jnp.pad(variances[:3], (0, STATES - 3)))
    first = jnp.zeros(STATES), first_variance * jnp.eye(STATES)
    return inference.make_lgssm_params(*first, transition, noise, design, variances[3:, None])


def jssm(task, diffuse=False, series=SERIES, steps=STEPS):
    import jax

    import jssm

    arrays = problem(series, steps)[2:]
    if task == "smooth":
        # Means and covariances, which is all that simdkalman gives.
        return batched_in_jax(lambda v, y: jssm.smooth(jssm_system(v, diffuse), y)[:2], *arrays)
    gradient = jax.value_and_grad(lambda v, y: jssm.loglik(jssm_system(v, diffuse), y))
    return batched_in_jax(lambda v, y: gradient(v, y)[::-1], *arrays)


def dynamax(task, share):
    import jax
    from dynamax.linear_gaussian_ssm import inference

    def smooth(v, y):
        found = inference.lgssm_smoother(dynamax_params(v), y[:, None])
        return found.smoothed_means, found.smoothed_covariances

    gradient = jax.value_and_grad(
        lambda v, y: inference.lgssm_filter(dynamax_params(v), y[:, None]).marginal_loglik
    )
    return batched_in_jax(
        smooth if task == "smooth" else lambda v, y: gradient(v, y)[::-1],
        *share.of(*problem()[2:]),
    )


def simdkalman(task, share):
    import simdkalman

    transition, design, *arrays = problem()
    first = {"initial_value": np.zeros(STATES), "initial_covariance": 100 * np.eye(STATES)}

    def smooth(v, y):
        noise = np.pad(v[:, :3], ((0, 0), (0, STATES - 3)))[:, None] * np.eye(STATES)
        kalman = simdkalman.KalmanFilter(transition, noise, design, v[:, 3:, None])
        return kalman.smooth(y, observations=False, **first).states.mean[:SAMPLE]

    return lambda: smooth(*share.of(*arrays))


def compare(task, label, *peers):
    ours, diffuse = ratios.measure(jssm, task, repeats=15), measure(jssm, task, True, repeats=7)
    title = f"{SERIES} series of {STEPS} steps and {STATES} states"
    ratios.header(title, "largest difference", "from a diffuse start, s")
    for peer in peers:
        theirs = ratios.fastest(peer, task, repeats=5)
        difference = float(np.abs(theirs.result - ours[0].result).max())
        ratios.row(label, ours, peer.__name__, theirs, difference, diffuse.warm)


def one_core():
    """The scan does not spread a batch over cores, so this gives dynamax only one as well."""
    header("The scan's likelihood and gradient, on one core", "start", "seconds", "dynamax, ratio")
    theirs = measure(dynamax, "gradient", Share(), repeats=15, core=0)
    for diffuse in (False, True):
        ours = measure(jssm, "gradient", diffuse, repeats=15, backend="scan", core=0)
        row("diffuse" if diffuse else "known", ours.warm, theirs.warm / ours.warm)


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
    "smooth": lambda: compare("smooth", "smoother", dynamax, simdkalman),
    "gradient": lambda: compare("gradient", "likelihood and gradient", dynamax),
    "core": one_core,
    "length": length,
}


def main(*cases):
    for case in cases or CASES:
        CASES[case]()
