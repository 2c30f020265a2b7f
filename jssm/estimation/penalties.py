"""Fixed values, priors and penalties, in a form that derivatives can reach.

A user's penalty may close over a traced value, such as a weight that is being tuned. The derivative
of an estimate can only follow that value if it is an argument of the search. So each function
becomes a `Partial`, a pytree whose leaves are those values, and travels in the `Series`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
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
    if loops.varies(series.y):
        # Under shard_map, a traced closure only takes arguments that vary over the same shards as
        # its example did. The parameters will vary as the data do, so it is traced again.
        terms = objective(model, priors, penalty, dtype, varying_as=series.y)
    return estimator.holding(series.fixed or ()), series._replace(penalty=terms)


def with_fixed(
    model: Model,
    series: Series,
    fixed: Mapping[str, ArrayLike] | None,
    priors: Mapping[str, Prior] | None,
) -> Series:
    """Return a series that carries the checked values of `fixed`, which can have no priors."""
    held = held_values(model, fixed, series.start, priors, series.y.dtype)
    return loops.varying_alike(series._replace(fixed=held))


def held_values(
    model: Model,
    fixed: Mapping[str, ArrayLike] | None,
    start: Collection[str] | None,
    priors: Mapping[str, Prior] | None,
    dtype: DTypeLike,
) -> Params:
    """Return the values of `fixed`, checked against the model, the start and the priors."""
    values = given.for_one("fixed", model, fixed) or {}
    given.refuse_idle(model, values, start, priors if isinstance(priors, Mapping) else None)
    return {name: jnp.asarray(value, dtype) for name, value in values.items()}


def objective(
    model: Model,
    priors: Mapping[str, Prior] | None,
    penalty: Callable[[Params], Array] | None,
    dtype: DTypeLike,
    varying_as: Array | None = None,
) -> tuple[Partial, ...]:
    """Return a term for each prior and for the penalty, to take off the log-likelihood.

    Each term is a function of the parameters. Under shard_map, those vary as `varying_as` does.
    """
    examples = {}
    if priors or penalty:
        for name, parameter in model.parameters().items():
            examples[name] = jnp.ones(parameter.constraint.shape, dtype)
    examples = loops.varying_as(lambda: varying_as, examples)

    terms = []
    for name, prior in checked(Problem(model), priors):
        if callable(prior):
            prior = _as_pytree(prior, examples[name])
        else:
            prior = jax.tree.map(lambda value: jnp.asarray(value, dtype), prior)
        terms.append(Partial(_PriorTerm(model, name), prior))
    if penalty is not None:
        _check_penalty(penalty, examples)
        terms.append(_as_pytree(penalty, examples))
    return tuple(terms)


def _check_penalty(penalty: Callable[[Params], Array], examples: Params) -> None:
    if not callable(penalty):
        raise InputTypeError(f"penalty must be a function of the parameters, got {penalty!r}.")
    shape = jax.eval_shape(lambda params: jnp.asarray(penalty(params)), examples).shape
    if shape != ():
        raise InputError(f"penalty must return one number, but returns the shape {shape}.")


def _as_pytree(function: Callable[..., Array], example: Array | Params) -> Partial:
    """Return a function of one argument as a pytree of the traced values that it closes over."""
    if isinstance(function, Partial):
        return function
    converted, traced_values = jax.closure_convert(function, example)
    if not traced_values:
        return Partial(function)
    return Partial(_Reordered(converted), traced_values)


@dataclasses.dataclass(frozen=True)
class _Reordered:
    """A function from `closure_convert`, with its constants first, where `Partial` puts them."""

    function: Callable[..., Array]

    def __call__(self, constants: list[Array], value: Array | Params) -> Array:
        return self.function(value, *constants)


@dataclasses.dataclass(frozen=True)
class _PriorTerm:
    """The negative log prior of one parameter. Unlike closures, equal terms compare equal."""

    model: Model
    name: str

    def __call__(self, prior: Prior, params: Params) -> Array:
        return -log_density(prior, self.model.parameter(self.name).constraint, params[self.name])
