"""The work that is checked and timed, as each library does it.

Each library's function returns its tasks by name. A task takes the variances and the values of a
batch, and returns arrays that have a first axis of series.
"""

import jax
import numpy as np

from benchmarks import fitting, kernels

STEPS, STATES, HORIZON = kernels.STEPS, kernels.STATES, 18
MISSING_SHARE = 0.1
FITS = "fit", "fit, gaps"


def inputs(task, series, dtype):
    """Return a task's arguments. Their values are the same in float32 as in float64."""
    rng = np.random.default_rng(0)
    variances, y = rng.uniform(0.1, 1, (series, 4)), fitting.simulated(series, STEPS, 12)
    if "gaps" in task:
        y[rng.random(y.shape) < MISSING_SHARE] = np.nan
    return tuple(array.astype(np.float32).astype(dtype) for array in (variances, y))


def _batched(tasks):
    return {name: jax.jit(jax.vmap(function)) for name, function in tasks.items()}


def of_jssm():
    """Return the tasks that dynamax can do too, and then those that need a diffuse start."""
    import jssm

    model = jssm.Trend() + jssm.Seasonal(12) + jssm.Noise()

    def from_prior(variances):
        return kernels.jssm_system(variances, diffuse=False)

    def diffuse(variances):
        return model.system(dict(zip(model.param_names, variances, strict=True)))

    def moments(result):
        return result.mean, result.cov

    def fit(_, y):
        return jssm.fit(model, y, dtype=y.dtype, progress=False).loglik

    pure = {
        "likelihood": lambda v, y: jssm.loglik(from_prior(v), y),
        "gradient": jax.value_and_grad(lambda v, y: jssm.loglik(from_prior(v), y)),
        "filter": lambda v, y: moments(jssm.filter(from_prior(v), y)),
        "smoother": lambda v, y: moments(jssm.smooth(from_prior(v), y)),
        "forecast": lambda v, y: moments(jssm.forecast(from_prior(v), y, HORIZON)),
        "gradient, diffuse, gaps": jax.value_and_grad(lambda v, y: jssm.loglik(diffuse(v), y)),
        "smoother, diffuse, gaps": lambda v, y: moments(jssm.smooth(diffuse(v), y)),
    }
    return _batched(pure) | dict.fromkeys(FITS, fit)


def of_dynamax():
    """Return the tasks that start from a prior and have no gaps. dynamax takes no others."""
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM, inference

    def filtered(variances, y):
        return inference.lgssm_filter(kernels.dynamax_params(variances), y[:, None])

    def likelihood(variances, y):
        return filtered(variances, y).marginal_loglik

    def filtered_moments(variances, y):
        result = filtered(variances, y)
        return result.filtered_means, result.filtered_covariances

    def smoothed_moments(variances, y):
        result = inference.lgssm_smoother(kernels.dynamax_params(variances), y[:, None])
        return result.smoothed_means, result.smoothed_covariances

    def forecast(variances, y):
        params = kernels.dynamax_params(variances)
        *_, mean, cov = LinearGaussianSSM(STATES, 1).forecast(params, y[:, None], HORIZON)
        return mean, cov

    tasks = {
        "likelihood": likelihood,
        "gradient": jax.value_and_grad(likelihood),
        "filter": filtered_moments,
        "smoother": smoothed_moments,
        "forecast": forecast,
    }
    return _batched(tasks)
