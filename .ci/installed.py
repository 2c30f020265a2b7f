"""Run the main job with an installed jssm: `installed.py BACKEND [FOLDER]`.

jssm must run on that back end. It must come from the folder, which by default is the environment.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import jssm

backend = sys.argv[1]
home = Path(sys.argv[2] if len(sys.argv) > 2 else sys.prefix)
assert Path(jssm.__file__).resolve().is_relative_to(home.resolve()), jssm.__file__
assert jssm.fit(jssm.Level(), [1, 3, 2, 4]).backend == backend

with tempfile.TemporaryDirectory() as folder:
    rows = [
        f"{shop},{2020 + i // 12}-{i % 12 + 1:02},{shop * (50 + i)}"
        for shop in (1, 2)
        for i in range(24)
    ]
    Path(folder, "sales.csv").write_text("\n".join(["shop,month,sales", *rows]))
    command = [Path(sys.executable).with_name("jssm"), "forecast", "sales.csv", "--steps", "1"]
    output = subprocess.check_output([*command, "--no-cache"], cwd=folder, text=True)
# Each shop's sales lie on a straight line, which the forecast must continue.
assert [round(float(row.split(",")[2])) for row in output.splitlines()[1:]] == [74, 148], output
print(f"jssm {jssm.__version__} forecasts on the {backend} back end.")
