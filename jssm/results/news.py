"""What each new and revised value does to a forecast (Banbura and Modugno 2014).

A forecast is linear in the data. A revised value moves it by its weight in the earlier forecast
times the revision. A new value moves it by its weight in the later forecast times its surprise,
which is measured given the revised data. Each product is found as a difference of two forecasts.
"""

import dataclasses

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
        output, count = self._labels.output_number("output", output), self.impacts.shape[1]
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
    steps, back = checks.whole_number("steps", steps, 0), checks.whole_number("back", back, 0)
    if steps + back == 0:
        raise InputError("steps and back are both 0, which leaves nothing to forecast.")
    if steps == 0 and future.exog is not None:
        raise InputError("future_exog is for the steps after the data, but steps is 0.")
    if fit.history.last_times is not None:
        raise InputError("news() needs even steps, but the fit has uneven times.")
    later = fit.history.new_rows(y, extras, maybe_whole=True)
    if len(later.data) > len(fit.history):
        raise InputError("news() needs the series that were fitted and no others.")
    later = later._replace(data=Rescaled.of(later.data, fit.transform).data)
    past, new, *_ = fit.history.updated(later, quiet=True)
    history = past.extended(new)
    if back > history.lengths.min():
        raise InputError(f"back is {back}, but a series has only {history.lengths.min()} steps.")
    data = joined([history.whole, *([history.future(steps, future)] if steps else [])])
    fit.model.check_data(int(data.lengths.max()), data.columns.exog)
    given, (owner, position) = data.columns.y.reshape(-1, data.outputs), data.positions()
    old = np.full_like(given, np.nan)
    old[position < fit.history.lengths[owner]] = fit.history.whole.columns.y.reshape(
        -1, data.outputs
    )
    rows, outputs = np.nonzero(~np.isnan(given) & (given != old))
    series, revised = owner[rows], ~np.isnan(old[rows, outputs])
    targets = history.lengths[:, None] + np.arange(-back, steps)
    memory.require("The news", "Give fewer rows.", len(rows), steps + back, data.outputs, 2)

    def means(copies: Dataset, own: np.ndarray, where: np.ndarray) -> np.ndarray:
        mapper = fit.mapper._replace(
            params=index_tree(fit.estimate.params, own), failed=fit.estimate.failed[own]
        )
        mapper = mapper._replace(history=History.of(copies))
        return mapper.over_past(prediction.expected, where.astype(np.int32), timed=False)

    def with_values(values: np.ndarray) -> Dataset:
        return data.with_y(values.reshape(data.columns.y.shape))

    every, mended = np.arange(len(data)), np.where(np.isnan(old), np.nan, given)
    before, after, between = (means(with_values(x), every, targets) for x in (old, given, mended))
    expected = np.empty_like(given)
    for group in similar_lengths(data.lengths):
        own = with_values(mended).subset(group)
        everywhere = np.arange(own.lengths.max())
        found = means(own.repacked(), group, np.minimum(everywhere, own.lengths[:, None] - 1))
        expected[own.places()] = found[everywhere < own.lengths[:, None]]
    expected = np.where(revised, old[rows, outputs], expected[rows, outputs])
    unsurprising = mended.copy()
    unsurprising[rows[~revised], outputs[~revised]] = expected[~revised]

    impacts = np.empty((len(rows), *before.shape[1:]))
    size = max(_VALUES_AT_ONCE // (data.lengths.max() * data.outputs), 1)
    for chosen, values, base in ((revised, old, before), (~revised, unsurprising, between)):
        each = np.flatnonzero(chosen)
        for part in (each[i : i + size] for i in range(0, len(each), size)):
            copies = with_values(values).subset(series[part]).repacked()
            changed = copies.columns.y.reshape(-1, data.outputs)
            changed[copies.first + position[rows[part]], outputs[part]] = given[rows, outputs][part]
            impacts[part] = means(copies, series[part], targets[series[part]]) - base[series[part]]
    before, after, impacts = fit.drop_output_axis((before, after, impacts))
    places = series, position[rows], outputs, revised, given[rows, outputs], expected, impacts
    return News(fit.drop_series_axis(before), fit.drop_series_axis(after), *places, history.labels)
