"""Where to find the classes that a pickle names by the module in which a release had them.

A pickle holds each class's module and name. Whoever moves a class that users can pickle adds a line
here. A class whose fields have changed takes the old ones in its `__setstate__`.
"""

from __future__ import annotations

import importlib
import importlib.machinery
import sys
import types
from collections.abc import Callable

# The modules that have moved whole, within the package.
_MODULES = {
    "data.calendar": "data.time.calendar",
    "estimation.posterior": "estimation.sampling.posterior",
    "forecasting.members": "forecasting.auto.members",
    "forecasting.pool": "forecasting.auto.pool",
    "forecasting.preparation": "forecasting.auto.preparation",
    "models.arima": "models.components.arima",
    "models.autoregression": "models.components.autoregression",
    "models.binomial": "models.families.binomial",
    "models.block": "models.components.block",
    "models.component": "models.components.component",
    "models.constraints": "models.parameters.constraints",
    "models.cycle": "models.components.cycle",
    "models.ets": "models.components.ets",
    "models.factor": "models.multivariate.dynamic_factor",
    "models.gamma": "models.families.gamma",
    "models.general": "models.multivariate.linear_gaussian",
    "models.generalised": "models.families.generalised",
    "models.negative_binomial": "models.families.negative_binomial",
    "models.noise": "models.components.noise",
    "models.param": "models.parameters.param",
    "models.poisson": "models.families.poisson",
    "models.regression": "models.components.regression",
    "models.seasonal": "models.components.seasonal",
    "models.student": "models.families.student",
    "models.trend": "models.components.trend",
    "models.vector": "models.multivariate.varma",
    "results.news": "results.analyses.news",
}
# The classes that have moved on their own.
_CLASSES = {
    "analysis.distributions.BoxCox": "distributions.transformed.BoxCox",
    "analysis.distributions.Gaussian": "distributions.gaussian.Gaussian",
    "analysis.distributions.Transformed": "distributions.transformed.Transformed",
    "batch.chunks.Settings": "batch.job.Settings",
    "batch.driver.BatchEstimate": "batch.searches.estimates.BatchEstimate",
    "forecasting.backtesting._Kept": "forecasting.backtest_result.KeptForecast",
    "forecasting.backtesting._Origin": "forecasting.backtest_result.Origin",
    "models.multivariate.Multivariate": "models.multivariate.correlated_components.Multivariate",
    "results.past.Event": "results.analyses.events.Event",
}


def finder_of_classes(module: str) -> Callable[[str], type]:
    """Return the `__getattr__` of a module that has lost some classes, or is itself gone."""
    old_module = module.removeprefix("jssm.")

    def find(name: str) -> type:
        if f"{old_module}.{name}" in _CLASSES:
            new_module, _, name = _CLASSES[f"{old_module}.{name}"].rpartition(".")
        elif old_module in _MODULES and not name.startswith("__"):
            new_module = _MODULES[old_module]
        else:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"jssm.{new_module}"), name)

    return find


class _FormerModules:
    """Imports a module that is gone as an empty one, which finds its classes when asked."""

    names = frozenset(
        f"jssm.{module}" for module in (*_MODULES, *(name.rpartition(".")[0] for name in _CLASSES))
    )

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(name, self) if name in self.names else None  # type: ignore[arg-type]

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> None:
        """Leave it to Python to make an empty module."""

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = finder_of_classes(module.__name__)


def install() -> None:
    """Let the former modules be imported. Python asks for them only after every other way fails."""
    sys.meta_path.append(_FormerModules())
