"""The deterministic counterpart of a model, whose fit is ordinary least squares."""

from __future__ import annotations

from jssm.errors import InputError
from jssm.models.components.noise import Noise
from jssm.models.model import Model


def deterministic(model: Model) -> Model:
    """Return the same components with no state noise, and free white noise for all the rest."""
    if not model.components:
        raise InputError(f"Least squares needs a sum of components, which {model!r} is not.")
    without_noise = [part.without_noise() for part in model.components if not part.is_noise]
    kept = [part for part in without_noise if part is not None]
    noise_name = next((part.name for part in model.components if part.is_noise), "noise")
    return model.with_components((*kept, Noise(name=noise_name)))
