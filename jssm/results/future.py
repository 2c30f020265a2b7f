"""The methods of `Fit` that look past the end of the data."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from jssm import checks, memory
from jssm.analysis import mixtures, prediction
from jssm.analysis.distributions import Gaussian
from jssm.data import arrays as reading
from jssm.data import dataset as panel
from jssm.data import layout
from jssm.data.dataset import Panel, last_times, transformed
from jssm.data.source import Source
from jssm.estimation.status import AWAITING_DATA, Status
from jssm.kalman.timeline import index_tree
from jssm.results.fitted import Fitted

# How many posterior draws a forecast is averaged over.
_DRAWS = 200


class Futures(Fitted):
    """Forecasts, future paths and updates."""

    def forecast(
        self,
        steps: int | None = None,
        *,
        exog: Any = None,
        times: Any = None,
        relative_var: Any = None,
    ) -> Gaussian:
        """Forecast each series from its own end, taking its parameters as known unless sampled.

        Args:
            steps: how far. It may be left out if `times` is given.
            exog: the regressors' future values by name, shared or for each series. After the fit
                of a table, a table of ids, times and regressors; it also gives uneven times.
            times: when to forecast, if the data had `times`; none may lie before the data's end.
            relative_var: the future factors on the noise's variance; 1 if left out.

        Returns:
            `mean`, `median` and `std` of shape `(series, steps)`, and `interval(level)`. They are
            NaN for a series that could not be fitted.
        """
        return self._forecast(*self._future(steps, exog, times, relative_var))

    def _forecast(self, future: Panel, steps: int) -> Gaussian:
        each = [
            fit._continue(prediction.forecast, future, int(future.lengths.max()))
            for fit in self._at_draws(_DRAWS)
        ]
        moments = np.array([self._out((mean[:, -steps:], std[:, -steps:])) for mean, std in each])
        if self._estimate.draws is None:
            return self._in_data_units(moments[0, 0], moments[0, 1])
        return mixtures.of_normals(moments[:, 0], moments[:, 1], self._transform)

    def _at_draws(self, count: int) -> list[Self]:
        """Return this fit at up to `count` evenly spread posterior draws, or else just itself."""
        if self._estimate.draws is None:
            return [self]
        draws = {
            name: x.reshape(len(x), -1, *x.shape[3:]) for name, x in self._estimate.draws.items()
        }
        total = next(iter(draws.values())).shape[1]
        chosen = (
            self._estimate.params | index_tree(draws, np.s_[:, i])
            for i in np.linspace(0, total - 1, min(count, total), dtype=int)
        )
        return [
            dataclasses.replace(
                self,
                _pieces=(self._panel,),
                _estimate=self._estimate._replace(params=params),
                _ends=None,
            )
            for params in chosen
        ]

    def sample_paths(
        self,
        steps: int | None = None,
        paths: int = 100,
        *,
        seed: Any = 0,
        exog: Any = None,
        times: Any = None,
        relative_var: Any = None,
    ) -> np.ndarray:
        """Draw whole future paths, as `(series, paths, steps)`. Arguments are as in `forecast`.

        `seed` is a whole number or a JAX key.
        """
        future, steps = self._future(steps, exog, times, relative_var)
        count = checks.whole_number("paths", paths, 1)
        sizes = len(future), count, 3 * steps * self.model.traits.outputs + 2
        memory.require(f"{count:,} paths", "Draw fewer at a time, with different seeds.", *sizes)
        fits = self._at_draws(min(count, _DRAWS))
        each = -(-count // len(fits))

        def draw(index: int) -> np.ndarray:
            def seeds(rows: np.ndarray) -> tuple[np.ndarray]:
                return (reading.seeds(seed, rows, (index + 1) * each)[:, -each:],)

            return fits[index]._continue(
                prediction.paths, future, int(future.lengths[0]), seeds, each
            )

        draws = np.stack([draw(index) for index in range(len(fits))], axis=2)
        draws = self._out(draws.reshape(len(draws), -1, *draws.shape[3:])[:, :count, -steps:])
        if self.model.family is not None:
            rng = np.random.default_rng(
                reading.seeds(seed, np.array([len(self._lengths)]), 1).ravel()
            )
            return mixtures.draw_counts(rng, draws, self.model.family, self._family_params(draws))
        return self._transform.undo(draws) if self._transform else draws

    def update(
        self, y: Any, *, exog: Any = None, times: Any = None, relative_var: Any = None
    ) -> Self:
        """Return the fit carried on through new observations, with the same parameters.

        `y` holds the new steps in a form that `jssm.fit` takes, or one new value for each series.
        After the fit of a table, it may be a table with later rows for any of the series.
        A series that was too short or too plain to estimate is fitted anew.
        The first update filters the past once; later ones and their forecasts do not read it.
        """
        return self._updated(self._new_rows(y, exog, times, relative_var))

    def _updated(self, new: Panel) -> Self:
        lengths = new.lengths
        new, jacobian, not_positive = transformed(new, self._transform)
        bridged = self._bridged(new)
        later = dataclasses.replace(
            self, _pieces=(*self._pieces, new), _lengths=self._lengths + lengths
        )
        if self.model.family is None and not self.model.traits.reads_history:
            ends, loglik = self._continue(
                prediction.carry_on, bridged, int(panel.padded_length(bridged.lengths.max()))
            )
        else:  # New steps can change the earlier ones: their modes, or their matrices.
            ends, loglik = None, later._map(prediction.loglik, timed=False)

        status = np.where(
            new.total(np.isinf(new.columns.y)), Status.INFINITE_DATA, self._estimate.status
        )
        status = np.where(not_positive, Status.NOT_POSITIVE, status)
        if self.model.family is not None:
            status = np.where(
                np.isnan(loglik) & (status == self._estimate.status), Status.NO_MODE, status
            )
            status = np.where(np.isneginf(loglik), Status.NOT_COUNTS, status)
        else:
            impossible = ~np.isfinite(loglik) & np.isfinite(self._estimate.loglik)
            status = np.where(
                impossible & (status == self._estimate.status), Status.NOT_FINITE, status
            )
        status = np.where(self._failed, self._estimate.status, status).astype(np.int32)
        jacobian = jacobian + self._jacobian
        known = np.isfinite(self._estimate.loglik) & (status == self._estimate.status)
        loglik = np.where(known, loglik + jacobian, np.nan).astype(self._dtype)
        later = dataclasses.replace(
            later,
            _estimate=self._estimate._replace(loglik=loglik, status=status),
            _last_times=last_times(bridged),
            _jacobian=jacobian,
            _ends=ends,
        )
        waited = np.isin(self._estimate.status, AWAITING_DATA) & (lengths > 0)
        return later._refitted(np.flatnonzero(waited), not_positive) if waited.any() else later  # type: ignore[attr-defined]

    def _new_rows(self, y: Any, exog: Any, times: Any, relative_var: Any) -> Panel:
        count, outputs = len(self._lengths), self.model.traits.outputs
        if (table := self._table(y, observed=True)) is not None:
            return self._packed(table)
        if self._single and reading.depth(y) == (outputs > 1):
            y = [y]
        values, lengths, single = reading.series("y", y, outputs)
        if single and not self._single:
            lengths = np.ones(lengths[0], int)
        if len(lengths) != count:
            raise ValueError(
                f"y has new values for {len(lengths)} series, but the fit has {count}."
            )
        return self._later(values, lengths, exog, times, relative_var)

    def _table(self, table: Any, observed: bool) -> Any:
        """Return the later rows in a table, if it is one and the fit was of one."""
        source = None if self._labels is None else Source.of(table)
        return source and layout.arrange_later(
            source, self._labels, self._lengths, self.model.traits.regressors, observed
        )

    def _packed(self, table: layout.Arranged) -> Panel:
        relative_var = table.relative_var
        if relative_var is None and self._labels.variance_col is not None:
            relative_var = np.ones(len(table.values))
        return reading.from_table(
            self.model, table._replace(relative_var=relative_var), self._lengths
        )

    def _future_table(self, table: layout.Arranged, steps: int | None) -> tuple[Panel, int]:
        steps = checks.horizon(int(table.lengths.max()) if steps is None else steps)
        for i in np.flatnonzero(table.lengths < steps)[:1]:
            which = "" if self._labels.ids is None else f" for the series {self._labels.ids[i]!r}"
            raise ValueError(
                f"The future's table has {table.lengths[i]} rows{which}, but {steps} are needed."
            )
        unseen = np.full(
            (len(table.values), *(self.model.traits.outputs,) * (self.model.traits.outputs > 1)),
            np.nan,
        )
        future = self._packed(table._replace(values=unseen))
        return self._bridged(
            dataclasses.replace(future, lengths=0 * future.lengths + steps).repacked()
        ), steps

    def _future(
        self, steps: int | None, exog: Any, times: Any, relative_var: Any
    ) -> tuple[Panel, int]:
        if (table := self._table(exog, observed=False)) is not None:
            return self._future_table(table, steps)
        if self._labels is not None and getattr(getattr(times, "dtype", None), "kind", "") == "M":
            times = self._labels.calendar.coordinate(np.asarray(times, "M8[us]"))
        if steps is None and times is not None:
            steps = int(reading.series("times", times)[1][0])
        steps, outputs = checks.horizon(steps), self.model.traits.outputs
        fits = 1 if self._estimate.draws is None else _DRAWS
        sizes = len(self._lengths), steps, outputs, 4 * fits
        memory.require("The forecast", "Ask for fewer steps, or fewer series at a time.", *sizes)
        lengths = np.full(len(self._lengths), steps)
        unseen = np.broadcast_to(np.nan, (lengths.sum(), *(outputs,) * (outputs > 1)))
        return self._bridged(self._later(unseen, lengths, exog, times, relative_var)), steps

    def _later(
        self, values: np.ndarray, lengths: np.ndarray, exog: Any, times: Any, relative_var: Any
    ) -> Panel:
        """Return steps that follow the data, with the same kinds of input."""
        if (times is None) != (self._last_times is None):
            had = (
                "no times, so its steps are even"
                if times is not None
                else "times: give the later ones"
            )
            raise ValueError(f"times must be given exactly if the fit had them. It had {had}.")
        weighted = self._pieces[0].columns.relative_var is not None
        if relative_var is not None and not weighted:
            raise ValueError("relative_var is given, but the fit had none. Fit with ones for it.")
        later = reading.panel(self.model, values, lengths, exog, times, relative_var, self._lengths)
        if weighted and relative_var is None:
            later = dataclasses.replace(
                later, columns=later.columns._replace(relative_var=np.ones(len(values)))
            )
        return later

    def _bridged(self, later: Panel) -> Panel:
        """On uneven times, lead with an unobserved step at the data's end, for the first gap."""
        if self._last_times is None:
            return later
        firsts = later.times(slice(None), 1)[:, 0]
        for i in np.flatnonzero(firsts < self._last_times)[:1]:
            raise ValueError(
                f"times must not lie before the data's end, but series {i} ends at "
                f"{self._last_times[i]} and times begin at {firsts[i]}."
            )
        lead = jax.tree.map(lambda x: np.zeros((len(later), *x.shape[1:])), later.columns)
        lead = lead._replace(y=lead.y + np.nan, times=self._last_times)
        return panel.joined([Panel.packed(lead, np.ones_like(later.lengths)), later])
