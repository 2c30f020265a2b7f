"""`jssm.load`."""

from __future__ import annotations

import os

from jssm.estimation.arguments import checked_model
from jssm.forecasting.auto_fit import AutoFit
from jssm.forecasting.auto_results import records as auto_records
from jssm.models import description
from jssm.models.model import Model
from jssm.notes import note
from jssm.results import records, storage
from jssm.results.fit import Fit
from jssm.typing import PyTree


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Fit | AutoFit:
    """Read a fit that `save` wrote. Nothing in the file is run or imported.

    Args:
        path: the file.
        model: the model again, if it is a `Custom` one, which is code.

    Returns:
        The `Fit` or `AutoFit` that was saved. A damaged file raises an `InputError`.

    Example:
        >>> jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5]).save("level.jssm")
        >>> jssm.load("level.jssm").model
        Level() + Noise()
    """
    if model is not None:
        model = checked_model(model)
    content = storage.read(path)
    with storage.reporting_damage(path):
        if model is not None:
            _note_other_model(content, model)
        if _is_automatic(content):
            saved = auto_records.rebuild(content)
            return AutoFit(
                saved.history,
                saved.pool,
                saved.seasons,
                saved.nonnegative,
                _changes=saved.changes,
                _by_orders=saved.by_orders,
                _earlier_risks=saved.earlier_risks,
            )
        return Fit(records.rebuild(content["fit"], model))


def _is_automatic(content: PyTree) -> bool:
    return "members" in content


def _note_other_model(content: PyTree, given: Model) -> None:
    """Say so if a file holds a model of its own, and that is not the given one."""
    if _is_automatic(content):
        saved, action = "an automatic pool", "is not used"
    else:
        try:
            saved, action = repr(description.rebuild(content["fit"]["model"])), "takes its place"
        except description.ModelNeededError:  # The model is code, which no file holds.
            return
    if saved != repr(given):
        note(f"The file holds a fit of {saved}. The given model, {given!r}, {action}.")
