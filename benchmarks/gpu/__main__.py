"""Check jssm's results on JAX's default device against the CPU, and time them beside dynamax."""

import argparse
import os
import subprocess
import sys

from benchmarks.gpu import nvidia, report, runs

SERIES, QUICK_SERIES = 4096, 64

parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
size = parser.add_mutually_exclusive_group()
size.add_argument("--series", type=int, default=SERIES, help=f"{SERIES} by default")
size.add_argument("--quick", action="store_true", help=f"{QUICK_SERIES} series, and one warm call")
options = parser.parse_args()
if options.series < 1:
    parser.error(f"--series must be at least 1, got {options.series}")
series, repeats = (QUICK_SERIES, 1) if options.quick else (options.series, 5)

card = nvidia.first_card()
device, cpu = runs.run("device", series, repeats), runs.run("cpu", series, repeats)
try:
    peer = runs.run("dynamax", series, repeats)
except subprocess.CalledProcessError:  # The check of jssm does not depend on it.
    peer = runs.Run(device.platform, [], None, {}, {("start-up", "any type"): "see its traceback"})

report.heading(card, device, cpu, series)
faults = report.results(device, cpu)
report.timings(device, cpu, peer)
if card and device.platform == "cpu" and os.environ.get("JAX_PLATFORMS") != "cpu":
    faults.append(f'JAX did not use the {card.name}. It needs: pip install "jssm[{card.extra}]"')
print("\n" + "\n".join(f"- {fault}" for fault in faults) if faults else "\nAll results agree.")
sys.exit(1 if faults else 0)
