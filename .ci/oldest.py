"""Print the lower bounds that users' installs are promised, as exact versions for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = (
    project["optional-dependencies"][x] for x in ("cli", "plot", "holidays", "dask", "sktime")
)
for requirement in (x for group in (project["dependencies"], *extras) for x in group):
    if ";" in requirement:  # a higher bound for a newer Python
        continue
    name, bound = requirement.split(",")[0].split(">=")
    print(f"{name}=={bound}")
