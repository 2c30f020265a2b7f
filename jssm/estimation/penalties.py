"""Fixed values, priors and penalties, in a form that derivatives can reach."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jssm.errors import InputError, InputTypeError
from jssm.estimation import given
from jssm.estimation.estimator import Estimator
from jssm.estimation.priors import Prior, checked, log_density
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.kalman import loops
from jssm.models.model import Model, Params
from jssm.typing import ArrayLike


def with_objective(
    estimator: Estimator,
    series: Series,
    fixed: Mapping[str, ArrayLike] | None,
    priors: Mapping[str, Prior] | None,
    penalty: Callable[[Params], Array] | None,
) -> tuple[Estimator, Series]:
    """Return an estimator and a series that carry these arguments of `mle`."""
    model, dtype = estimator.problem.model, series.y.dtype
    series = with_fixed(model, series, fixed, priors)
    terms = objective(model, priors, penalty, dtype)
    series = loops.varying_as(lambda: (series, terms), series)
    if loops.varies(series.y):  # Under shard_map, a closure holds the types that it was traced at.
        terms = objective(model, priors, penalty, dtype, varying_as=series.y)
    return estimator.holding(series.fixed or ()), series._replace(penalty=terms)


def with_fixed(
    model: Model,
    series: Series,
    fixed: Mapping[str, ArrayLike] | None,
    priors: Mapping[str, Prior] | None,
) -> Series:
    """Return a series that carries the checked values of `fixed`, which can have no priors."""
    values = given.for_one("fixed", model, fixed) or {}
    given.refuse_idle(model, values, series.start, priors if isinstance(priors, Mapping) else None)
    held = {name: jnp.asarray(value, series.y.dtype) for name, value in values.items()}
    return loops.varying_alike(series._replace(fixed=held))


def objective(
    model: Model,
    priors: Mapping[str, Prior] | None,
    penalty: Callable[[Params], Array] | None,
    dtype: DTypeLike,
    varying_as: Array | None = None,
) -> tuple[jax.tree_util.Partial, ...]:
    """Return priors and a penalty as pytrees, whose leaves are the traced values that they use."""
    shapes = (
        {name: jnp.ones(p.constraint.shape, dtype) for name, p in model.parameters().items()}
        if priors or penalty
        else {}
    )
    shapes = loops.varying_as(lambda: varying_as, shapes)

    def exposed(function: Callable[..., Array], example: Array | Params) -> jax.tree_util.Partial:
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
            raise InputTypeError(f"penalty must be a function of the parameters, got {penalty!r}.")
        if shape := jax.eval_shape(lambda params: jnp.asarray(penalty(params)), shapes).shape:
            raise InputError(f"penalty must return one number, but returns the shape {shape}.")
        terms.append(exposed(penalty, shapes))
    return tuple(terms)


@dataclasses.dataclass(frozen=True)
class _Reordered:
    function: Callable[..., Array]

    def __call__(self, constants: list[Array], value: Array | Params) -> Array:
        return self.function(value, *constants)


@dataclasses.dataclass(frozen=True)
class _PriorTerm:
    model: Model
    name: str

    def __call__(self, prior: Prior, params: Params) -> Array:
        return -log_density(prior, self.model.parameter(self.name).constraint, params[self.name])
