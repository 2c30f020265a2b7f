"""What each new and revised value does to a forecast (Banbura and Modugno 2014).

A forecast is linear in the data. A revised value moves it by its weight in the earlier forecast
times the revision. A new value moves it by its weight in the later forecast times its surprise,
which is measured given the revised data. Each product is found as a difference of two forecasts.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jssm import checks, memory
from jssm.analysis import prediction
from jssm.data.dataset import Dataset, joined, similar_lengths
from jssm.data.history import History
from jssm.data.labels import Labels, chosen_library
from jssm.data.reading import Extras
from jssm.errors import InputError
from jssm.kalman.timeline import index_tree
from jssm.results.estimating import Rescaled
from jssm.results.fitted import Fitted
from jssm.typing import ArrayLike, Table

# Each impact needs a copy of its series. The copies are made so many values at a time.
_VALUES_AT_ONCE = 2**22


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class News:
    """The change in a forecast, split among the values that caused it.

    Attributes:
        before, after: the forecasts of the same steps without and with the later data, each
            `(series, steps, outputs)`. One series, or one output, has no such axis.
        series, step, output: the place of each new or revised value, counted from 0.
        revised: whether it replaces an earlier value.
        value, expected: what came, and what was expected or had been given.
        impacts: `(values, steps, outputs)`. Those of a series add up to `after - before`.
    """

    before: np.ndarray
    after: np.ndarray
    series: np.ndarray
    step: np.ndarray
    output: np.ndarray
    revised: np.ndarray
    value: np.ndarray
    expected: np.ndarray
    impacts: np.ndarray
    _labels: Labels

    def table(
        self,
        output: int | str = 0,
        step: int = -1,
        *,
        library: str | None = None,
        backend: str | None = None,
    ) -> Table:
        """Return a row for each value, with its impact on one output at one of the steps."""
        names = self._labels.targets
        output = self._labels.output_number("output", output)
        count = self.impacts.shape[1]
        if checks.whole_number("step", step, -count) >= count:
            raise InputError(f"step counts the {count} forecast steps from 0, but is {step}.")
        impacts = self.impacts[:, step, output] if self.impacts.ndim == 3 else self.impacts[:, step]
        columns = {
            "output": np.array(names, object)[self.output],
            "kind": np.where(self.revised, "revised", "new").astype(object),
            "value": self.value,
            "expected": self.expected,
            "impact": impacts,
        }
        stamps = self._labels.times(self.series, self.step)
        return self._labels.frame(self.series, stamps, columns, chosen_library(library, backend))

    def __repr__(self) -> str:
        return f"News of {(~self.revised).sum():,} new and {self.revised.sum():,} revised values"


def news(
    fit: Fitted, y: ArrayLike | Table, extras: Extras, steps: int, back: int, future: Extras
) -> News:
    """Return the news in some later rows, for the last `back` steps and the next `steps`."""
    fit.require_gaussian("news()")
    fit.require_linear("news()")
    fit.require_one_regime("news()", "Compare the forecasts before and after update().")
    steps, back = checks.whole_number("steps", steps, 0), checks.whole_number("back", back, 0)
    if steps + back == 0:
        raise InputError("steps and back are both 0, which leaves nothing to forecast.")
    if steps == 0 and future.exog is not None:
        raise InputError("future_exog is for the steps after the data, but steps is 0.")
    history = _later_history(fit, y, extras)
    if back > history.lengths.min():
        raise InputError(f"back is {back}, but a series has only {history.lengths.min()} steps.")
    data = joined([history.whole, history.future(steps, future)]) if steps else history.whole
    fit.model.check_data(int(data.lengths.max()), data.columns.exog)
    forecaster = _Forecaster(fit, data, targets=history.lengths[:, None] + np.arange(-back, steps))

    # The versions of the data are `earlier`, `revised`, `as_expected` and `later`, in that order.
    series, step = data.positions()
    later = data.columns.y.reshape(-1, data.outputs)
    earlier = np.full_like(later, np.nan)
    was_fitted = step < fit.history.lengths[series]
    earlier[was_fitted] = fit.history.whole.columns.y.reshape(-1, data.outputs)
    revised = np.where(np.isnan(earlier), np.nan, later)
    differs = ~np.isnan(later) & (later != earlier)
    is_new = differs & np.isnan(earlier)
    memory.require(
        "The news", "Give fewer rows.", int(differs.sum()), steps + back, data.outputs, 2
    )
    expected = np.where(is_new, forecaster.expected_values(revised), earlier)
    as_expected = np.where(is_new, expected, revised)

    before, after = forecaster.forecast(earlier), forecaster.forecast(later)
    row, output = np.nonzero(differs)
    new, impacts = is_new[row, output], np.empty((len(row), *before.shape[1:]))
    impacts[~new] = forecaster.impacts(earlier, before, row[~new], output[~new])
    # Values that are just as expected leave the forecast from the revised data as it is.
    impacts[new] = forecaster.impacts(
        as_expected, forecaster.forecast(revised), row[new], output[new]
    )
    return News(
        before=fit.drop_series_axis(fit.drop_output_axis(before)),
        after=fit.drop_series_axis(fit.drop_output_axis(after)),
        series=series[row],
        step=step[row],
        output=output,
        revised=~new,
        value=later[row, output],
        expected=expected[row, output],
        impacts=fit.drop_output_axis(impacts),
        _labels=history.labels,
    )


def _later_history(fit: Fitted, y: ArrayLike | Table, extras: Extras) -> History:
    """Return the fit's history with the later rows, after any transform."""
    if fit.history.last_times is not None:
        raise InputError("news() needs even steps, but the fit has uneven times.")
    rows = fit.history.new_rows(y, extras, maybe_whole=True)
    if len(rows.data) > len(fit.history):
        raise InputError("news() needs the series that were fitted and no others.")
    rows = rows._replace(data=Rescaled.of(rows.data, fit.transform).data)
    update = fit.history.updated(rows, quiet=True)
    return update.history.extended(update.appended)


