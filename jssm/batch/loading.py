"""`jssm.load`."""

import os
from typing import Any

from jssm.batch import storage
from jssm.batch.result import Fit
from jssm.models.model import Model


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Any:
    """Read a fit that `save` wrote. A `Custom` model is code, so it must be passed again."""
    content = storage.read(path)
    try:
        return Fit(**storage.rebuild(content["fit"], model))
    except (KeyError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: it lacks or misstates {error}.") from error
