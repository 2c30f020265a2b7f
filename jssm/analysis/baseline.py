"""The deterministic counterpart of a model, whose fit is ordinary least squares."""

import dataclasses

from jssm.errors import InputError
from jssm.models.components.component import Sum
from jssm.models.components.noise import Noise
from jssm.models.model import Model
from jssm.models.multivariate.correlated_components import Multivariate


def deterministic(model: Model) -> Model:
    """Return the same components with no state noise, and free white noise for all the rest."""
    if isinstance(model, Multivariate):
        inner = deterministic(model.model)
        assert isinstance(inner, Sum)
        return dataclasses.replace(model, model=inner, diagonal=())
    if not model.components:
        raise InputError(f"Least squares needs a sum of components, which {model!r} is not.")
    kept = [part.without_noise() for part in model.components if not part.is_noise]
    name = next((part.name for part in model.components if part.is_noise), "noise")
    return Sum((*(part for part in kept if part is not None), Noise(name=name)))
