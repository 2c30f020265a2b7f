"""The report of `make gpu`, in Markdown."""

import importlib.metadata
import platform

from benchmarks import harness
from benchmarks.gpu import agreement, runs, work

PACKAGES = "jssm", "jax", "jaxlib", "jax-cuda13-plugin", "jax-cuda12-plugin", "dynamax"


def _versions():
    installed = [f"Python {platform.python_version()}"]
    for package in PACKAGES:
        for distribution in importlib.metadata.distributions(name=package):
            installed.append(f"{package} {distribution.version}")
    return ", ".join(dict.fromkeys(installed))


def heading(card, device, cpu, series):
    """Print what ran, and on what."""
    print(f"## jssm on {', '.join(device.devices)}\n")
    if device.platform == "cpu":
        print('**No GPU was used.** "Device" below means the scan back end, on this CPU.\n')
        if cpu.backend == "scan":
            print("The native kernel is missing too, so the scan is only compared with itself.\n")
    driver = f"NVIDIA {card.driver}, for {card.name} with {card.memory}" if card else "none found"
    print(f"- Driver: {driver}")
    print(f"- CPU: {harness.CORES} core(s), {platform.machine()}, on the {cpu.backend} back end")
    print(f"- Versions: {_versions()}")
    print(f"- Work: {series:,} series of {work.STEPS} steps, with {work.STATES} states")


def _rows(run):
    """Return the tasks and types of a run, with the two types of each task together."""
    tried = [*run.outcomes, *run.errors]
    return [(task, dtype) for task in dict(tried) for dtype in runs.DTYPES]


def results(device, cpu):
    """Print how the device's results agree with the CPU's, and return a line for each fault."""
    harness.header(
        "Results on the device, against the CPU in float64",
        *("work", "type", "difference", "tolerance", "verdict"),
    )
    faults = []
    for task, dtype in _rows(device):
        error = device.errors.get((task, dtype)) or cpu.errors.get((task, "float64"))
        if error:
            harness.row(task, dtype, "", "", "**FAILED**")
            faults.append(f"{task} in {dtype} could not be checked: {error}")
            continue
        outcome, reference = device.outcomes[task, dtype], cpu.outcomes[task, "float64"]
        for comparison in agreement.compare(task, dtype, outcome.arrays, reference.arrays):
            label, difference, tolerance = comparison
            verdict = "agrees" if comparison.agrees else "**DIFFERS**"
            harness.row(label, dtype, difference, tolerance, verdict)
            if not comparison.agrees:
                faults.append(f"{label} in {dtype}: off by {difference:.2g}, over {tolerance:g}")
    return faults


def _seconds(run, row):
    if row in run.outcomes:
        outcome = run.outcomes[row]
        return f"{outcome.first:.2f}, {outcome.warm:.4f}"
    return "failed" if row in run.errors else ""


def timings(device, cpu, peer):
    """Print the times of all three runs. dynamax's difference shows that its work is the same."""
    harness.header(
        "Seconds: first call, warm",
        *("work", "type", "jssm on the device", "jssm on the CPU", "dynamax on the device"),
        *("dynamax over jssm, warm", "dynamax's difference"),
    )
    for row in _rows(device):
        (task, _), ratio, difference = row, "", ""
        theirs, reference = peer.outcomes.get(row), cpu.outcomes.get((task, "float64"))
        if theirs and row in device.outcomes:
            ratio = theirs.warm / device.outcomes[row].warm
        if theirs and reference:
            difference = agreement.difference(task, theirs.arrays, reference.arrays)
        harness.row(*row, *(_seconds(run, row) for run in (device, cpu, peer)), ratio, difference)
    for (task, dtype), error in peer.errors.items():
        print(f"\ndynamax failed at {task} in {dtype}: {error}")
