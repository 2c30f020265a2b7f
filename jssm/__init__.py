"""jssm: a differentiable Kalman engine on JAX, for many time series at once."""

from jssm import plot
from jssm.analysis.scores import holdout_loss
from jssm.estimation.em import em, em_step
from jssm.estimation.gibbs import gibbs
from jssm.estimation.mle import mle
from jssm.estimation.posterior import posterior
from jssm.estimation.priors import InverseGamma, Normal
from jssm.estimation.status import Status
from jssm.fitting import fit
from jssm.forecasting.auto_fit import AutoFit
from jssm.forecasting.automatic import auto
from jssm.forecasting.backtesting import backtest
from jssm.forecasting.tuning import tune
from jssm.kalman.conventions import with_inputs, with_prior_before
from jssm.kalman.disturbances import smooth_disturbances
from jssm.kalman.filtering import filter
from jssm.kalman.forecasting import forecast
from jssm.kalman.likelihood import loglik
from jssm.kalman.native.library import backend
from jssm.kalman.partial_smoothing import smooth_fixed_lag, smooth_fixed_point
from jssm.kalman.sampling import sample_states
from jssm.kalman.simulation import simulate
from jssm.kalman.smoothing import smooth
from jssm.kalman.stability import stability
from jssm.kalman.streaming import FilterState, filter_init, filter_step
from jssm.kalman.system import Initial, System
from jssm.loading import load
from jssm.models.arima import ARIMA
from jssm.models.block import Block
from jssm.models.component import Component
from jssm.models.constraints import Variance
from jssm.models.custom import Custom
from jssm.models.cycle import Cycle
from jssm.models.general import LinearGaussian
from jssm.models.model import Model
from jssm.models.multivariate import Multivariate
from jssm.models.negative_binomial import NegativeBinomial
from jssm.models.noise import Noise
from jssm.models.param import Param
from jssm.models.poisson import Poisson
from jssm.models.regression import Intervention, Regression
from jssm.models.seasonal import Seasonal
from jssm.models.trend import Level, Trend
from jssm.models.vector import VAR, DynamicFactor
from jssm.results.fit import Fit

__version__ = "0.1.0"

__all__ = [
    "ARIMA",
    "VAR",
    "AutoFit",
    "Block",
    "Component",
    "Custom",
    "Cycle",
    "DynamicFactor",
    "FilterState",
    "Fit",
    "Initial",
    "Intervention",
    "InverseGamma",
    "Level",
    "LinearGaussian",
    "Model",
    "Multivariate",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "Param",
    "Poisson",
    "Regression",
    "Seasonal",
    "Status",
    "System",
    "Trend",
    "Variance",
    "auto",
    "backend",
    "backtest",
    "em",
    "em_step",
    "filter",
    "filter_init",
    "filter_step",
    "fit",
    "forecast",
    "gibbs",
    "holdout_loss",
    "load",
    "loglik",
    "mle",
    "plot",
    "posterior",
    "sample_states",
    "simulate",
    "smooth",
    "smooth_disturbances",
    "smooth_fixed_lag",
    "smooth_fixed_point",
    "stability",
    "tune",
    "with_inputs",
    "with_prior_before",
]
