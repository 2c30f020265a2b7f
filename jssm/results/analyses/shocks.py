"""A fit's impulse responses, and the shares of its shocks in its forecast errors."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from jssm import checks, memory
from jssm.analysis import prediction
from jssm.batch.mapping import Mapper
from jssm.distributions.gaussian import Gaussian
from jssm.results.analyses import inference
from jssm.results.fitted import Fitted


class Responses(Gaussian):
    """Impulse responses. Their `std` needs the estimates' errors, and is found when it is used."""

    _find_std: Callable[[], np.ndarray]

    def __init__(self, mean: np.ndarray, find_std: Callable[[], np.ndarray]) -> None:
        # A `Gaussian` is frozen, so plain assignment is refused.
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "_find_std", find_std)

    @functools.cached_property
    def std(self) -> np.ndarray:
        return self._find_std()

    def __repr__(self) -> str:
        return f"Responses(\nmean={np.array2string(self.mean, precision=4, threshold=24)})"


def impulse_responses(fit: Fitted, steps: int, orthogonal: bool, cumulative: bool) -> Responses:
    """Return the responses, with errors by the delta method or from the posterior's draws."""
    steps = checks.whole_number("steps", steps, 0)
    _check_request(fit, steps)
    responses_of = functools.partial(
        _responses, steps=steps, orthogonal=orthogonal, cumulative=cumulative
    )
    mean = fit.drop_series_axis(responses_of(fit.mapper))
    return Responses(mean, functools.partial(_standard_errors, fit, responses_of))


def variance_decomposition(fit: Fitted, steps: int) -> np.ndarray:
    """Return `(series, steps, outputs, shocks)`."""
    steps = checks.horizon(steps)
    _check_request(fit, steps)
    shares = fit.mapper.over_past(prediction.variance_shares, static=(steps,), timed=False)
    return fit.drop_series_axis(shares)


def _check_request(fit: Fitted, steps: int) -> None:
    fit.require_linear("An impulse response")
    remedy = "Give jssm.impulse_responses the system of the inner model, at one regime's values."
    fit.require_one_regime("An impulse response", remedy)
    sizes = len(fit.history), steps, fit.model.traits.outputs, fit.model.traits.states
    memory.require("The responses", "Ask for fewer steps, or fewer series at a time.", *sizes)


def _responses(mapper: Mapper, steps: int, orthogonal: bool, cumulative: bool) -> np.ndarray:
    static = steps, orthogonal
    responses = mapper.over_past(prediction.impulse_responses, static=static, timed=False)
    return responses.cumsum(1) if cumulative else responses


def _standard_errors(fit: Fitted, responses_of: Callable[[Mapper], np.ndarray]) -> np.ndarray:
    if fit.estimate.draws is not None:
        at_draws = [responses_of(fit.mapper._replace(params=x)) for x in fit.drawn_params()]
        return fit.drop_series_axis(np.std(at_draws, axis=0, ddof=1))
    inference.require_own_maximum(fit, "The error of an impulse response")
    variance = inference.variance_from_parameters(
        fit, lambda copies, _rows: responses_of(copies.mapper)
    )
    return fit.drop_series_axis(np.sqrt(variance))
