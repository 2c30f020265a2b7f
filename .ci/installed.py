"""Run the main job with an installed jssm, away from any checkout, on the named back end."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jssm

assert "site-packages" in jssm.__file__, jssm.__file__
assert jssm.fit(jssm.Level(), [1, 3, 2, 4]).backend == sys.argv[1]

with tempfile.TemporaryDirectory() as folder:
    rows = [
        f"{shop},{2020 + i // 12}-{i % 12 + 1:02},{shop * (50 + i)}"
        for shop in (1, 2)
        for i in range(24)
    ]
    Path(folder, "sales.csv").write_text("\n".join(["shop,month,sales", *rows]))
    command = [Path(sys.executable).with_name("jssm"), "forecast", "sales.csv", "--steps", "1"]
    output = subprocess.check_output([*command, "--no-cache"], cwd=folder, text=True)
# The lines go on.
assert [round(float(row.split(",")[2])) for row in output.splitlines()[1:]] == [74, 148], output
print(f"jssm {jssm.__version__} forecasts on the {sys.argv[1]} back end.")
