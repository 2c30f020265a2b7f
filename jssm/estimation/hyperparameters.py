"""The `setup` of `tune`: what a fit holds fixed, and its penalty, as functions of other numbers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jssm.errors import InputError
from jssm.estimation import penalties
from jssm.models.model import Model, Params
from jssm.models.user_code.snapshot import Snapshot
from jssm.typing import PyTree

UsersSetup = Callable[[PyTree], Mapping[str, PyTree]]


class Setup(NamedTuple):
    """A user's `setup`, traced. Programs take the hyperparameters as arrays, and so serve for any.

    Attributes:
        fixed: from the hyperparameters to the values of the parameters that are held.
        penalty: from the hyperparameters and the parameters to the terms, one for each prior and
            for the penalty, that are taken off the log-likelihood.
    """

    fixed: Snapshot
    penalty: Snapshot

    @classmethod
    def of(cls, model: Model, setup: UsersSetup, hyper: PyTree, dtype: np.dtype) -> Setup:
        """Trace and check `setup`, with whatever it reads at this moment."""
        hyper_shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, dtype), hyper)
        param_shapes = {
            name: jax.ShapeDtypeStruct(parameter.constraint.shape, dtype)
            for name, parameter in model.parameters().items()
        }
        return cls(
            Snapshot(functools.partial(_fixed, model, setup, dtype), hyper_shapes),
            Snapshot(functools.partial(_penalty, model, setup, dtype), hyper_shapes, param_shapes),
        )

    @property
    def held(self) -> tuple[str, ...]:
        """The names of the parameters that are held."""
        return tuple(self.fixed.result_shapes)

    @property
    def is_penalised(self) -> bool:
        """Whether there is any prior or penalty."""
        return bool(self.penalty.result_shapes)

    def terms(self, hyper: PyTree) -> tuple[Partial, ...]:
        """Return `Series.penalty`. Its arrays are the hyperparameters, if it has any."""
        return (Partial(_Total(self.penalty), hyper),) if self.is_penalised else ()


class _Total(NamedTuple):
    """The sum of the terms that a function returns."""

    terms: Snapshot

    def __call__(self, hyper: PyTree, params: Params) -> Array:
        return functools.reduce(jnp.add, self.terms(hyper, params))


def _fixed(model: Model, setup: UsersSetup, dtype: np.dtype, hyper: PyTree) -> Params:
    given = _checked(setup(hyper))
    return penalties.held_values(model, given.get("fixed"), None, given.get("priors"), dtype)


def _penalty(
    model: Model, setup: UsersSetup, dtype: np.dtype, hyper: PyTree, params: Params
) -> list[Array]:
    given = _checked(setup(hyper))
    terms = penalties.objective(model, given.get("priors"), given.get("penalty"), dtype)
    return [jnp.asarray(term(params), dtype) for term in terms]


def _checked(given: object) -> Mapping[str, PyTree]:
    """Return what `setup` returned, which must set something that a fit takes."""
    keys = {"fixed", "priors", "penalty"}
    if not isinstance(given, Mapping) or not given or given.keys() - keys:
        came = list(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
        raise InputError(f"setup must return a dict with some of {sorted(keys)}; got {came}.")
    return given
