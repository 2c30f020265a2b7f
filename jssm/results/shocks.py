"""A fit's impulse responses, and the shares of its shocks in its forecast errors."""

import functools
from collections.abc import Callable

import numpy as np

from jssm import checks, memory
from jssm.analysis import prediction
from jssm.distributions.gaussian import Gaussian
from jssm.results import inference
from jssm.results.fitted import Fitted


class Responses(Gaussian):
    """Impulse responses. Their `std` needs the estimates' errors, and is found when it is used."""

    _find_std: Callable[[], np.ndarray]

    def __init__(self, mean: np.ndarray, find_std: Callable[[], np.ndarray]) -> None:
        self.__dict__.update(mean=mean, _find_std=find_std)

    @functools.cached_property
    def std(self) -> np.ndarray:
        return self._find_std()

    def __repr__(self) -> str:
        return f"Responses(\nmean={np.array2string(self.mean, precision=4, threshold=24)})"


def _check_size(fit: Fitted, steps: int) -> None:
    fit.require_linear("An impulse response")
    sizes = len(fit.history), steps, fit.model.traits.outputs, fit.model.traits.states
    memory.require("The responses", "Ask for fewer steps, or fewer series at a time.", *sizes)


def impulse_responses(fit: Fitted, steps: int, orthogonal: bool, cumulative: bool) -> Responses:
    """Return the responses, with errors by the delta method or from the posterior's draws."""
    _check_size(fit, steps := checks.whole_number("steps", steps, 0))

    def of(
        fit: Fitted, _: object = None, params: dict[str, np.ndarray] | None = None
    ) -> np.ndarray:
        mapper = fit.mapper._replace(params=params or fit.estimate.params)
        found = mapper.over_past(
            prediction.impulse_responses, static=(steps, orthogonal), timed=False
        )
        return found.cumsum(1) if cumulative else found

    def std() -> np.ndarray:
        if fit.estimate.draws is not None:
            return fit.drop_series_axis(
                np.std([of(fit, params=x) for x in fit.drawn_params()], 0, ddof=1)
            )
        inference.require_own_maximum(fit, "The error of an impulse response")
        return fit.drop_series_axis(np.sqrt(inference.variance_from_parameters(fit, of)))

    return Responses(fit.drop_series_axis(of(fit)), std)


def variance_decomposition(fit: Fitted, steps: int) -> np.ndarray:
    """Return `(series, steps, outputs, shocks)`."""
    _check_size(fit, steps := checks.horizon(steps))
    return fit.drop_series_axis(
        fit.mapper.over_past(prediction.variance_shares, static=(steps,), timed=False)
    )
