"""The work of `jssm simulate`. It imports JAX."""

import jax
import numpy as np

from jssm.data.tables.rows import MOST_STEPS
from jssm.distributions import compound
from jssm.errors import InputError
from jssm.extras import need
from jssm.kalman.simulation import simulate
from jssm.models.model import Model
from jssm.typing import Figure, Table

_MOST_SERIES_DRAWN = 10


def draw(model: Model, series: int, steps: int, seed: int) -> np.ndarray:
    """Return observations of a model whose parameters are all given, as `(series, steps)`."""
    _check(model, series * steps)
    with jax.enable_x64(True):
        system = model.system(steps=steps)

        def one_series(key: jax.Array) -> jax.Array:
            return simulate(key, system, steps).observations[:, 0]

        keys = jax.random.split(jax.random.key(seed), series)
        y = np.asarray(jax.jit(jax.vmap(one_series))(keys))
        family = model.family
        if family is None:
            return y
        # The system of such a model gives the signal, from which the family draws the values.
        params = jax.device_get(family.own_params(model.complete_params({})))
        return compound.draw(np.random.default_rng(seed), y, family, params | family.known({}))


def _check(model: Model, value_count: int) -> None:
    if model.traits.has_regimes:
        raise InputError(
            "Model text cannot give a value for each regime. In Python, use the model's simulate()."
        )
    if model.param_names:
        raise InputError(
            f'Give values for {", ".join(model.param_names)}, as in "level(0.5) + noise(2)".'
        )
    if model.traits.outputs > 1 or model.traits.regressors:
        raise InputError("simulate takes a model of one output, with no regressor.")
    if value_count > MOST_STEPS:
        raise InputError(
            f"That is {value_count:,} values, over the limit of {MOST_STEPS:,}. Ask for fewer."
        )


def table(y: np.ndarray) -> Table:
    """Return a long table, whose ids and times count from 1."""
    ids, times = np.indices(y.shape) + 1
    columns = {"unique_id": ids.ravel(), "ds": times.ravel(), "y": y.ravel()}
    return need("polars", "cli").DataFrame(columns)


def figure(y: np.ndarray, model: Model) -> Figure:
    """Draw the first few series."""
    pyplot = need("matplotlib.pyplot", "plot")
    drawn, axes = pyplot.subplots(figsize=(8, 3.8), layout="constrained")
    axes.plot(np.arange(1, y.shape[1] + 1), y[:_MOST_SERIES_DRAWN].T, linewidth=1)
    axes.set(xlabel="step", title=str(model))
    return drawn
