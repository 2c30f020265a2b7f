"""Timing of one function in a process of its own, and tables of the results."""

import importlib
import os
import pickle
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Timing(NamedTuple):
    cold: float  # seconds from the start of the process to the end of the first call
    warm: float  # the median of the later calls, or the first call if there is no other
    memory: float  # peak resident GiB
    result: Any


def measure(prepare, *arguments, repeats=0):
    """In a new process, call `prepare(*arguments)`, then time the function that it returns."""
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "OPENBLAS_NUM_THREADS": "1",
    }
    request = pickle.dumps((prepare.__module__, prepare.__name__, arguments, repeats))
    command = [sys.executable, "-m", "benchmarks.harness"]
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
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def _serve():
    module, name, arguments, repeats = pickle.load(sys.stdin.buffer)
    reply, sys.stdout = sys.stdout.buffer, sys.stderr
    function = getattr(importlib.import_module(module), name)(*arguments)
    ends, seconds = [], []
    for _ in range(1 + repeats):
        begin = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - begin)
        ends.append(time.time())
    pickle.dump((ends[0], statistics.median(seconds[1:] or seconds), peak_memory(), result), reply)


if __name__ == "__main__":
    _serve()
