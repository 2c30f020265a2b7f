"""One model of an automatic fit, fitted to the recent steps of some of the series."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jssm import fitting
from jssm.data.dataset import Dataset
from jssm.data.tables.regressors import Wanted
from jssm.data.updates.new_rows import NewRows
from jssm.models.model import Model
from jssm.results.fit import Fit

_SUFFIXES = {None: "", "log": ", in logs", "log1p": ", in logs of 1 + y"}


def name_of(model: Model, transform: str | None) -> str:
    """Return a model and its transform as text."""
    return repr(model) + _SUFFIXES[transform]


class Member(NamedTuple):
    """One model's fit to the series `rows` of a batch, in which it has `weights`."""

    fit: Fit
    rows: np.ndarray
    weights: np.ndarray
    # `auto_arima` fits every order as the highest one, with zeros. This is then the order itself.
    model: Model | None = None

    @property
    def name(self) -> str:
        """The model, as text."""
        model = self.fit.model if self.model is None else self.model
        if self.fit.transform is None:
            return name_of(model, None)
        return name_of(model, "log1p" if self.fit.transform.shift else "log")

    def only(self, kept: np.ndarray) -> Member | None:
        """Return the member for those of its series that are `kept`, or None if none is."""
        if not kept.any():
            return None
        if kept.all():
            return self
        return self.take(np.flatnonzero(kept), self.rows[kept])

    def take(self, places: np.ndarray, rows: np.ndarray) -> Member:
        """Return the member for the series at some of its own places, which become `rows`."""
        return Member(self.fit.take(places), rows, self.weights[places], self.model)

    def alone(self, row: int) -> Fit:
        """Return the fit of one of the batch's series, by the model that `name` gives."""
        fit = self.fit.take(np.flatnonzero(self.rows == row), single=True)
        if self.model is None:
            return fit
        start = {}
        for name, parameter in self.model.parameters().items():
            value, shape = fit.params[name], parameter.constraint.shape
            start[name] = value[: shape[0]] if shape else value  # without the trailing zeros
        return fitting.fit(self.model, fit.history.whole, start=start, dtype=fit.loglik.dtype)

    def own_steps(self, later: Dataset) -> Dataset:
        """Return the steps that follow the whole batch, as this member takes them."""
        steps = later.subset(self.rows).repacked()
        return self._with_own_regressors(steps, self.fit.history.lengths, fill_missing=True)

    def earlier_steps(self, whole: Dataset) -> Dataset:
        """Return the steps of the whole batch that precede this member's, as it takes them."""
        counts = whole.lengths[self.rows] - self.fit.history.lengths
        steps = whole.subset(self.rows).window(0, counts).repacked()
        return self._with_own_regressors(steps, -counts, fill_missing=False)

    def _with_own_regressors(
        self, steps: Dataset, start: np.ndarray, fill_missing: bool
    ) -> Dataset:
        """Return steps of the member's series that begin `start` steps after its first.

        A regressor that did not vary in a series' fit has no known effect, and keeps its value.
        """
        fitted, exog = self.fit.history.pieces[0], {}
        for name in Wanted.of(fitted).names:
            seen = np.where(np.isnan(fitted.columns.y), np.nan, fitted.columns.exog[name])
            least, greatest = fitted.extremes(seen)
            given = steps.columns.exog[name]
            usable = np.repeat(greatest > least, steps.lengths)
            if fill_missing:
                usable &= ~np.isnan(given)
            exog[name] = np.where(usable, given, np.repeat(np.nan_to_num(least), steps.lengths))
        steps = dataclasses.replace(steps.with_exog(exog), skipped=start, labels=None)
        return self.fit.history.with_profiles(steps)

    def extended(self, later: Dataset) -> Member:
        """Return the member carried on through the steps that follow the whole batch."""
        no_rows = np.zeros(0, int)  # The whole result lists the rows for `update_table`.
        new = NewRows(self.own_steps(later), no_rows, no_rows, no_rows)
        return self._replace(fit=self.fit.update(new))
