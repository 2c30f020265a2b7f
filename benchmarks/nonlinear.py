"""Extended and unscented filters of 1,000 pendulums of 200 steps, beside dynamax and filterpy."""

import numpy as np

from benchmarks.harness import CORES, header, measure, row

COUNT, STEPS, SAMPLE = 1000, 200, 20
MEAN, COV = np.array([1.2, 0]), np.diag([0.1, 0.2])
Q, H = np.array([[0.002, 0.001], [0.001, 0.02]]), np.array([[0.05]])


def swing(x, module=np):
    return module.array([x[0] + 0.05 * x[1], x[1] - 0.49 * module.sin(x[0])])


def data():
    rng, state, rows = np.random.default_rng(0), np.tile(MEAN, (COUNT, 1)).T, []
    for _ in range(STEPS):
        rows.append(np.sin(state[0]) + H[0, 0] ** 0.5 * rng.normal(size=COUNT))
        state = swing(state) + np.linalg.cholesky(Q) @ rng.normal(size=(2, COUNT))
    return np.transpose(rows)[..., None]


def in_jax(library, method):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    f, h, y = lambda x: swing(x, jnp), lambda x: jnp.sin(x[:1]), jnp.asarray(data())
    if library == "jssm":
        import jssm

        parts = {"state_cov": Q, "obs_cov": H, "initial": jssm.Initial(mean=MEAN, cov=COV)}
        system = jssm.NonlinearSystem(transition=f, observation=h, **parts)

        def one(y):
            found = jssm.filter(system, y, method=method)
            return found.mean, found.cov, found.loglik
    else:
        from dynamax import nonlinear_gaussian_ssm as peer

        params = peer.ParamsNLGSSM(
            *map(jnp.asarray, (MEAN, COV)), f, jnp.asarray(Q), h, jnp.asarray(H)
        )

        def one(y):
            if method == "extended":
                found = peer.extended_kalman_filter(params, y)
            else:
                found = peer.unscented_kalman_filter(params, y, peer.UKFHyperParams(1.0, 2, 1))
            return found.filtered_means, found.filtered_covariances, found.marginal_loglik

    batch = jax.jit(jax.vmap(one))
    return lambda: np.asarray(jax.block_until_ready(batch(y))[0])[:SAMPLE]


def filterpy(method):
    from filterpy import kalman

    def one(y):
        if method == "extended":
            peer = kalman.ExtendedKalmanFilter(2, 1)
        else:
            points = kalman.MerweScaledSigmaPoints(2, 1, 2, 1)
            peer = kalman.UnscentedKalmanFilter(
                2, 1, 1, lambda x: np.sin(x[:1]), lambda x, _: swing(x), points
            )
        peer.x, peer.P, peer.Q, peer.R = MEAN.copy(), COV.copy(), Q, H
        for value in y:
            if method == "extended":
                peer.update(value, lambda x: np.array([[np.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))
                yield peer.x
                slope = np.array([[1, 0.05], [-0.49 * np.cos(peer.x[0]), 1]])
                peer.x, peer.P = swing(peer.x), slope @ peer.P @ slope.T + Q
            else:
                peer.sigmas_f = points.sigma_points(peer.x, peer.P)
                peer.update(value)
                yield peer.x
                peer.predict()

    sample = data()[:SAMPLE]
    return lambda: np.array([list(one(y)) for y in sample])


def main():
    header(
        "Filtered means and covariances", "method", "warm, s", "peer", "ratio", "largest difference"
    )
    for method in ("extended", "unscented"):
        ours = measure(in_jax, "jssm", method, repeats=7)
        peers = {
            "dynamax": (measure(in_jax, "dynamax", method, repeats=7), 1),
            f"filterpy, from {SAMPLE}, as if on all cores": (
                measure(filterpy, method),
                COUNT / SAMPLE / CORES,
            ),
        }
        for name, (theirs, factor) in peers.items():
            difference = float(np.abs(theirs.result - ours.result).max())
            row(method, ours.warm, name, theirs.warm * factor / ours.warm, difference)
