"""The factorisations of `jssm.kalman.linalg` against JAX's own, which call LAPACK on a CPU."""

import functools
import multiprocessing
import timeit
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import CORES, header, row
from jssm.kalman import linalg

STEPS = 100
PATIENCE = 15  # seconds


def whiten_by_lapack(cov):
    factor = jnp.linalg.cholesky(cov)
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(cov)), lower=True)


ROUTINES = {
    "whiten": {
        "LAPACK": whiten_by_lapack,
        "jssm": lambda cov: linalg.whiten(cov, jnp.ones(len(cov), bool), jnp.zeros(len(cov)))[0],
    },
    "solve": {
        "LAPACK": lambda cov: jnp.linalg.solve(cov, cov + 1),
        "jssm": lambda cov: linalg.solve(cov, cov + 1),
    },
}


def compiled(routine, batch, size, steps):
    """Return a call that applies `routine` to a batch at each step of a scan, as a filter does."""
    jax.config.update("jax_enable_x64", True)
    roots = np.random.default_rng(0).normal(size=(steps, batch, size, size))
    covs = jnp.asarray(roots @ roots.swapaxes(-1, -2) + np.eye(size))
    program = jax.jit(functools.partial(jax.lax.map, jax.vmap(routine))).lower(covs).compile()
    return lambda: program(covs).block_until_ready()


def run_in_threads(name, library, threads, started):
    call = compiled(ROUTINES[name][library], 4096, 13, 2)
    started.set()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda _: call(), range(10 * threads)))


def outcome(*arguments):
    """Tell whether `run_in_threads` ends, in a process of its own."""
    context = multiprocessing.get_context("spawn")
    started = context.Event()
    child = context.Process(target=run_in_threads, args=(*arguments, started))
    child.start()
    started.wait(4 * PATIENCE)
    child.join(PATIENCE)
    result = {None: "hangs", 0: "ends"}.get(child.exitcode, "fails")
    child.kill()
    return result


def main():
    title = f"Batches of 4,096 matrices of size 13 (JAX {jax.__version__}, {CORES} cores)"
    header(title, "routine", "threads", "LAPACK", "jssm")
    for name, libraries in ROUTINES.items():
        for threads in (1, max(CORES, 2)):
            row(name, threads, *(outcome(name, library, threads) for library in libraries))
    header("Microseconds for a batch of 128", "routine", "size", "LAPACK", "jssm")
    for name, libraries in ROUTINES.items():
        for size in (1, 4, 13):
            calls = (compiled(routine, 128, size, STEPS) for routine in libraries.values())
            row(name, size, *(1e6 * min(timeit.repeat(c, number=1)) / STEPS for c in calls))


if __name__ == "__main__":
    main()
