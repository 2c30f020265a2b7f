"""`Impact`, which `jssm.impact` returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jssm.data.labels import chosen_library
from jssm.data.updates.matching import id_as_text
from jssm.distributions.drawn import Drawn
from jssm.errors import InputError
from jssm.forecasting.impacts import effects, placebos, text
from jssm.forecasting.impacts.effects import Effects, Method, Sample
from jssm.forecasting.impacts.placebos import Placebo
from jssm.forecasting.impacts.study import Study
from jssm.kalman.timeline import index_tree
from jssm.results.tables import Columns, Naming
from jssm.typing import Table, Tree


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Impact:
    """The effect of an action on each treated series, in the data's units. It can be pickled.

    Each effect is a `Distribution`, with a `mean`, a `std`, `interval` and `quantile`. Arrays have
    the treated series on the first axis, unless one was named alone. Those through time begin at
    each series' action, and hold NaN after its last step.
    """

    _study: Study
    _method: Method
    _effects: Effects

    @property
    def ids(self) -> np.ndarray:
        """The id of each treated series."""
        return self._for_user(self._study.ids)

    @property
    def status(self) -> np.ndarray:
        """The word "estimated", or one that says why a series has NaN for its effects."""
        return self._for_user(self._effects.status)

    @property
    def reason(self) -> np.ndarray:
        """A sentence on each status."""
        return self._for_user(np.array([effects.REASONS[x] for x in self._effects.status], object))

    @property
    def observed(self) -> np.ndarray:
        """The values from the action on."""
        return self._for_user(self._observed)

    @property
    def counterfactual(self) -> Drawn:
        """What those values would have been without the action."""
        return self._distribution(self._effects.without)

    @property
    def by_step(self) -> Drawn:
        """The effect at each step: `observed` less `counterfactual`."""
        y, (mean, std, knots) = self._observed, self._effects.without
        return self._distribution(Sample(y - mean, std + 0 * y, y[..., None] - knots[..., ::-1]))

    @property
    def cumulative(self) -> Drawn:
        """The effects up to each step, added up. A step without a value adds nothing."""
        return self._distribution(self._effects.cumulative)

    @property
    def total(self) -> Drawn:
        """The effects of all the steps, added up."""
        return self._distribution(self._effects.total)

    @property
    def average(self) -> Drawn:
        """The mean effect in a step."""
        steps, (mean, std, knots) = self._seen_steps.clip(1), self._effects.total
        return self._distribution(Sample(mean / steps, std / steps, knots / steps[:, None]))

    @property
    def relative(self) -> Drawn:
        """The total effect over the total without the action: 0.1 is a rise of 10%."""
        return self._distribution(self._effects.relative)

    @property
    def p_value(self) -> np.ndarray:
        """The two-sided chance of so large a total if the action did nothing; 0.0005 at least."""
        return self._for_user(self._effects.p_value)

    @property
    def coefficients(self) -> dict[object, np.ndarray]:
        """The posterior mean of each control's coefficient, after any transform, by its id."""
        columns = self._effects.coefficients.T
        return dict(
            zip(self._study.control_ids.tolist(), map(self._for_user, columns), strict=True)
        )

    def select(self, series: object) -> Impact:
        """Return the impact on the one treated series that has this id."""
        ids = self._study.ids.tolist()
        rows = np.flatnonzero([id_as_text(id_) == id_as_text(series) for id_ in ids])
        if len(rows) != 1:
            raise InputError(f"series must be a treated one, such as {ids[0]!r}; got {series!r}.")
        study = self._study.subset(rows, single=True)
        found, steps = (
            index_tree(self._effects, rows),
            np.s_[:, : int(study.stops[0] - study.starts[0])],
        )
        without, cumulative = index_tree((found.without, found.cumulative), steps)
        return Impact(study, self._method, found._replace(without=without, cumulative=cumulative))

    def table(
        self,
        *,
        level: float | Sequence[float] = 0.95,
        library: str | None = None,
        backend: str | None = None,
    ) -> Table:
        """Return a row for each treated series and step from its action on.

        The columns are `observed`, `counterfactual`, `effect` and `cumulative`. The last three come
        with intervals, as in `effect_lower_95`.
        """
        parts = {
            "counterfactual": self.counterfactual,
            "effect": self.by_step,
            "cumulative": self.cumulative,
        }
        study, columns = self._study, {"observed": self.observed} | _columns(parts, level)
        series, step = np.nonzero(
            np.arange(self._observed.shape[1]) < (study.stops - study.starts)[:, None]
        )
        columns = {name: np.atleast_2d(x)[series, step] for name, x in columns.items()}
        stamps = study.stamps(series, study.starts[series] + step)
        return study.labels.frame(series, stamps, columns, chosen_library(library, backend))

    def summary_table(
        self,
        *,
        level: float | Sequence[float] = 0.95,
        library: str | None = None,
        backend: str | None = None,
    ) -> Table:
        """Return a row for each treated series, with the time of its action.

        The columns are `status`, `steps`, `average`, `total`, `relative` and `p_value`. The three
        effects come with intervals, as in `total_lower_95`. `relative` is a median, as in
        `summary`, since the mean of a ratio is swayed by its few smallest bases.
        """
        parts = {"average": self.average, "total": self.total, "relative": self.relative}
        columns = {"status": self._effects.status, "steps": self._seen_steps}
        columns |= {name: np.atleast_1d(x) for name, x in _columns(parts, level).items()}
        columns["relative"] = np.atleast_1d(self.relative.median)
        columns["p_value"] = self._effects.p_value
        study, series = self._study, np.arange(len(self._study.ids))
        stamps = study.stamps(series, study.starts)
        return study.labels.frame(series, stamps, columns, chosen_library(library, backend))

    def summary(self, level: float = 0.95) -> str:
        """Return the findings in plain words. Many series get a count, and a line for the first."""
        return text.summary(self._study, self._effects, level)

    def placebo(self, dates: int = 20, *, level: float = 0.95) -> Placebo:
        """Tell how often an effect shows at earlier dates, where there was no action.

        Args:
            dates: the most to try for each treated series. They lie in the later half of the steps
                before its action, and each is followed by as many steps as that was.
            level: of the interval that must leave out zero for an effect to count as found.
        """
        return placebos.placebo(self._study, self._method, dates, level)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _observed(self) -> np.ndarray:
        return self._study.after_actions()

    @property
    def _seen_steps(self) -> np.ndarray:
        return np.count_nonzero(~np.isnan(self._observed), axis=1)

    def _for_user(self, tree: Tree) -> Tree:
        return index_tree(tree, 0) if self._study.single else tree

    def _distribution(self, sample: Sample) -> Drawn:
        return self._for_user(sample).distribution()


def _columns(distributions: dict[str, Drawn], level: float | Sequence[float]) -> Columns:
    """Return the mean of each distribution under its name, with the ends of its intervals."""
    naming, columns = Naming.of(level, ()), {}
    for name, distribution in distributions.items():
        for column, values in naming.columns(distribution, name).items():
            columns[name if column == name else f"{name}_{column}"] = values
    return columns


def parts_of(impact: Impact) -> tuple[Study, Effects]:
    """Return all that an impact knows, for the code that draws it."""
    return impact._study, impact._effects  # noqa: SLF001 (this module's own class)
