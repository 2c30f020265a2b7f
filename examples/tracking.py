"""Track many simulated objects by range and bearing, and learn how hard each one manoeuvres."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jssm

jax.config.update("jax_enable_x64", True)
MOVE = np.eye(4) + np.eye(4, k=2)  # The state is a position and a velocity.
PUSH = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))


def sense(state):
    return jnp.array([jnp.hypot(state[0], state[1]), jnp.arctan2(state[1], state[0])])


def difference(one, other):
    return jnp.array([one[0] - other[0], (one[1] - other[1] + np.pi) % (2 * np.pi) - np.pi])


def radar(params):
    return jssm.NonlinearSystem(
        transition=lambda state: MOVE @ state,
        observation=sense,
        state_cov=params["manoeuvre"] * PUSH,
        obs_cov=jnp.diag(jnp.array([params["range"], 0.005**2])),
        initial=jssm.Initial(mean=[-300, 0, 0, 0], cov=np.diag([400, 400, 1, 1])),
        residual=difference,
    )


truth = {"manoeuvre": np.geomspace(0.001, 0.1, 64), "range": np.full(64, 4.0)}
keys = jax.random.split(jax.random.key(0), 64)
paths = jax.vmap(lambda key, params: jssm.simulate(key, radar(params), 120))(keys, truth)
seen = np.asarray(paths.observations)

model = jssm.Custom(
    radar, {"manoeuvre": jssm.Param(0.01, lower=0), "range": jssm.Param(1.0, lower=0)}
)
fit = jssm.fit(model, seen)
learned, tracks = fit.params["manoeuvre"], fit.states().mean[..., :2]
raw = seen[..., :1] * np.stack([np.cos(seen[..., 1]), np.sin(seen[..., 1])], -1)
before, after = (np.linalg.norm(x - paths.states[..., :2], axis=2).mean() for x in (raw, tracks))
print(
    f"{fit.converged.sum()} of 64 converged. The error of a position falls from {before:.1f} to "
    f"{after:.1f}."
)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for i in range(0, 36, 7):
    left.plot(*raw[i].T, ".", color="0.7", markersize=2)
    left.plot(*tracks[i].T, linewidth=1.2)
left.set(title="Radar returns, and smoothed tracks", aspect="equal", adjustable="datalim")
right.loglog(truth["manoeuvre"], learned, "o", markersize=4)
right.axline((0.001, 0.001), (0.1, 0.1), color="0.7")
right.set(title="Each object's manoeuvre variance", xlabel="true", ylabel="learned")
figure.savefig("tracking.png", dpi=130)
