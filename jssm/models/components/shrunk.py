"""Regressors whose coefficients have a normal prior, as `jssm.fit` gives them with `shrink`."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.models.components.block import Block
from jssm.models.components.component import Component
from jssm.models.components.regression import Coefficients, Regression
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Params, StartValues
from jssm.models.parameters.constraints import Constraint, Real

_SUFFIX = "_shrunk"  # of its name, if its `Regression` keeps other regressors


@dataclasses.dataclass(frozen=True, repr=False)
class Shrunk(Coefficients):
    """Constant coefficients that start from N(`prior_mean`, `prior_cov`), and so are not diffuse.

    A fit holds both parameters at what the other series of its batch say.
    """

    names: tuple[str, ...]
    _: dataclasses.KW_ONLY
    prior_mean: Sequence[float] | None = None
    prior_cov: Sequence[Sequence[float]] | None = None
    name: str = "regression"

    scales_with_variances = False

    def __repr__(self) -> str:
        return f"Shrunk({', '.join(map(repr, self.names))})"

    @property
    def diffuse_states(self) -> int:
        return 0

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def linear_regressors(self) -> tuple[str, ...]:
        return self.names

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return self.names

    def constraints(self) -> dict[str, Constraint]:
        size = self.states
        return {
            "prior_mean": Real(np.full(size, np.nan)),
            "prior_cov": Real(np.full((size, size), np.nan)),
        }

    def regressor_columns(self, inputs: Inputs) -> list[Array]:
        return [inputs.exog[name] for name in self.names]

    def block(self, params: Params, inputs: Inputs) -> Block:
        eye, design = np.eye(self.states), jnp.stack(self.regressor_columns(inputs), axis=-1)
        mean, cov = params["prior_mean"], params["prior_cov"]
        return Block(eye, design, np.zeros_like(eye), initial_cov=cov, initial_mean=mean)

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        return [{"prior_mean": 0.0, "prior_cov": np.eye(self.states).ravel()}]

    def unit_roots(self) -> None:
        return None

    def without_noise(self) -> Component:
        return Regression(*self.names, name=self.name)


def shrunk_part(model: Model) -> Shrunk | None:
    """Return the model's component of shrunk coefficients, if it has one."""
    return next((part for part in model.components if isinstance(part, Shrunk)), None)


def prior_names(model: Model) -> list[str]:
    """Return the names of the parameters that hold the prior of a model's shrunk coefficients."""
    part = shrunk_part(model)
    return [] if part is None else list(part.qualified(part.constraints()))


def with_shrinkage(model: Model, names: Collection[str]) -> Model:
    """Return the model in which one `Shrunk` takes these regressors from their `Regression`s."""
    parts: list[Component] = []
    moved: list[str] = []
    for part in model.components:
        if not (isinstance(part, Regression) and set(part.names) & set(names)):
            parts.append(part)
            continue
        moved += [name for name in part.names if name in names]
        own_name, place = part.name, len(parts)
        if kept := [name for name in part.names if name not in names]:
            parts.append(Regression(*kept, name=part.name))
            own_name, place = part.name + _SUFFIX, len(parts)
    parts.insert(place, Shrunk(tuple(moved), name=own_name))
    return _of_components(model, parts)


def without_shrinkage(model: Model) -> Model:
    """Return the model whose shrunk coefficients are diffuse again."""
    if (shrunk := shrunk_part(model)) is None:
        return model
    name, parts = shrunk.name.removesuffix(_SUFFIX), list(model.components)
    place = parts.index(shrunk)
    parts[place] = Regression(*shrunk.names, name=shrunk.name)
    before = parts[place - 1]
    if name != shrunk.name and isinstance(before, Regression) and before.name == name:
        parts[place - 1 : place + 1] = [Regression(*before.names, *shrunk.names, name=name)]
    return _of_components(model, parts)


def _of_components(model: Model, parts: Sequence[Component]) -> Model:
    latent = parts[0] if len(parts) == 1 else model.with_components(tuple(parts))
    return latent if model.family is None else model.family + latent
