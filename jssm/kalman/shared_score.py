"""The score and the smoothed sums, for series that have the same gaps.

`score.py` carries B = r' r - N, which takes the fewest operations for one series. Here r and N are
carried apart, as in `backward.py`. Under vmap, all work on covariances is then done only once, and
a series adds only products with vectors. With x the smoothed mean, and N+ and r+ those of the next
step:

    u = w - r+ K'      D = I + K N+ K'      L = T - K' G Z      V = P - P N P

    d(R Q R') = (r+' r+ - N+) / 2     dc = r+     dT = r+' x - N+ L P
    dH = G' (u' u - D) G / 2          dd = u G    dZ = G' (u' x - (G Z - K N+ L) P)

Means are multiplied by C, as in `score.py`.
"""

from __future__ import annotations

from collections.abc import Collection

import jax.numpy as jnp
from jax import Array

from jssm.kalman import backward, forward, score
from jssm.kalman.backward import Score
from jssm.kalman.forward import ForwardPass, StepRecord
from jssm.kalman.gain import closed_loop
from jssm.kalman.lanes.stages import at_once
from jssm.kalman.linalg import matmul, symmetric
from jssm.kalman.score import Gradients
from jssm.kalman.timeline import Matrices, Observed, scan_steps


def run(
    data: Observed, scale: Array, wanted: Collection[str], weights: Array | None, observed: Array
) -> tuple[ForwardPass, Gradients]:
    """Do as `score.run` does. `observed` is as in `forward.run`."""
    forward_pass, matrices = forward.run(*data, observed=observed), data.matrices
    root = score.second_moment_root(forward_pass, scale)
    records = forward_pass.records
    records = records._replace(innovation=forward.in_basis(root, records.innovation))
    varying, sums = score.summed_apart(matrices, wanted, weights)

    def step(
        carry: tuple[Score, Gradients], now: Matrices, inputs: tuple[StepRecord, Array | None]
    ) -> tuple[tuple[Score, Gradients], Gradients]:
        (after, sums), (record, weight) = carry, inputs
        before = backward.step(after, now, record)
        found = _gradients(after, before, now, record, root, weight)
        sums = {name: total + found[name] for name, total in sums.items()}
        return (before, at_once(sums)), {name: found[name] for name in varying}

    last = backward.zero(forward_pass), sums
    ((r, N), sums), by_step = scan_steps(step, last, matrices, (records, weights), reverse=True)
    on_start = {"first_mean": matmul(root.T, r), "first_cov": symmetric(matmul(r.T, r) - N) / 2}
    return forward_pass, sums | by_step | on_start


def _gradients(
    after: Score,
    before: Score,
    now: Matrices,
    record: StepRecord,
    root: Array,
    weight: Array | None,
) -> Gradients:
    """Return the gradients in one step's arrays, and what it adds to the smoothed sums."""
    (r, N), (a, P), G, K = after, record.predicted, record.gain.whitener, record.gain.gain
    L, design = closed_loop(record.gain, now)
    on_y = backward.smoothing_error(record, r, record.innovation)
    x, NL = matmul(root, a) + matmul(before.r, P), matmul(N, L)
    on_y, x, NL, KN = at_once((on_y, x, NL, matmul(K, N)))
    D = jnp.eye(len(G), dtype=G.dtype) + matmul(KN, K.T)
    found = {
        "transition": matmul(r.T, x) - matmul(NL, P),
        "design": matmul(on_y.T, x) - matmul(G.T, matmul(design - matmul(K, NL), P)),
        "noise_cov": (matmul(r.T, r) - N) / 2,
        "obs_cov": (matmul(on_y.T, on_y) - matmul(G.T, matmul(D, G))) / 2,
        "state_intercept": r[0] * root[0, 0],
        "obs_intercept": on_y[0] * root[0, 0],
        "y": -on_y[0] * root[0, 0],
    }
    if weight is None:
        return found
    products = matmul(x.T, x) + P - matmul(matmul(P, before.N), P)
    return found | score.weighted(weight, x[0], products)
