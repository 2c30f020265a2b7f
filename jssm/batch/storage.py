"""Fits in files: a zip archive of JSON and NumPy arrays, which docs/format.md describes."""

import dataclasses
import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from jssm.analysis.distributions import BoxCox
from jssm.batch import driver, panel
from jssm.batch.fitted import Fitted
from jssm.batch.panel import Columns, Panel, last_times
from jssm.estimation.estimator import Estimate
from jssm.estimation.problem import Problem
from jssm.estimation.status import Status
from jssm.models import description
from jssm.models.model import Model
from jssm.tables.atomic import replacing
from jssm.tables.calendar import Calendar
from jssm.tables.labels import Labels

VERSION = 2
_INDEX = "jssm.json"


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Write plain data, in which each array becomes a member of the archive."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:

        def store(array: Any) -> Any:
            array = np.asarray(array)
            if array.dtype == object or array.ndim == 0:
                return array.tolist()
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
            return {"$array": name}

        archive.writestr(
            _INDEX, json.dumps({"version": VERSION, **content}, default=store, allow_nan=False)
        )


def is_saved_fit(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file begins as `write` begins one, however it ends."""
    with open(path, "rb") as file:
        start = file.read(40)
    return start.startswith(b"PK\x03\x04") and start[30:35] == b"0.npy"


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Invert `write`."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:

                def fetch(node: dict[str, Any]) -> Any:
                    if node.keys() != {"$array"}:
                        return node
                    with archive.open(node["$array"]) as member:
                        return np.load(member, allow_pickle=False)

                index = archive.read(_INDEX)
                version = json.loads(index)["version"]
                if version <= VERSION:
                    return json.loads(index, object_hook=fetch)
        except (
            zipfile.BadZipFile,
            zlib.error,
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
        ) as error:
            raise ValueError(
                f"{path} is not a saved jssm fit, or it is truncated or damaged."
            ) from error
    raise ValueError(
        f"{path} has format version {version}, which is newer than this jssm's {VERSION}. "
        "Upgrade jssm."
    )


def describe(fit: Fitted) -> dict[str, Any]:
    """Return a fit as plain data and arrays. The filter's state is left to be found again."""
    pieces = [fit._pieces[0], *([panel.joined(fit._pieces[1:])] if fit._pieces[1:] else [])]
    estimate = fit._estimate._asdict() | {
        "status": np.array([s.label for s in Status])[fit._estimate.status]
    }
    return {
        "model": description.describe(fit.model),
        "data": [piece.columns._asdict() | {"lengths": piece.lengths} for piece in pieces],
        "estimate": estimate,
        "held": fit._problem.held,
        "pooled": fit._problem.pooled,
        "shared": fit._problem.shared,
        "pool_errors": fit._pool_errors and fit._pool_errors(),
        "penalised": fit._problem.penalised,
        "single": fit._single,
        "dtype": fit._dtype.name,
        "power": fit._transform and fit._transform.power,
        "jacobian": fit._jacobian,
        "labels": fit._labels and dataclasses.asdict(fit._labels),
    }


def rebuild(data: dict[str, Any], model: Model | None) -> dict[str, Any]:
    """Invert `describe`, as far as the fields of a `Fit`."""
    model = description.rebuild(data["model"]) if model is None else model
    codes = {status.label: status for status in Status}
    estimate = Estimate(
        **data["estimate"]
        | {"status": np.array([codes[s] for s in data["estimate"]["status"]], np.int32)}
    )
    if estimate.params.keys() != model._parameters().keys():
        raise TypeError(
            f"The file has the parameters {list(estimate.params)}, which are not those of "
            f"{model!r}."
        )
    pieces = [
        Panel.packed(Columns(*(piece[name] for name in Columns._fields)), piece["lengths"])
        for piece in data["data"]
    ]
    pieces[0] = dataclasses.replace(
        pieces[0], options={"fixed": {name: estimate.params[name] for name in data["held"]}}
    )
    whole, columns = panel.joined(pieces), pieces[0].columns
    suited = model._suited(columns.times is not None, columns.relative_var is not None)
    problem = Problem(
        suited._freed(data["held"]),
        pooled=data["pooled"],
        held=tuple(data["held"]),
        penalised=data["penalised"],
        shared=tuple(data.get("shared", ())),
    )
    return {
        "model": model,
        "_pieces": tuple(pieces),
        "_single": data["single"],
        "_dtype": np.dtype(data["dtype"]),
        "_transform": BoxCox.read(data["power"]),
        "_progress": None,
        "_lengths": whole.lengths,
        "_last_times": last_times(whole),
        "_jacobian": data["jacobian"],
        "_labels": rebuild_labels(data["labels"]),
        "_estimate": estimate,
        "_problem": problem,
        "_pool_errors": data.get("pool_errors") and (lambda: tuple(data["pool_errors"])),
        "_routes": np.full(len(whole), len(driver.routes(problem, pieces[0])) - 1),
    }


def rebuild_labels(data: Any) -> Labels | None:
    """Return the labels that `dataclasses.asdict` described."""
    if data is None:
        return None
    ids = None if data["ids"] is None else np.array(data["ids"], object)
    return Labels(**data | {"calendar": Calendar(**data["calendar"]), "ids": ids})
