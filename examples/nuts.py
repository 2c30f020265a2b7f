"""Hand a model's posterior to blackjax's NUTS. The data are the flow of the Nile (Cobb 1978)."""

import blackjax
import jax
import numpy as np
from statsmodels.datasets import nile

import jssm

jax.config.update("jax_enable_x64", True)

priors = {"level.var": jssm.InverseGamma(2, 2000), "noise.var": jssm.InverseGamma(2, 15000)}
y = nile.load_pandas().data["volume"].to_numpy(float)
target = jssm.posterior(jssm.Level() + jssm.Noise(), y, priors=priors)

warmup_key, sample_key = jax.random.split(jax.random.key(0))
adaptation = blackjax.window_adaptation(blackjax.nuts, target.log_density)
(state, settings), _ = adaptation.run(warmup_key, target.initial, num_steps=300)
nuts = blackjax.nuts(target.log_density, **settings)


def step(state, key):
    state, _ = nuts.step(key, state)
    return state, target.params(state.position)


_, draws = jax.lax.scan(step, state, jax.random.split(sample_key, 2000))
for name, values in draws.items():
    print(f"{name}: posterior median {np.median(values):.2g}")
