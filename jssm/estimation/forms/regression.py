"""What the quick forms share that take regressors along as columns."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jssm.estimation.forms.filtering import FilterForm
from jssm.estimation.forms.form import LikelihoodForm
from jssm.estimation.series import Prepared
from jssm.estimation.status import RUNNING, Status


class RegressionForm(LikelihoodForm):
    """It hands a series to the filter if the regressors are collinear, or if digits are lost.

    Its prepared series has a field `usable`, as `reduced_form.orthonormalised` gives it.
    """

    @property
    def fallback(self) -> LikelihoodForm:
        return FilterForm()

    def opening_status(self, data: Prepared) -> Array:
        is_unusable = (data.status == RUNNING) & ~data.series.usable
        return jnp.where(is_unusable, jnp.int32(Status.STALLED), data.status)

    def is_accurate(self, sensitivity: Array, data: Prepared) -> Array:
        """Tell whether half the digits are left, by the derivative in a share of added noise."""
        half_precision = float(jnp.finfo(sensitivity.dtype).eps) ** 0.5
        return jnp.abs(sensitivity) * half_precision < data.observed / 10
