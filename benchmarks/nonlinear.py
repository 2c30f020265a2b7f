"""Extended and unscented filters of 1,000 pendulums of 200 steps, beside dynamax and filterpy."""

import functools

import numpy as np

from benchmarks import ratios
from benchmarks.harness import SAMPLE, batched_in_jax, in_processes, measure

COUNT, STEPS, FILTERPY_COUNT = 1000, 200, 200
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


def in_jax(library, method, share):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    f, h, y = lambda x: swing(x, jnp), lambda x: jnp.sin(x[:1]), data()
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

    return batched_in_jax(one, *share.of(y))


def filterpy_means(method, y):
    from filterpy import kalman

    if method == "extended":
        peer = kalman.ExtendedKalmanFilter(2, 1)
    else:
        points = kalman.MerweScaledSigmaPoints(2, 1, 2, 1)
        peer = kalman.UnscentedKalmanFilter(
            2, 1, 1, lambda x: np.sin(x[:1]), lambda x, _: swing(x), points
        )
    peer.x, peer.P, peer.Q, peer.R, means = MEAN.copy(), COV.copy(), Q, H, []
    for value in y:
        if method == "extended":
            peer.update(value, lambda x: np.array([[np.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))
            means.append(peer.x)
            slope = np.array([[1, 0.05], [-0.49 * np.cos(peer.x[0]), 1]])
            peer.x, peer.P = swing(peer.x), slope @ peer.P @ slope.T + Q
        else:
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)
            peer.update(value)
            means.append(peer.x)
            peer.predict()
    return means


def filterpy(method):
    import filterpy.kalman  # noqa: F401

    one, y = functools.partial(filterpy_means, method), data()[:FILTERPY_COUNT]
    return lambda: np.array(in_processes(one, y)[:SAMPLE])


def main():
    ratios.header(f"Filtered means and covariances of {COUNT:,} pendulums", "largest difference")
    for method in ("extended", "unscented"):
        # These filters have no native twin, so both back ends are one. Sharing helps all alike.
        ours = ratios.fastest(in_jax, "jssm", method, repeats=9)
        peers = {
            "dynamax": (ratios.fastest(in_jax, "dynamax", method, repeats=9), COUNT),
            "filterpy": (measure(filterpy, method, repeats=1), FILTERPY_COUNT),
        }
        for name, (theirs, count) in peers.items():
            difference = float(np.abs(theirs.result - ours.result).max())
            label = f"{method} filter"
            ratios.row(label, (ours, ours), name, theirs, difference, sample=(count, COUNT))
