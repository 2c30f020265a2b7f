"""What a fit holds."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jssm import checks
from jssm.analysis import prediction
from jssm.batch.job import Settings
from jssm.batch.mapping import Mapper
from jssm.batch.padding import Options, Values
from jssm.batch.searches.estimates import BatchEstimate
from jssm.data.dataset import ALL, Dataset, similar_lengths
from jssm.data.history import Changes, History
from jssm.distributions.compound import Compound
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.transformed import BoxCox, Transformed
from jssm.errors import InputError
from jssm.estimation.problem import Problem
from jssm.estimation.status import Status
from jssm.kalman.timeline import index_tree
from jssm.models.model import Model
from jssm.typing import Tree

# The most posterior draws that a result is averaged over.
_MOST_DRAWS = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    """All that a `Fit` knows. Every array has a series axis, even for a single series."""

    model: Model  # as the user wrote it; `problem.model` is suited to the data and held values
    problem: Problem
    history: History  # after any transform; its first piece is what was estimated from
    options: Options
    transform: BoxCox | None
    jacobian: np.ndarray  # what the transform adds to each log-likelihood
    estimate: BatchEstimate
    settings: Settings
    backend: str
    ends: prediction.End | None = None  # where the filter stands, once an update has needed it
    # Gives the standard errors and boundary flags, for series that were taken out of a pool.
    pool_errors: Callable[[], tuple[Values, Values]] | None = None
    changes: Changes | None = None  # of the latest update
    errors: str = "hessian"  # the kind of standard errors
    # Whether it was fitted with priors or a penalty, which are code and so not in its file.
    lost_penalty: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "lost_penalty" not in state:  # an older pickle, whose problem knew of any penalty
            was_penalised = vars(state["problem"])["penalised"]
            state["lost_penalty"] = was_penalised and not state["options"].penalty
            state["estimate"] = with_centre(state["model"], state["estimate"])
        if (estimate := state["estimate"]).changed_share.ndim == 0:
            unknown = np.full(len(estimate.status), np.inf)
            state["estimate"] = estimate._replace(changed_share=unknown)
        self.__dict__.update(state)

    def __post_init__(self) -> None:
        for array in jax.tree.leaves(self.estimate):
            array.flags.writeable = False

    @property
    def mapper(self) -> Mapper:
        """What applies a function to each fitted series."""
        estimate = self.estimate
        return Mapper(
            self.problem.model, estimate.params, estimate.failed, self.history, self.settings
        )

    @property
    def is_curved(self) -> bool:
        """Whether a transform or a link lies between the model's own scale and the data's units."""
        family = self.model.family
        return self.transform is not None or not (family is None or family.is_additive)

    def given_values(self) -> np.ndarray:
        """Return the data in their own units, as `(series, time, ...)`."""
        values = self.history.whole.values()
        return values if self.transform is None else self.transform.undo(values)

    def reason(self, status: Status) -> str:
        """Return what a status means for this kind of fit."""
        if status == Status.CONVERGED and self.estimate.draws is not None:
            return "The chains agree: every R-hat is below 1.05."
        return status.reason

    def with_executor(self, executor: Executor | None) -> Fitted:
        """Return the fit whose further work goes to an executor."""
        return dataclasses.replace(self, settings=self.settings.with_executor(executor))

    def with_data(self, data: Dataset) -> Fitted:
        """Return the same estimates over other values of the same series, on the model's scale."""
        return dataclasses.replace(self, history=History.of(data), ends=None, changes=None)

    def drawn_params(self, most: int | None = None) -> list[Values]:
        """Return the parameters at evenly spread draws of a sampler, from all its chains."""
        assert self.estimate.draws is not None
        draws = {
            name: values.reshape(len(values), -1, *values.shape[3:])  # (series, draws, ...)
            for name, values in self.estimate.draws.items()
        }
        total = next(iter(draws.values())).shape[1]
        count = min(total, _MOST_DRAWS, most or _MOST_DRAWS)
        chosen = np.linspace(0, total - 1, count, dtype=int)
        return [self.estimate.params | index_tree(draws, np.s_[:, i]) for i in chosen]

    def subset(self, rows: np.ndarray, single: bool = False) -> Fitted:
        """Return the fit of some series."""
        return dataclasses.replace(
            self,
            history=self.history.subset(rows, single),
            options=index_tree(self.options, rows),
            jacobian=self.jacobian[rows],
            estimate=index_tree(self.estimate, rows),
            ends=index_tree(self.ends, rows),
            changes=None,
        )

    def by_length(self) -> Iterator[tuple[np.ndarray, Fitted]]:
        """Yield the rows of each group of series of similar lengths, and their fit.

        Results through time are padded to the longest series. Taken by groups, they need little
        more memory than the data.
        """
        groups = similar_lengths(self.history.lengths)
        for rows in groups:
            yield rows, self if len(groups) == 1 else self.subset(rows)

    def drop_series_axis(self, tree: Tree) -> Tree:
        """Drop the series axis of a single series."""
        return index_tree(tree, 0) if self.history.single else tree

    def drop_output_axis(self, tree: Tree) -> Tree:
        """Drop the last axis, of outputs, if there is only one."""
        if self.model.traits.outputs > 1:
            return tree
        return jax.tree.map(lambda x: x[..., 0], tree)

    def as_gaussian(self, moments: tuple[np.ndarray, np.ndarray]) -> Gaussian:
        """Return means and standard deviations without the axes of a lone series and output."""
        return Gaussian(*self.drop_series_axis(self.drop_output_axis(moments)))

    def require_gaussian(self, what: str) -> None:
        """Refuse `what` if the model has a family, such as Poisson."""
        if self.model.family is not None:
            raise InputError(
                f"{what} needs Gaussian observations, but the model has {self.model.family!r}."
            )

    def require_linear(self, what: str) -> None:
        """Refuse `what` if the system is nonlinear."""
        if self.model.traits.is_nonlinear:
            raise InputError(f"{what} needs a linear system, but {self.model!r} is not one.")

    def require_one_regime(self, what: str, remedy: str = "") -> None:
        """Refuse `what` if the model is a `Switching`."""
        if self.model.traits.has_regimes:
            reason = f"{what} needs a model without regimes, since it rests on one linear system."
            raise InputError(f"{reason} {remedy}".strip())

    def family_params(self, steps: Dataset, count: int, for_paths: bool = False) -> Values:
        """Return what the family needs at the last `count` of some steps.

        The arrays broadcast against a user's result at those steps, or against paths of them.
        """
        family = self.model.family
        assert family is not None
        length = int(steps.lengths.max())
        exog = {
            name: steps.padded(steps.columns.exog[name], ALL, length)[:, -count:]
            for name in family.regressor_names
        }
        if steps.skipped.any():  # These steps follow the data, whose own trials `fit` has checked.
            for name, trials in exog.items():
                checks.trials(name, trials)
        params = {name: x[:, None] for name, x in family.own_params(self.estimate.params).items()}
        for name, values in family.known(exog).items():
            params[name] = np.broadcast_to(values, (len(steps), count))
        if for_paths:
            params = {name: x[:, None] for name, x in params.items()}
        if steps.outputs > 1:
            params = {name: x[..., None] for name, x in params.items()}
        return self.drop_series_axis(params)

    def in_data_units(
        self, normal: Gaussian, steps: Dataset, known: np.ndarray | float = np.nan
    ) -> Gaussian | Transformed | Compound:
        """Return the distribution of the observations at the last of some steps.

        `normal` is that of their signal or of their transform, shaped as a user's result. With a
        family, the values that are `known` take the place of their distributions.
        """
        if self.model.family is not None:
            time_axis = 0 if self.history.single else 1
            params = self.family_params(steps, normal.mean.shape[time_axis])
            return Compound.of(normal, self.model.family, params, known)
        return normal if self.transform is None else self.transform.distribution(normal)


def with_centre(model: Model, estimate: BatchEstimate) -> BatchEstimate:
    """Return an estimate that has the model's centre. An older one was fitted at a centre of 0."""
    if model.centring is None:
        return estimate
    count, dtype = len(estimate.loglik), estimate.loglik.dtype
    zeros = {
        name: np.zeros((count, *parameter.constraint.shape), dtype)
        for name, parameter in model.centring.parameters().items()
        if name not in estimate.params
    }
    return estimate._replace(params=estimate.params | zeros)
