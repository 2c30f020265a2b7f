"""Many outputs over 20 trials of 100 steps: pooled EM, a Poisson system, and growth in the outputs.

dynamax's first step of EM gives the first state a covariance that is not positive, and its later
steps are NaN. So it takes its first step again and again, and that step's results are compared.
"""

import numpy as np

from benchmarks import ratios
from benchmarks.harness import header, measure, row

TRIALS, STEPS, ITERATIONS = 20, 100, 100
DYNAMAX_NAMES = {
    "transition": "dynamics_weights",
    "design": "emission_weights",
    "state_intercept": "dynamics_bias",
    "obs_intercept": "emission_bias",
    "state_cov": "dynamics_covariance",
    "obs_cov": "emission_covariance",
    "initial_mean": "initial_mean",
    "initial_cov": "initial_covariance",
}


def truth(states, outputs, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "transition": 0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0],
        "design": 0.4 * rng.normal(size=(outputs, states)),
        "state_intercept": np.zeros(states),
        "obs_intercept": 0.3 * rng.normal(size=outputs) - 0.5,
        "state_cov": 0.1 * np.eye(states),
        "obs_cov": np.eye(outputs),
        "initial_mean": np.zeros(states),
        "initial_cov": np.eye(states),
    }


def signals(params, rng):
    states = rng.normal(size=(TRIALS, STEPS, len(params["transition"])))
    for t in range(1, STEPS):
        states[:, t] = states[:, t - 1] @ params["transition"].T + 0.1**0.5 * states[:, t]
    return states @ params["design"].T + params["obs_intercept"]


def gaussian_data(states, outputs):
    rng = np.random.default_rng(1)
    return rng.normal(signals(truth(states, outputs), rng))


def jssm_em(steps):
    import jssm

    y, start = gaussian_data(10, 60), truth(10, 60, seed=2)
    model = jssm.LinearGaussian(**{name: np.nan + x for name, x in start.items()})
    options = {"start": start, "max_iterations": steps, "accelerate": False, "pooled": True}

    def run():
        fit = jssm.fit(model, y, method="em", **options)
        assert fit.iterations[0] == steps and (np.diff(fit.trace[0]) > 0).all()
        return fit.trace[0, 0], fit.params["design"][0]

    return run


def dynamax_em():
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    y, model = jax.device_put(gaussian_data(10, 60)), LinearGaussianSSM(10, 60)
    start = {DYNAMAX_NAMES[name]: jax.device_put(x) for name, x in truth(10, 60, seed=2).items()}
    params, properties = model.initialize(jax.random.key(0), **start)

    @jax.jit
    def step(params, y):
        sums, logliks = jax.vmap(model.e_step, (None, 0))(params, y)
        return logliks.sum(), model.m_step(params, properties, sums, None)[0]

    def run():
        for _ in range(ITERATIONS):
            loglik, moved = jax.block_until_ready(step(params, y))
        return float(loglik), np.asarray(moved.emissions.weights)

    return run


def value_and_gradient(loglik, params, y):
    """Return a call for the trials' summed likelihood, and the size of its temporary arrays."""
    import jax

    jax.config.update("jax_enable_x64", True)
    arguments = jax.device_put((params, y))
    total = jax.value_and_grad(lambda params, y: jax.vmap(loglik, (None, 0))(params, y).sum())
    program = jax.jit(total).lower(*arguments).compile()
    mebibytes = program.memory_analysis().temp_size_in_bytes / 2**20
    return lambda: (float(jax.block_until_ready(program(*arguments))[0]), mebibytes)


def poisson_problem(outputs):
    params, rng = truth(3, outputs), np.random.default_rng(1)
    y = rng.poisson(np.exp(signals(params, rng))).astype(float)
    return {
        name: params[name] for name in ("transition", "design", "obs_intercept", "state_cov")
    }, y


def jssm_poisson(outputs):
    import jssm

    params, y = poisson_problem(outputs)
    free = {name: np.nan + x for name, x in params.items()}
    latent = jssm.LinearGaussian(
        **free, obs_cov=np.zeros((outputs, outputs)), initial_cov=np.eye(3)
    )
    return value_and_gradient((latent + jssm.Poisson(prior=False)).loglik, params, y)


def jssm_gaussian(outputs):
    import jssm

    params, y = truth(3, outputs), gaussian_data(3, outputs)
    y[np.random.default_rng(2).random(y.shape) < 0.2] = np.nan
    free = {name: np.nan + x for name, x in params.items()}
    model = jssm.LinearGaussian(**free | {"obs_cov": np.diag(np.full(outputs, np.nan))})
    return value_and_gradient(model.loglik, params, y)


def plain_jax_poisson(outputs):
    from benchmarks import plain_poisson

    return value_and_gradient(plain_poisson.loglik, *poisson_problem(outputs))


def em():
    ratios.header("Pooled EM: 10 states, 60 outputs", "first loglik: jssm, peer", "gap in Z")
    ours, theirs = ratios.measure(jssm_em, ITERATIONS), measure(dynamax_em, repeats=2)
    loglik, design = measure(jssm_em, 1).result
    more = f"{loglik:.2f}, {theirs.result[0]:.2f}", np.abs(design - theirs.result[1]).max()
    ratios.row(f"{ITERATIONS} pooled EM steps, 60 outputs", ours, "dynamax", theirs, *more)


def poisson():
    ratios.header("A Poisson system: 3 states, 30 outputs", "loglik: jssm, peer")
    ours = ratios.measure(jssm_poisson, 30, repeats=45)
    theirs = measure(plain_jax_poisson, 30, repeats=45)
    logliks = f"{ours[0].result[0]:.4f}, {theirs.result[0]:.4f}"
    ratios.row("Poisson gradient, 30 outputs", ours, "plain JAX", theirs, logliks)


def growth():
    columns = "model", "back end", "ms", "times as long", "MiB", "times as much"
    header("Value and gradient at 30 and at 300 outputs, with 3 states", *columns)
    for name, prepare in ("Gaussian, with gaps", jssm_gaussian), ("Poisson", jssm_poisson):
        for backend in "native", "scan":
            few, many = (measure(prepare, n, repeats=15, backend=backend) for n in (30, 300))
            times, sizes = (1e3 * few.warm, 1e3 * many.warm), (few.result[1], many.result[1])
            cells = [(f"{a:.3g}, {b:.3g}", b / a) for a, b in (times, sizes)]
            row(name, backend, *cells[0], *cells[1])


def main(*cases):
    for case in em, poisson, growth:
        if not cases or case.__name__ in cases:
            case()
