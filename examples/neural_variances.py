"""Train a small Equinox network to emit each series' variances, through the likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jssm

rng = np.random.default_rng(0)
features = rng.uniform(-1, 1, (64, 2))
true_logs = features @ [[1.5, 0], [0, -1]] - [1, 0]  # of the level's and the noise's variance
level, noise = np.exp(true_logs.T[..., None] / 2) * rng.normal(size=(2, 64, 60))
y = level.cumsum(1) + noise

model = jssm.Level() + jssm.Noise()
network = eqx.nn.MLP(2, 2, width_size=8, depth=1, key=jax.random.key(0))
optimizer = optax.adam(0.03)
state = optimizer.init(eqx.filter(network, eqx.is_array))


def loss(network):
    def one(x, y):
        level_var, noise_var = jnp.exp(network(x))
        return -model.loglik({"level.var": level_var, "noise.var": noise_var}, y)

    return jax.vmap(one)(features, y).mean()


@eqx.filter_jit
def step(network, state):
    updates, state = optimizer.update(eqx.filter_grad(loss)(network), state)
    return eqx.apply_updates(network, updates), state


for _ in range(150):
    network, state = step(network, state)
match = np.corrcoef(np.ravel(jax.vmap(network)(features)), true_logs.ravel())[0, 1]
print(f"The learned log variances have a correlation of {match:.1f} with the true ones.")
