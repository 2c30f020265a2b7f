"""Fits from a single start, of which the automatic forecasters make many."""

from __future__ import annotations

from jssm import fitting
from jssm.batch.job import Settings
from jssm.batch.padding import Options
from jssm.data.dataset import Dataset
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles
from jssm.distributions.transformed import BoxCox
from jssm.estimation.methods.mle import MaximumLikelihood, maximum_likelihood
from jssm.estimation.methods.resumed import Resumed
from jssm.models.model import Model
from jssm.results.estimating import Rescaled, estimated
from jssm.results.fit import Fit


def fit(
    model: Model,
    data: Dataset,
    options: Options,
    settings: Settings,
    transform: str | None = None,
    max_iterations: int | None = None,
    resumes: bool = False,
) -> Fit:
    """Search from the model's first start, with any values that `options.start` has for it.

    `jssm.fit` doubts a user's start, and may search again from all the usual ones. Here a poor fit
    only loses to the other candidates. If the fit `resumes`, the start is an earlier estimate, or
    NaN in a series that has none.
    """
    data, model, suited = fitting.read_for(model, data, Extras(), Roles())
    estimator = maximum_likelihood(suited, None, max_iterations).holding(options.fixed or ())
    if resumes:
        assert isinstance(estimator, MaximumLikelihood)
        estimator = Resumed.of(estimator, most_starts=1)
    options, quiet = options._replace(start=options.start or {}), settings._replace(progress=False)
    rescaled = Rescaled.of(data, BoxCox.read(transform))
    return Fit(estimated(model, estimator, rescaled, options, quiet, doubts_start=False))
