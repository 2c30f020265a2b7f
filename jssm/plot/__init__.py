"""Figures of a fit. Each function returns a matplotlib `Figure`, and shows nothing by itself.

Most functions draw one series. `series` picks it from a batch by its id, as `fit.select` does, and
the first is the default. If a model has several outputs, `output` picks one by its name or number.

Example:
    >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
    >>> jssm.plot.forecast(fit, 3).savefig("forecast.png")
"""

from jssm.plot.decomposition import components
from jssm.plot.em_steps import trace
from jssm.plot.explanations import explanation
from jssm.plot.forecasts import forecast, overview
from jssm.plot.impacts import impact
from jssm.plot.periodograms import spectra
from jssm.plot.regime_shading import regimes
from jssm.plot.residuals import diagnostics
from jssm.plot.shocks import impulse_responses, variance_decomposition
from jssm.plot.unit_circle import eigenvalues

__all__ = [
    "components",
    "diagnostics",
    "eigenvalues",
    "explanation",
    "forecast",
    "impact",
    "impulse_responses",
    "overview",
    "regimes",
    "spectra",
    "trace",
    "variance_decomposition",
]
