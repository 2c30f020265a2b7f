"""The deterministic counterpart of a model, whose fit is ordinary least squares."""

import dataclasses

from jssm.models.component import Sum
from jssm.models.model import Model
from jssm.models.multivariate import Multivariate
from jssm.models.noise import Noise


def deterministic(model: Model) -> Model:
    """Return the same components with no state noise, and free white noise for all the rest."""
    if isinstance(model, Multivariate):
        inner = deterministic(model.model)
        assert isinstance(inner, Sum)
        return dataclasses.replace(model, model=inner, diagonal=())
    if not model.components:
        raise ValueError(f"Least squares needs a sum of components, which {model!r} is not.")
    kept = [part.without_noise() for part in model.components if not part.is_noise]
    name = next((part.name for part in model.components if part.is_noise), "noise")
    return Sum((*(part for part in kept if part is not None), Noise(name=name)))
