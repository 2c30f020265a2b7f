"""The programs that are counted. Each function returns one, with arguments of the right shapes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jssm
from jssm import data_requirements, method_options
from jssm.analysis.scores import Scoring
from jssm.batch import padding
from jssm.batch.searches import holdout, resident
from jssm.data import reading
from jssm.estimation.hyperparameters import Setup
from jssm.kalman.linalg import precise

SERIES, STEPS, HORIZON = 4096, 120, 18
STRUCTURAL = jssm.Trend() + jssm.Seasonal(12) + jssm.Noise()
# Where a row is about an estimator and not about the scans, a small model compiles sooner.
LEVEL = jssm.Level() + jssm.Noise()
# With this many outputs, a factor model has an estimator of its own.
FACTORS = jssm.DynamicFactor(16, factors=1, lags=1)
# The first takes Hamilton's filter, and the second Kim's.
SWITCHING_MEAN = jssm.Switching(jssm.ARIMA((0, 0, 0), constant=True), 2, "arima")
SWITCHING_LEVEL = jssm.Switching(LEVEL, 2, "noise.var")
# This one alone gets uneven times.
PROCESS = jssm.Matern(1.5) + jssm.Noise()


class Program(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    donated: tuple[int, ...] = ()  # the arguments whose memory it may reuse


def _for_each_series(function, *of_one_series):
    """Return the program that maps a function over the batch, given the arguments for one."""

    def batched(array):
        return jax.ShapeDtypeStruct((SERIES, *array.shape), array.dtype)

    return Program(jax.vmap(function), jax.tree.map(batched, of_one_series))


def _params(model, dtype):
    shapes = {name: model.parameter(name).constraint.shape for name in model.param_names}
    return {name: np.ones(shape, dtype) for name, shape in shapes.items()}


# The pure functions, as a user maps them over a batch.


def _pure(function, dtype, model=STRUCTURAL):
    return _for_each_series(function, _params(model, dtype), np.ones(STEPS, dtype))


def _uneven_gradient(dtype):
    gradient = jax.value_and_grad(lambda params, y, times: PROCESS.loglik(params, y, times=times))
    return _for_each_series(gradient, _params(PROCESS, dtype), *np.ones((2, STEPS), dtype))


def _on_system(kernel, dtype):
    return _pure(lambda params, y: kernel(STRUCTURAL.system(params), y), dtype)


def _mle(dtype):
    return _for_each_series(functools.partial(jssm.mle, STRUCTURAL), np.ones(STEPS, dtype))


# The programs of `jssm.fit` and `jssm.tune`, on series that are padded as those pad them.


def _dataset(model):
    """Return one series without gaps. Its values decide nothing but the form of the likelihood."""
    outputs = model.traits.outputs
    y = np.ones((1, STEPS) if outputs == 1 else (1, STEPS, outputs))
    times = np.arange(STEPS) ** 1.5 if model == PROCESS else None
    return reading.read(y, data_requirements.of(model), reading.Extras(times=times))


def _padded(model, dtype, options):
    data = _dataset(model)
    ((length, rows),) = padding.buckets(data, np.arange(1), model)
    return jax.tree.map(lambda array: array[0], padding.series(data, rows, length, dtype, options))


def method_of(model, method, dtype, **asked):
    """Return the estimator and the options that `jssm.fit` would use."""
    data = _dataset(model)
    estimator, options, _ = method_options.read(model, method, asked, data, dtype)
    return estimator.suited_to(padding.survey(data, penalised=False)), options


def _round(model, method, dtype, shortcut=True, **asked):
    """One round of all the searches of a batch, as `jssm.fit` runs it on a device."""
    estimator, options = method_of(model, method, dtype, **asked)
    if not shortcut:
        estimator = estimator.in_form(estimator.problem.without_shortcut().form)
    init = _for_each_series(precise(estimator.init), _padded(model, dtype, options))
    data, searches = jax.eval_shape(init.function, *init.arguments)
    one_round = functools.partial(resident.one_round, estimator, searches.status.size)
    return Program(precise(one_round), (data, searches), donated=(1,))


def _tuning_setup(log_weight):
    """A penalty whose weight is to be learned."""
    return {"penalty": lambda params: jnp.exp(log_weight) * params["level.var"]}


def _tuning(dtype):
    """Return the problem, the parameters and the series of a step of `tune`."""
    hyper = np.zeros((), dtype)
    penalty = Setup.of(LEVEL, _tuning_setup, hyper, dtype).terms(hyper)
    options = padding.repeated(padding.Options(fixed={}, penalty=penalty), 1)
    estimator, _ = method_of(LEVEL, "mle", dtype)
    return estimator.problem, _params(LEVEL, dtype), _padded(LEVEL, dtype, options)


def _tune_score(dtype):
    """The loss of the held-out forecasts, and its gradient in the parameters."""
    problem, params, series = _tuning(dtype)
    scoring = Scoring.checked(LEVEL, HORIZON, 1, "log_score")
    score = functools.partial(holdout._scored, problem.without_shortcut(), scoring=scoring)
    origin = np.int32(STEPS - HORIZON)
    return _for_each_series(precise(score), (params, origin), series._replace(penalty=None))


def _tune_pull_back(dtype, shortcut=True):
    """That gradient, taken back through the optimum. This needs second derivatives."""
    problem, params, series = _tuning(dtype)
    problem = problem if shortcut else problem.without_shortcut()
    pull_back = functools.partial(holdout._pulled_back, problem)
    return _for_each_series(precise(pull_back), (params, params), series)


# Each takes a dtype.
PROGRAMS = {
    "likelihood": functools.partial(_pure, STRUCTURAL.loglik),
    "gradient": functools.partial(_pure, jax.value_and_grad(STRUCTURAL.loglik)),
    "filter": functools.partial(_on_system, jssm.filter),
    "smoother": functools.partial(_on_system, jssm.smooth),
    "forecast": functools.partial(_on_system, functools.partial(jssm.forecast, steps=HORIZON)),
    "discretise": _uneven_gradient,
    "kim": functools.partial(
        _pure, jax.value_and_grad(SWITCHING_LEVEL.loglik), model=SWITCHING_LEVEL
    ),
    "kim-smoother": functools.partial(_pure, SWITCHING_LEVEL.smooth, model=SWITCHING_LEVEL),
    "mle": _mle,
    "round-schur": functools.partial(_round, STRUCTURAL, "mle"),
    "round-filter": functools.partial(_round, LEVEL, "mle", shortcut=False),
    "round-stationary": functools.partial(_round, PROCESS, "mle"),
    "round-hamilton": functools.partial(_round, SWITCHING_MEAN, "mle"),
    "round-em": functools.partial(_round, LEVEL, "em"),
    "round-gibbs": functools.partial(_round, LEVEL, "gibbs", warmup=2, draws=8),
    "round-factors": functools.partial(_round, FACTORS, "mle"),
    "tune-score": _tune_score,
    "tune-schur": _tune_pull_back,
    "tune-filter": functools.partial(_tune_pull_back, shortcut=False),
}
