"""Compile jssm's programs for an A100, count their launches, and fail if any is over its budget."""

import argparse
import sys

import jax

from benchmarks.launches import check, records
from benchmarks.launches.programs import PROGRAMS

parser = argparse.ArgumentParser(prog="python -m benchmarks.launches", description=__doc__)
parser.add_argument(
    "rows", nargs="*", help=f"a program ({', '.join(PROGRAMS)}), a type (float32), or PROGRAM:TYPE"
)
parser.add_argument("--explain", action="store_true", help="show each loop, and what it launches")
parser.add_argument(
    "--polish", action="store_true", help="optimise the machine code too, which changes no figure"
)
options = parser.parse_args()

try:
    rows = check.rows_named(options.rows)
except LookupError as error:
    parser.error(str(error))

# The plugin then serves only as a compiler, and looks for no driver.
jax.config.update("jax_platforms", "cpu")
costs, faults = check.check(rows, options.explain, options.polish)
records.save(rows, costs)
if faults:
    remedy = "ARGS='NAME --explain' shows where the launches are. docs/gpu.md says what to do next."
    sys.exit("\n".join(["", *faults, remedy]))
