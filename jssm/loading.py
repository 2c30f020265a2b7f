"""`jssm.load`."""

import os
from typing import Any

from jssm.estimation.estimator import checked_model
from jssm.forecasting.auto_fit import AutoFit, Member
from jssm.models.model import Model
from jssm.results import storage
from jssm.results.fit import Fit


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Any:
    """Read a fit that `save` wrote. A `Custom` model is code, so it must be passed again."""
    model = model if model is None else checked_model(model)
    content = storage.read(path)
    with storage.reporting_damage(path):
        fit = Fit(**storage.rebuild(content["fit"], model))
        if "members" not in content:
            return fit
        members = (
            Member(**m | {"fit": Fit(**storage.rebuild(m["fit"], None))})
            for m in content["members"]
        )
        return AutoFit(fit, tuple(members), content["status"])
