"""The whole results that the floors above ask for. They never open a forward pass themselves.

Each takes a system laid out in time with its data, as `Observed`, or a `FilterState`.
"""

from __future__ import annotations

from jssm.kalman.disturbances import NoiseScore, noise_scores
from jssm.kalman.filtering import filter_states, predict_outputs
from jssm.kalman.forecasting import Prediction, forecast_end, project
from jssm.kalman.likelihood import Likelihood, StateSums, Terms, likelihood
from jssm.kalman.movable import Movable
from jssm.kalman.smoothing import (
    Smoothed,
    smooth_means,
    smooth_states,
    smoothing_errors,
    unbounded_signals,
)
from jssm.kalman.streaming import FilterState, final_state, resume
from jssm.kalman.timeline import Observed

__all__ = [
    "FilterState",
    "Likelihood",
    "Movable",
    "NoiseScore",
    "Observed",
    "Prediction",
    "Smoothed",
    "StateSums",
    "Terms",
    "filter_states",
    "final_state",
    "forecast_end",
    "likelihood",
    "noise_scores",
    "predict_outputs",
    "project",
    "resume",
    "smooth_means",
    "smooth_states",
    "smoothing_errors",
    "unbounded_signals",
]
