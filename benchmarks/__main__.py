"""Run the named benchmarks, or all of them, print their tables in Markdown, and draw the chart."""

import argparse
import compileall
import importlib
import platform
import sysconfig

import jax

from benchmarks import ratios
from benchmarks.harness import CORES

NAMES = [
    "fitting",
    "kernels",
    "derivatives",
    "em",
    "outputs",
    "tuning",
    "hyperparameters",
    "scale",
    "cold",
    "soak",
    "automatic",
    "accuracy",
    "decisions",
    "totals",
    "impacts",
    "choices",
    "factors",
    "nonlinear",
    "switching",
    "processes",
    "lapack",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; NAME:CASE runs one case")
names = parser.parse_args().names or NAMES
# uv and editable installs leave no bytecode, so the first cold run of a library would compile it.
for folder in (ratios.ROOT / "jssm", sysconfig.get_path("purelib")):
    compileall.compile_dir(folder, quiet=2)
print(
    f"{jax.devices()[0].device_kind}, {CORES} cores, {platform.machine()}, "
    f"Python {platform.python_version()}, JAX {jax.__version__}"
)
for name, *cases in (text.split(":") for text in names):
    if name not in NAMES:
        parser.error(f"no benchmark is named {name!r}")
    importlib.import_module(f"benchmarks.{name}").main(*cases)
ratios.draw()
