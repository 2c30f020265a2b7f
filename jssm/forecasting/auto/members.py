"""One model of an automatic fit, fitted to the recent steps of some of the series."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jssm import fitting
from jssm.data.dataset import Dataset
from jssm.data.tables.regressors import Wanted
from jssm.data.updates.new_rows import NewRows
from jssm.models.model import Model
from jssm.results.fit import Fit


def name_of(model: Model, transform: str | None) -> str:
    """Return a model and its transform as text."""
    return repr(model) + {None: "", "log": ", in logs", "log1p": ", in logs of 1 + y"}[transform]


class Member(NamedTuple):
    """One model's fit to the series `rows`, in which it has `weights`."""

    fit: Fit
    rows: np.ndarray
    weights: np.ndarray
    model: Model | None = None  # the model itself, if `fit` holds it as a larger one with zeros

    @property
    def name(self) -> str:
        """The model, as text."""
        own = self.fit.transform
        return name_of(
            self.model or self.fit.model, None if own is None else "log1p" if own.shift else "log"
        )

    def only(self, kept: np.ndarray) -> "Member | None":
        """Return the member for those of its series that are `kept`, if any are."""
        if kept.all() or not kept.any():
            return self if kept.any() else None
        return self.take(np.flatnonzero(kept), self.rows[kept])

    def take(self, places: np.ndarray, rows: np.ndarray) -> "Member":
        """Return the member for some of its series, which are then the batch's `rows`."""
        return Member(self.fit.take(places), rows, self.weights[places], self.model)

    def alone(self, row: int) -> Fit:
        """Return the fit of one of the batch's series."""
        fit = self.fit.take(np.flatnonzero(self.rows == row), single=True)
        if self.model is None:
            return fit
        free = {name: p.constraint.shape for name, p in self.model.parameters().items()}
        start = {k: fit.params[k][: x[0]] if x else fit.params[k] for k, x in free.items()}
        return fitting.fit(self.model, fit.history.whole, start=start)

    def own_steps(self, later: Dataset) -> Dataset:
        """Return the steps that follow the whole batch, as this member takes them.

        A regressor that did not vary in a series' fit has no known effect, and keeps its value.
        """
        history, exog = self.fit.history, {}
        past, own = history.pieces[0], later.subset(self.rows).repacked()
        for name in Wanted.of(past).names:
            seen = np.where(np.isnan(past.columns.y), np.nan, past.columns.exog[name])
            known = np.repeat(past.varies(seen), own.lengths) & ~np.isnan(own.columns.exog[name])
            usual = np.repeat(np.nan_to_num(past.extremes(seen)[0]), own.lengths)
            exog[name] = np.where(known, own.columns.exog[name], usual)
        own = dataclasses.replace(own.with_exog(exog), skipped=history.lengths, labels=None)
        return history.with_profiles(own)

    def extended(self, later: Dataset) -> "Member":
        """Return the member carried on through the steps that follow the whole batch."""
        none = np.zeros(0, int)
        return self._replace(fit=self.fit.update(NewRows(self.own_steps(later), none, none, none)))
