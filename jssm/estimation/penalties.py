"""Fixed values, priors and penalties, in a form that derivatives can reach."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jssm.estimation.estimator import Estimator
from jssm.estimation.priors import checked, log_density
from jssm.estimation.problem import Problem, Series
from jssm.models.model import Model, Params


def with_objective(
    estimator: Estimator, series: Series, fixed: Any, priors: Any, penalty: Any
) -> tuple[Estimator, Series]:
    """Return an estimator and a series that carry these arguments of `mle`."""
    model, dtype = estimator.problem.model, series.y.dtype
    fixed = {name: jnp.asarray(x, dtype) for name, x in model.check_params(fixed).items()}
    terms = objective(model, priors, penalty, dtype)
    return estimator.given(fixed, terms), series._replace(fixed=fixed, penalty=terms)


def objective(model: Model, priors: Any, penalty: Any, dtype: Any) -> tuple[Any, ...]:
    """Return priors and a penalty as pytrees, whose leaves are the traced values that they use."""
    shapes = (
        {name: jnp.ones(p.constraint.shape, dtype) for name, p in model.parameters().items()}
        if priors or penalty
        else {}
    )

    def exposed(function: Callable[..., Array], example: Any) -> Any:
        if isinstance(function, jax.tree_util.Partial):
            return function
        converted, constants = jax.closure_convert(function, example)
        return (
            jax.tree_util.Partial(_Reordered(converted), constants)
            if constants
            else jax.tree_util.Partial(function)
        )

    terms = []
    for name, prior in checked(Problem(model), priors):
        prior = (
            exposed(prior, shapes[name])
            if callable(prior)
            else jax.tree.map(lambda x: jnp.asarray(x, dtype), prior)
        )
        terms.append(jax.tree_util.Partial(_PriorTerm(model, name), prior))
    if penalty is not None:
        if not callable(penalty):
            raise TypeError(f"penalty must be a function of the parameters, got {penalty!r}.")
        terms.append(exposed(penalty, shapes))
    return tuple(terms)


@dataclasses.dataclass(frozen=True)
class _Reordered:
    function: Callable[..., Array]

    def __call__(self, constants: list[Array], value: Any) -> Array:
        return self.function(value, *constants)


@dataclasses.dataclass(frozen=True)
class _PriorTerm:
    model: Model
    name: str

    def __call__(self, prior: Any, params: Params) -> Array:
        return -log_density(prior, self.model.parameter(self.name).constraint, params[self.name])
