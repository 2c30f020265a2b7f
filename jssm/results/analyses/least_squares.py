"""The fit of a model's components without their state noise, which is ordinary least squares."""

from __future__ import annotations

from jssm.analysis.baseline import deterministic
from jssm.batch.padding import Options
from jssm.estimation.methods.mle import maximum_likelihood
from jssm.estimation.status import Status
from jssm.results.estimating import Rescaled, estimated
from jssm.results.fitted import Fitted


def least_squares(fit: Fitted) -> Fitted:
    """Return the fit of the same components without their state noise."""
    fit.require_gaussian("least_squares()")
    fit.require_one_regime("least_squares()")
    model, data = deterministic(fit.model), fit.history.whole
    suited = model.suited_to(data.columns.times is not None, data.columns.relative_var is not None)
    not_positive = fit.estimate.status == Status.NOT_POSITIVE
    rescaled = Rescaled(data, fit.transform, fit.jacobian, not_positive)
    return estimated(
        model, maximum_likelihood(suited, None, None), rescaled, Options(), fit.settings
    )
