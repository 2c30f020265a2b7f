"""Timing of one function in a process of its own, and tables of the results."""

import contextlib
import functools
import importlib
import multiprocessing
import os
import pickle
import resource
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
SAMPLE = 20  # series, on which the libraries' results are compared


class Timing(NamedTuple):
    cold: float  # seconds from the start of the process to the end of the first call
    warm: float  # the median of the later calls, or the first call if there is no other
    memory: float  # peak resident GiB
    result: Any


def measure(prepare, *arguments, repeats=0, backend=None, core=None):
    """In a new process, call `prepare(*arguments)`, then time the function that it returns."""
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "OPENBLAS_NUM_THREADS": "1",
    }
    request = pickle.dumps((prepare.__module__, prepare.__name__, arguments, repeats, backend))
    command = [sys.executable, "-m", "benchmarks.harness"]
    if core is not None and hasattr(os, "sched_getaffinity"):
        command = ["taskset", "-c", str(sorted(os.sched_getaffinity(0))[core]), *command]
    begin = time.time()
    reply = subprocess.run(
        command,
        input=request,
        stdout=subprocess.PIPE,
        env=environment,
        check=True,
        cwd=Path(__file__).parents[1],
    )
    first_done, *rest = pickle.loads(reply.stdout)
    return Timing(first_done - begin, *rest)


class Share(NamedTuple):
    """The part of a batch that one process takes."""

    position: int = 0
    parts: int = 1

    def of(self, *arrays):
        return [np.array_split(x, self.parts)[self.position] for x in arrays]


def measure_shared(prepare, *arguments, repeats):
    """Time a process on each core, whose last argument is its `Share`. The slowest one counts.

    Threads would not do: JAX's calls of LAPACK can then wait for each other for ever (lapack.py).
    """

    def on(core):
        return measure(prepare, *arguments, Share(core, CORES), repeats=repeats, core=core)

    with ThreadPoolExecutor(CORES) as pool:
        cold, warm, memory, results = zip(*pool.map(on, range(CORES)), strict=True)
    return Timing(max(cold), max(warm), sum(memory), results[0])


def peak_memory():
    # On Linux, ru_maxrss starts from the parent's size.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def header(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    texts = (_number(cell) if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def _number(value):
    return f"{value:,.0f}" if value >= 99.5 else f"{value:.2g}" if value < 1 else f"{value:.3g}"


def batched_in_jax(one, *arrays):
    """Return a call of a function, jitted and vmapped in float64. It gives its first results."""
    import jax

    jax.config.update("jax_enable_x64", True)
    function = jax.jit(jax.vmap(one))

    def run(*arrays):
        return np.asarray(jax.tree.leaves(jax.block_until_ready(function(*arrays)))[0])[:SAMPLE]

    return functools.partial(run, *jax.device_put(arrays))


def in_processes(function, series, chunk=1):
    """Apply a function to each series, on all cores. A process takes `chunk` of them at a time."""
    if len(series) == 1:
        return [function(series[0])]
    with multiprocessing.get_context("fork").Pool(min(CORES, len(series))) as pool:
        return pool.map(function, series, chunksize=chunk)


def _serve():
    module, name, arguments, repeats, backend = pickle.load(sys.stdin.buffer)
    reply, sys.stdout = sys.stdout.buffer, sys.stderr
    ends, seconds = [], []
    with importlib.import_module("jssm").backend(backend) if backend else contextlib.nullcontext():
        function = getattr(importlib.import_module(module), name)(*arguments)
        for _ in range(1 + repeats):
            begin = time.perf_counter()
            result = function()
            seconds.append(time.perf_counter() - begin)
            ends.append(time.time())
    pickle.dump((ends[0], statistics.median(seconds[1:] or seconds), peak_memory(), result), reply)


if __name__ == "__main__":
    _serve()
