"""Measuring programs, and holding them to their budgets."""

import os
import sys
import traceback
from typing import NamedTuple

import jax
import numpy as np

import jssm
from benchmarks import harness
from benchmarks.launches import a100
from benchmarks.launches.budgets import BUDGETS, Cost
from benchmarks.launches.counting import Block, Module
from benchmarks.launches.programs import PROGRAMS, SERIES, STEPS
from jssm import collector


class Measurement(NamedTuple):
    cost: Cost
    host_calls: list[str]
    program: Block

    @classmethod
    def of(cls, compiled):
        """Read the figures of a program that `jax.jit` has compiled."""
        module = Module(compiled.as_text())
        program = module.count()
        mebibytes = -(-compiled.memory_analysis().temp_size_in_bytes // 2**20)  # rounded up
        cost = Cost(program.launches, program.step_launches, program.waits, mebibytes)
        return cls(cost, module.host_calls(), program)

    def breaches(self, budget):
        """Return a phrase for each rule that the program breaks."""
        over = [
            f"{used:,} {what}, over the budget of {allowed:,}"
            for what, used, allowed in zip(Cost._fields, self.cost, budget, strict=True)
            if used > allowed
        ]
        return over + [f"runs {name} on the host" for name in self.host_calls]


def measure(name, dtype, polish=False):
    """Compile a program as a process would whose default device is the card."""
    with jax.enable_x64(dtype == "float64"), jssm.backend("scan"), collector.paused():
        program = PROGRAMS[name](np.dtype(dtype))
        return Measurement.of(a100.compiled(program, polish))


def rows_named(names):
    """Return the rows of `BUDGETS` that any of these names selects, or all if there is no name."""
    selectors = {(name, dtype): {name, dtype, f"{name}:{dtype}"} for name, dtype in BUDGETS}
    if unknown := set(names).difference(*selectors.values()):
        raise LookupError(f"no row is named {', '.join(sorted(unknown))}; see --help")
    return [row for row in BUDGETS if not names or selectors[row].intersection(names)]


def _cpu_seconds():
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def check(rows, explain=False, polish=False):
    """Print a table of some rows of `BUDGETS`. Return their costs, and what is wrong with any."""
    harness.header(
        f"Compiled for an A100 by JAX {jax.__version__}: {SERIES:,} series of {STEPS} steps. "
        "Budgets are in brackets",
        *("program", "type", "launches", "in a step", "waits", "temporary MiB", "CPU s", "verdict"),
    )
    costs, faults, outlines = {}, [], []
    for name, dtype in rows:
        began, budget = _cpu_seconds(), BUDGETS[name, dtype]
        try:
            measured = measure(name, dtype, polish)
        except Exception as error:  # The other rows are still worth having.
            traceback.print_exc(file=sys.stderr)
            cells, breaches = [""] * len(budget), [f"does not compile: {error!r:.200}"]
        else:
            costs[name, dtype] = measured.cost
            pairs = zip(measured.cost, budget, strict=True)
            cells = [f"{used:,} ({allowed:,})" for used, allowed in pairs]
            breaches = measured.breaches(budget)
            outlines += [f"\n{name}, {dtype}", *measured.program.outline()]
        harness.row(name, dtype, *cells, _cpu_seconds() - began, "FAILED" if breaches else "ok")
        faults += [f"{name} in {dtype}: {breach}" for breach in breaches]
    if explain:
        print("\n".join(outlines))
    return costs, faults
