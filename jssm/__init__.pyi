# The exports. Each is imported when it is first used.

from . import plot
from .analysis.scores import holdout_loss
from .errors import InputError
from .estimation.methods.em import em, em_step
from .estimation.methods.mle import mle
from .estimation.priors import InverseGamma, Normal
from .estimation.sampling.gibbs import gibbs
from .estimation.sampling.posterior import posterior
from .estimation.status import Status
from .fitting import fit
from .forecasting.auto_fit import AutoFit
from .forecasting.automatic import auto
from .forecasting.backtesting import backtest
from .forecasting.order_search import auto_arima
from .forecasting.tuning import tune
from .kalman.conventions import with_inputs, with_prior_before
from .kalman.disturbances import smooth_disturbances
from .kalman.filtering import filter
from .kalman.forecasting import forecast
from .kalman.likelihood import loglik
from .kalman.native.library import backend
from .kalman.nonlinear import NonlinearSystem
from .kalman.partial_smoothing import smooth_fixed_lag, smooth_fixed_point
from .kalman.responses import impulse_responses
from .kalman.sampling import sample_states
from .kalman.simulation import simulate
from .kalman.smoothing import smooth
from .kalman.stability import stability
from .kalman.streaming import FilterState, filter_init, filter_step
from .kalman.system import Initial, System
from .loading import load
from .models.components.arima import ARIMA
from .models.components.block import Block
from .models.components.component import Component
from .models.components.cycle import Cycle
from .models.components.ets import ETS
from .models.components.noise import Noise
from .models.components.regression import Intervention, Regression
from .models.components.seasonal import Seasonal
from .models.components.trend import Level, Trend
from .models.custom import Custom
from .models.families.binomial import Binomial
from .models.families.gamma import Gamma
from .models.families.negative_binomial import NegativeBinomial
from .models.families.poisson import Poisson
from .models.families.student import StudentT
from .models.model import Model
from .models.multivariate.correlated_components import Multivariate
from .models.multivariate.dynamic_factor import DynamicFactor
from .models.multivariate.linear_gaussian import LinearGaussian
from .models.multivariate.varma import VAR, VARMA
from .models.parameters.constraints import Variance
from .models.parameters.param import Param
from .results.fit import Fit

__version__: str

__all__ = [
    "ARIMA",
    "ETS",
    "VAR",
    "VARMA",
    "AutoFit",
    "Binomial",
    "Block",
    "Component",
    "Custom",
    "Cycle",
    "DynamicFactor",
    "FilterState",
    "Fit",
    "Gamma",
    "Initial",
    "InputError",
    "Intervention",
    "InverseGamma",
    "Level",
    "LinearGaussian",
    "Model",
    "Multivariate",
    "NegativeBinomial",
    "Noise",
    "NonlinearSystem",
    "Normal",
    "Param",
    "Poisson",
    "Regression",
    "Seasonal",
    "Status",
    "StudentT",
    "System",
    "Trend",
    "Variance",
    "auto",
    "auto_arima",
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
    "impulse_responses",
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