class _Forecaster(NamedTuple):
    """Forecasts the same steps from versions of the data's values, each `(rows, outputs)`."""

    fit: Fitted
    data: Dataset  # the later data, and the unobserved steps after them
    targets: np.ndarray  # (series, steps): the steps to forecast, counted from 0

    def forecast(self, values: np.ndarray) -> np.ndarray:
        """Return the forecast as `(series, steps, outputs)`."""
        return self._means(self._with_values(values), np.arange(len(self.data)), self.targets)

    def expected_values(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of every value, given those that are not missing."""
        expected, data = np.empty_like(values), self._with_values(values)
        for series in similar_lengths(data.lengths):
            group = data.subset(series)
            step, lengths = np.arange(group.lengths.max()), group.lengths[:, None]
            means = self._means(group.repacked(), series, np.minimum(step, lengths - 1))
            expected[group.places()] = means[step < lengths]
        return expected

    def impacts(
        self, values: np.ndarray, forecast: np.ndarray, rows: np.ndarray, outputs: np.ndarray
    ) -> np.ndarray:
        """Return how the `forecast` from `values` moves if one entry alone takes its later value.

        `rows` and `outputs` list the entries, and the result is `(entries, steps, outputs)`.
        """
        data, count = self._with_values(values), self.data.outputs
        later = self.data.columns.y.reshape(-1, count)
        series_of_row, step_of_row = data.positions()
        impacts = np.empty((len(rows), *forecast.shape[1:]))
        at_once = max(_VALUES_AT_ONCE // (data.lengths.max() * count), 1)
        for start in range(0, len(rows), at_once):
            part = slice(start, start + at_once)
            row, output = rows[part], outputs[part]
            series = series_of_row[row]
            copies = data.subset(series).repacked()
            values_of_copies = copies.columns.y.reshape(-1, count)  # a view
            values_of_copies[copies.first + step_of_row[row], output] = later[row, output]
            impacts[part] = self._means(copies, series, self.targets[series]) - forecast[series]
        return impacts

    def _with_values(self, values: np.ndarray) -> Dataset:
        return self.data.with_y(values.reshape(self.data.columns.y.shape))

    def _means(self, copies: Dataset, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the means at some steps of each copy, by the parameters of its series."""
        estimate = self.fit.estimate
        mapper = self.fit.mapper._replace(
            params=index_tree(estimate.params, series),
            failed=estimate.failed[series],
            history=History.of(copies),
        )
        return mapper.over_past(prediction.expected, steps.astype(np.int32), timed=False)
