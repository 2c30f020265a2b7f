"""jssm: a differentiable Kalman engine on JAX, for many time series at once."""

from jssm.batch.fitting import fit
from jssm.batch.result import Fit
from jssm.estimation.mle import mle
from jssm.estimation.status import Status
from jssm.kalman.filtering import filter, loglik
from jssm.kalman.forecasting import forecast
from jssm.kalman.simulation import simulate
from jssm.kalman.system import Initial, System
from jssm.models.arima import ARIMA
from jssm.models.model import Model
from jssm.models.noise import Noise
from jssm.models.seasonal import Seasonal
from jssm.models.trend import Level, Trend

__version__ = "0.1.0"

__all__ = [
    "ARIMA",
    "Fit",
    "Initial",
    "Level",
    "Model",
    "Noise",
    "Seasonal",
    "Status",
    "System",
    "Trend",
    "filter",
    "fit",
    "forecast",
    "loglik",
    "mle",
    "simulate",
]
