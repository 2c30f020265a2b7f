"""A NumPyro model of many short series, whose level variances share a prior.

jssm's likelihood is one factor. It integrates the states out, so NUTS samples only the variances.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, infer

import jssm

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
level_sizes = 0.5 * np.exp(0.3 * rng.normal(size=(16, 1)))
y = (level_sizes * rng.normal(size=(16, 40))).cumsum(1) + rng.normal(size=(16, 40))
each = jssm.Level() + jssm.Noise()


def model(y):
    typical = numpyro.sample("typical level std", distributions.LogNormal(0, 1))
    spread = numpyro.sample("spread", distributions.HalfNormal(0.5))
    noise = numpyro.sample("noise std", distributions.LogNormal(0, 1))

    def loglik(level, y):
        return each.loglik({"level.var": level**2, "noise.var": noise**2}, y)

    with numpyro.plate("series", len(y)):
        levels = typical * jnp.exp(spread * numpyro.sample("z", distributions.Normal()))
        numpyro.factor("y", jax.vmap(loglik)(levels, y))


sampler = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=400, progress_bar=False)
sampler.run(jax.random.key(0), y)
for name, truth in {"typical level std": 0.5, "noise std": 1.0}.items():
    lower, upper = np.quantile(sampler.get_samples()[name], [0.025, 0.975])
    verdict = "holds" if lower < truth < upper else "misses"
    print(f"{name}: {lower:.2f} to {upper:.2f}, which {verdict} the true {truth}")
