"""Choosing the form of the likelihood for a search."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jssm.estimation.forms.form import LikelihoodForm
from jssm.estimation.forms.hamilton import HamiltonForm
from jssm.estimation.forms.same_gaps import SameGapsForm
from jssm.estimation.forms.schur import SchurForm
from jssm.estimation.forms.stationary import StationaryForm
from jssm.estimation.series import Survey

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem

# The forms that any search may take in place of the filter. The first that suits is taken.
QUICKER_FORMS: tuple[type[LikelihoodForm], ...] = (SchurForm, StationaryForm, HamiltonForm)


def quickest(problem: Problem, survey: Survey) -> LikelihoodForm:
    """Return the quickest form for a problem and its series."""
    if not problem.pooled:
        for kind in QUICKER_FORMS:
            form = kind.suited_to(problem, survey)
            if form is not None:
                return form
    return problem.form


def quickest_for_em(problem: Problem, survey: Survey) -> LikelihoodForm:
    """Do as `quickest` does, for EM. In a pool, series with the same gaps share covariances."""
    return SameGapsForm.suited_to(problem, survey) or quickest(problem, survey)
