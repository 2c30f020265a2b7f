"""All of one library's tasks on one device, in a process of their own.

dynamax changes JAX's precision when it is imported, and JAX takes most of a card's memory. So no
two runs share a process, and the process that starts them leaves the card alone.
"""

import statistics
import sys
import time
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import harness
from benchmarks.gpu import work

DTYPES = "float64", "float32"
MOST_COMPARED = 256  # series, spread evenly over the batch


class Outcome(NamedTuple):
    first: float  # seconds, with tracing and compiling
    warm: float  # the median of the later calls
    arrays: list[np.ndarray]  # of the series that are compared


class Run(NamedTuple):
    platform: str
    devices: list[str]
    backend: str | None  # jssm's
    outcomes: dict[tuple[str, str], Outcome]  # by task and dtype
    errors: dict[tuple[str, str], str]  # of the tasks that have no outcome


def run(subject, series, repeats):
    """Run "device" or "dynamax" on JAX's default device, or "cpu" as jssm would with no GPU."""
    return harness.measure(prepare, subject, series, repeats).result


def prepare(subject, series, repeats):
    """Return the call for `harness.measure` to make in its new process."""
    if subject == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if subject == "dynamax":
        return lambda: _all(subject, work.of_dynamax(), None, series, repeats)

    import jssm
    from jssm.kalman.native import library

    def of_jssm():
        backend = library.current() if subject == "cpu" else "scan"
        with jssm.backend(backend):
            return _all(subject, work.of_jssm(), backend, series, repeats)

    return of_jssm


def _all(subject, tasks, backend, series, repeats):
    outcomes, errors = {}, {}
    for dtype in DTYPES:
        for name, task in tasks.items():
            print(f"{subject}: {name} in {dtype}", file=sys.stderr, flush=True)
            try:
                with jax.enable_x64(dtype == "float64"):
                    outcomes[name, dtype] = _timed(name, task, series, dtype, repeats)
            except Exception as error:  # Such as a lack of memory. The report then shows it.
                errors[name, dtype] = f"{error!r:.300}"
            jax.clear_caches()  # No first call may profit from an earlier task's trace.
    devices = [device.device_kind for device in jax.local_devices()]
    return Run(jax.default_backend(), devices, backend, outcomes, errors)


def _timed(name, task, series, dtype, repeats):
    arguments = work.inputs(name, series, dtype)
    if name not in work.FITS:  # A fit takes NumPy's arrays, so its time includes the copies.
        arguments = jax.block_until_ready(jax.device_put(arguments))
    seconds = []
    for _ in range(1 + repeats):
        result = None  # frees the last one's memory
        began = time.perf_counter()
        result = jax.block_until_ready(task(*arguments))
        seconds.append(time.perf_counter() - began)
    rows = np.linspace(0, series - 1, min(series, MOST_COMPARED)).round().astype(int)
    arrays = [np.asarray(array)[rows] for array in jax.tree.leaves(result)]
    return Outcome(seconds[0], statistics.median(seconds[1:]), arrays)
