"""The latest costs on each Python, kept in build/launches for `make budgets`."""

import json
import sys
from pathlib import Path

import jax

from benchmarks.launches.budgets import Cost

FOLDER = Path(__file__).parents[2] / "build/launches"


def _read(path):
    record = json.loads(path.read_text())
    return record["jax"], {(name, dtype): Cost(*cost) for name, dtype, cost in record["rows"]}


def save(rows, costs):
    """Replace what is kept of these rows. A row that has no cost did not compile."""
    path = FOLDER / f"{sys.version_info.major}.{sys.version_info.minor}.json"
    version, earlier = _read(path) if path.exists() else (None, {})
    if version == jax.__version__:
        costs = {row: cost for row, cost in earlier.items() if row not in rows} | costs
    FOLDER.mkdir(parents=True, exist_ok=True)
    listed = [[*row, cost] for row, cost in costs.items()]
    path.write_text(json.dumps({"jax": jax.__version__, "rows": listed}))


def load():
    """Return the costs of each row, for each version of JAX that was measured."""
    return dict(map(_read, sorted(FOLDER.glob("*.json"))))
