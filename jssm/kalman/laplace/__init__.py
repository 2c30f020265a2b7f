"""Gaussian forms for observations that are not Gaussian given a Gaussian signal.

They come from the Laplace approximation, but for the likelihood of Student's t: see `propagation`.
"""

from jssm.kalman.laplace.any_shape import AnyShape
from jssm.kalman.laplace.approximation import GaussianForm, approximate
from jssm.kalman.laplace.matching import Weights
from jssm.kalman.laplace.mode import Mode
from jssm.kalman.laplace.separation import Extremes

__all__ = ["AnyShape", "Extremes", "GaussianForm", "Mode", "Weights", "approximate"]
