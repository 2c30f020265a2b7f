"""Fits in files: a zip archive of JSON and NumPy arrays, which docs/format.md describes."""

import contextlib
import dataclasses
import json
import math
import os
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from jssm.analysis.distributions import BoxCox
from jssm.batch import driver
from jssm.data import dataset as panel
from jssm.data.atomic import replacing
from jssm.data.calendar import Calendar
from jssm.data.dataset import Columns, Panel, last_times
from jssm.data.labels import Labels
from jssm.estimation.estimator import Estimate
from jssm.estimation.problem import Problem
from jssm.estimation.status import Status
from jssm.models import description
from jssm.models.model import Model
from jssm.results.fitted import Fitted

VERSION = 2
_INDEX = "jssm.json"
# `write` does not compress, so a sound file is as large as its content.
_MOST_GROWTH = 2**28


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


@contextlib.contextmanager
def reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever a reader makes of bad bytes into the one error that says so."""
    try:
        yield
    except (RefusedError, description.ModelNeededError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is not a saved jssm fit, or it is truncated or damaged."
        ) from error


class RefusedError(ValueError):
    """A file that may be sound, but is not read."""


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Invert `write`."""
    with open(path, "rb") as file, reporting_damage(path), zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > os.fstat(file.fileno()).st_size + _MOST_GROWTH:
            raise RefusedError(
                f"{path} declares {unpacked:,} bytes, over the limit of its own size and "
                f"{_MOST_GROWTH // 2**20} MiB more. It is damaged, or was compressed after saving."
            )
        unread = set(archive.namelist())

        def fetch(node: dict[str, Any]) -> Any:
            if node.keys() != {"$array"}:
                return node
            unread.remove(node["$array"])  # Each is read once, or the limit would not hold.
            return _array(archive, node["$array"])

        with archive.open(_INDEX) as member:
            index = member.read(archive.getinfo(_INDEX).file_size)
        if (version := json.loads(index)["version"]) > VERSION:
            raise RefusedError(
                f"{path} has format version {version}, which is newer than this jssm's {VERSION}. "
                "Upgrade jssm."
            )
        return json.loads(index, object_hook=fetch)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read an array whose header agrees with its size. Reading it to the end checks its CRC."""
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = archive.getinfo(name).file_size - member.tell()
        if math.prod(shape) * dtype.itemsize != size or dtype.itemsize == 0:
            raise ValueError(f"{name} declares the shape {shape}, and has {size} bytes.")
        member.seek(0)
        return np.load(member, allow_pickle=False)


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


def rebuild(data: dict[str, Any], given: Model | None) -> dict[str, Any]:
    """Invert `describe`, as far as the fields of a `Fit`."""
    model = description.rebuild(data["model"]) if given is None else given
    codes = {status.label: status for status in Status}
    estimate = Estimate(
        **data["estimate"]
        | {"status": np.array([codes[s] for s in data["estimate"]["status"]], np.int32)}
    )
    if estimate.params.keys() != model.parameters().keys():
        raise (ValueError if given is None else description.ModelNeededError)(
            f"The file has the parameters {list(estimate.params)}, which are not those of "
            f"{model!r}."
        )
    _check_sizes(data, estimate, model)
    pieces = [
        Panel.packed(Columns(*(piece[name] for name in Columns._fields)), piece["lengths"])
        for piece in data["data"]
    ]
    pieces[0] = dataclasses.replace(
        pieces[0], options={"fixed": {name: estimate.params[name] for name in data["held"]}}
    )
    whole, columns = panel.joined(pieces), pieces[0].columns
    suited = model.suited_to(columns.times is not None, columns.relative_var is not None)
    problem = Problem(
        suited.with_free(data["held"]),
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


def _check_sizes(data: dict[str, Any], estimate: Estimate, model: Model) -> None:
    """Refuse arrays that disagree on the numbers of series, steps or entries."""
    count, outputs = len(estimate.status), (model.traits.outputs,) * (model.traits.outputs > 1)
    shapes = [(x, (count,)) for x in (estimate.loglik, estimate.iterations, data["jacobian"])]
    for name, parameter in model.parameters().items():
        shapes.append((estimate.params[name], (count, *parameter.constraint.shape)))
    for piece in data["data"]:
        steps = sum(map(abs, piece["lengths"].tolist()))
        inputs = [
            *(piece["exog"][n] for n in model.traits.regressors),
            piece["times"],
            piece["relative_var"],
        ]
        shapes += [(piece["lengths"], (count,)), (piece["y"], (steps, *outputs))]
        shapes += [
            (x, (int(piece["lengths"].sum()),))
            for x in (*inputs, piece["y"][..., 0] if outputs else piece["y"])
            if x is not None
        ]
    for name in ("ids", "stamps", "steps", "days"):
        if data["labels"] and data["labels"][name] is not None:
            shapes.append((np.asarray(data["labels"][name]), (count,)))
    for array, shape in shapes:
        if array.shape != shape:
            raise ValueError(f"An array has the shape {array.shape}, not {shape}.")


def rebuild_labels(data: Any) -> Labels | None:
    """Return the labels that `dataclasses.asdict` described."""
    if data is None:
        return None
    ids = None if data["ids"] is None else np.array(data["ids"], object)
    return Labels(**data | {"calendar": Calendar(**data["calendar"]), "ids": ids})
