"""`jssm.load`."""

import dataclasses
import os

from jssm.data.notes import note
from jssm.estimation.arguments import checked_model
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.pool import Dropped, Pool
from jssm.forecasting.auto.preparation import Seasons
from jssm.forecasting.auto_fit import AutoFit
from jssm.models import description
from jssm.models.model import Model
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
    model = model if model is None else checked_model(model)
    content = storage.read(path)
    if model is not None:
        with storage.reporting_damage(path):
            saved = _saved_model(content)
        if saved not in (None, repr(model)):
            action = "is not used" if "members" in content else "takes its place"
            note(f"The file holds a fit of {saved}. The given model, {model!r}, {action}.")
    with storage.reporting_damage(path):
        if "members" not in content:
            return Fit(records.rebuild(content["fit"], model))
        history, members = records.rebuild_history(content["fit"]), []
        for member in content["members"]:
            rows, labels = member["rows"], history.pieces[0].labels
            if labels is not None:  # A member holds each series' last steps.
                own = sum(piece["lengths"] for piece in member["fit"]["data"])
                labels = labels.subset(rows)
                labels = dataclasses.replace(
                    labels, steps=labels.steps - history.lengths[rows] + own
                )
            record = member["fit"] | {"labels": labels and dataclasses.asdict(labels)}
            fit, named = (
                Fit(records.rebuild(record, None)),
                description.rebuild(member.get("model")),
            )
            members.append(Member(fit, rows, member["weights"], named))
        pool = Pool(members, [Dropped(*x) for x in content.get("dropped", ())], content["status"])
        seasons = Seasons(tuple(content.get("periods", history.labels.calendar.seasons)))
        return AutoFit(
            history,
            pool,
            seasons,
            content.get("nonnegative", False),
            _by_orders=content.get("by_orders", False),
        )


def _saved_model(content: PyTree) -> str | None:
    """Return the model of a file as text, or None if it is code that the file does not hold."""
    if "members" in content:
        return "an automatic pool"
    try:
        return repr(description.rebuild(content["fit"]["model"]))
    except description.ModelNeededError:
        return None
