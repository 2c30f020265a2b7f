"""The forecasts and paths of a weighted pool.

A member whose forecast explodes is set aside from that step on, and the others share its weight.
The members that last longest stay, and are held within the limits. No step depends on later ones,
so a longer forecast begins with the shorter.
"""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from jssm import memory
from jssm.batch import padding
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.data.notes import note
from jssm.distributions import compound, mixture
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.mixture import Mixture
from jssm.distributions.transformed import Transformed
from jssm.forecasting.auto import preparation
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.weighing import RESERVE_WEIGHT
from jssm.forecasting.auto_results.limits import Limited, Limits
from jssm.models.families.negative_binomial import NegativeBinomial
from jssm.results.fit import normal_paths, unreported_forecast
from jssm.typing import Seed

# Whole numbers whose mean is below this are counts, and their quantiles and paths are whole too.
_LARGEST_COUNT = 200
# A member of less weight is only in reserve.
_SLIGHT_WEIGHT = 1000 * RESERVE_WEIGHT


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AutoForecast(Mixture):
    """The forecast of a pool, with the models that went beyond what the data make plausible.

    Attributes:
        dropped: each model that was set aside, with a text for each series: "explodes at step
            212", from where the other models share its weight, or else "".
        held: the same for each model that stayed, and was held within the limits.
    """

    dropped: dict[str, np.ndarray]
    held: dict[str, np.ndarray]


class _Part(NamedTuple):
    """The forecast of one member, for the series in which it has weight."""

    member: Member
    # A series has only a few of all the members, and these fill its first slots.
    place: tuple[np.ndarray, np.ndarray]  # the slot and the row of each series
    own: Gaussian  # on the scale where it is normal
    limited: Limited


class _Plan(NamedTuple):
    """What each member forecasts, and how much that counts."""

    parts: list[_Part]
    weights: np.ndarray  # (slots, series, 1)
    ends: np.ndarray  # (slots, series): the number of steps before the member is set aside
    unknown: np.ndarray  # (series, steps): where a regressor is missing

    def shares(self) -> np.ndarray:
        """Return the weights at each step; or one for all, if no member is set aside."""
        steps = self.unknown.shape[1]
        if not self.weights[self.ends < steps].any():
            return self.weights
        left = self.weights * (np.arange(steps) < self.ends[..., None])
        return left / np.where(left.any(0), left.sum(0), 1)


class Combination(NamedTuple):
    """Members, with their weights as `(members, series)`."""

    history: History
    members: Sequence[Member]
    weights: np.ndarray
    nonnegative: bool
    executor: Executor | None

    def forecast(self, future: Dataset) -> AutoForecast:
        """Return the mixture at each step of `future`."""
        plan, (floor, whole) = self._plan(future), self._support()
        weights, counted = plan.shares(), np.zeros(len(future), bool)
        means, stds = np.zeros((2, len(weights), *plan.unknown.shape))
        shifts, dispersions = np.zeros((2, *plan.ends.shape, 1))
        for member, place, _, limited in plan.parts:
            fit = member.fit
            means[place], stds[place] = limited.normal.mean, limited.normal.std
            shifts[place] = np.nan if fit.transform is None else fit.transform.shift
            if fit.model.family is not None:
                counted[member.rows] = True
                dispersions[place] = fit.params["counts.dispersion"][:, None]

        others, signal = ~counted, Gaussian(means[:, counted], stds[:, counted])
        normals = mixture.of_models(
            means[:, others], stds[:, others], weights[:, others], shifts[:, others], floor[others]
        )
        # Quantiles of counts are slow, and are spared the members in reserve.
        shares = np.where(weights[:, counted] > _SLIGHT_WEIGHT, weights[:, counted], 0)
        params = {"dispersion": dispersions[:, counted]}
        counts = compound.compound(signal, NegativeBinomial(), params, weights=shares)
        unknown, single = np.where(plan.unknown, np.nan, 0), self.history.single

        def merged(read: Callable[[Mixture], np.ndarray], rounded: bool = False) -> np.ndarray:
            values = np.empty(unknown.shape)
            values[others], values[counted] = read(normals), read(counts)
            values = np.where(whole & rounded, np.rint(values), values) + unknown
            return values[0] if single else values

        return AutoForecast(
            merged(lambda x: x.mean),
            merged(lambda x: x.std),
            lambda probability: merged(lambda x: x.quantile(probability), rounded=True),
            *self._report(plan),
        )

    def paths(self, future: Dataset, count: int, seed: Seed) -> np.ndarray:
        """Return `(series, paths, steps)`. A path whose member is set aside goes on in another."""
        steps, (floor, whole) = int(future.lengths[0]), self._support()
        memory.require(f"{count:,} paths", "Draw fewer at a time.", len(future), count, steps, 4)
        plan = self._plan(future)
        self._report(plan)
        rng = np.random.default_rng(padding.seeds(seed, np.array([0]), 1).ravel())
        begins, step = _first_steps(plan, count, rng), np.arange(steps)
        paths = np.full((len(future), count, steps), np.nan)
        for part in plan.parts:
            first, end = begins[part.place], plan.ends[part.place][:, None]
            if (used := (first < end).any(1)).any():
                drawn, rows = self._drawn(part, used, future, count, rng), part.member.rows[used]
                taken = (first[used, :, None] <= step) & (step < end[used, :, None])
                paths[rows] = np.where(taken, drawn, paths[rows])
        paths = np.where(whole[..., None], np.rint(paths), paths).clip(floor[..., None])
        paths = np.where(plan.unknown[:, None], np.nan, paths)
        return paths[0] if self.history.single else paths

    def _support(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' floor, and whether it is one of counts, each as `(series, 1)`."""
        data = self.history.whole
        y = np.where(np.isfinite(data.columns.y), data.columns.y, 0)
        floored = self.nonnegative & (data.total(y < 0) == 0)
        small = data.total(y) < _LARGEST_COUNT * data.observed()
        whole = floored & small & preparation.are_whole(data)
        return np.where(floored, 0, -np.inf)[:, None], whole[:, None]

    def _plan(self, future: Dataset) -> _Plan:
        steps, count = int(future.lengths[0]), len(future)
        unknown = self.history.lacking_regressors(future, steps)
        slots = np.cumsum(self.weights > 0, 0) - 1
        depth = max(slots.max(initial=0) + 1, 1)
        memory.require("The forecast", "Ask for fewer steps or series.", depth, count, steps, 12)
        limits, parts = Limits.of(self.history.whole, future), []
        weights, ends = np.zeros((depth, count, 1)), np.zeros((depth, count), int)
        for whole, slot, weight in zip(self.members, slots, self.weights, strict=True):
            if (member := whole.only(weight[whole.rows] > 0)) is None:
                continue
            fit, rows, place = member.fit, member.rows, (slot[member.rows], member.rows)
            own = unreported_forecast(fit, member.own_steps(future), self.executor)
            normal = own.normal if isinstance(own, Transformed | compound.Compound) else own
            limited = limits.subset(rows).applied(fit, normal)
            parts.append(_Part(member, place, normal, limited))
            weights[place] = weight[rows, None]
            ends[place] = _steps_before(limited.explodes & ~unknown[rows])
        ends[ends == ends.max(0)] = steps
        return _Plan(parts, weights, ends, unknown)

    def _report(self, plan: _Plan) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the fields `dropped` and `held` of the forecast, and say what they hold."""
        count, steps = plan.unknown.shape
        dropped, held = dict[str, np.ndarray](), dict[str, np.ndarray]()
        counting = plan.shares() > _SLIGHT_WEIGHT
        for member, place, _, limited in plan.parts:
            outside = limited.outside & counting[place] & ~plan.unknown[member.rows]
            ends = np.where(plan.weights[place][:, 0] > _SLIGHT_WEIGHT, plan.ends[place], steps)
            for found, first in ((dropped, ends), (held, _steps_before(outside))):
                if (first < steps).any():
                    found.setdefault(member.name, np.full(count, steps))[member.rows] = first

        lines = [
            self._sentence(name, first, steps, action)
            for found, action in ((dropped, "set aside from there"), (held, "held within limits"))
            for name, first in found.items()
        ]
        if lines:
            note(
                "\n  ".join(["Some forecasts go far beyond what the data make plausible.", *lines])
            )

        def texts(first: np.ndarray) -> np.ndarray:
            each = [f"explodes at step {n + 1}" if n < steps else "" for n in first.tolist()]
            return np.array(each, object)[0 if self.history.single else ...]

        return {k: texts(x) for k, x in dropped.items()}, {k: texts(x) for k, x in held.items()}

    def _sentence(self, name: str, first: np.ndarray, steps: int, action: str) -> str:
        row, where = first.argmin(), ""
        if not self.history.single:
            where = f" in {(first < steps).sum():,} series, such as {self.history.ids[row]}"
        return f"{name} explodes{where} at step {first[row] + 1}, and is {action}."

    def _drawn(
        self, part: _Part, used: np.ndarray, future: Dataset, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a member's paths for some of its series, moved and narrowed as its forecast is."""
        member = part.member.only(used)
        assert member is not None
        fit, seed = member.fit, int(rng.integers(2**63))
        drawn = normal_paths(fit, member.own_steps(future), count, seed, self.executor)
        (mean, std), (new_mean, new_std) = (
            (x.mean[used, None], x.std[used, None]) for x in (part.own, part.limited.normal)
        )
        if (changed := ((mean != new_mean) | (std != new_std)) & np.isfinite(new_std)).any():
            with np.errstate(all="ignore"):
                scores = (drawn - mean) / std
            # Where the model's own variance is infinite, it has no paths.
            scores = np.where(np.isfinite(scores), scores, rng.normal(size=scores.shape))
            drawn = np.where(changed, new_mean + new_std * scores, drawn)
        if fit.model.family is not None:
            params = {"dispersion": fit.params["counts.dispersion"][:, None, None]}
            return compound.draw(rng, drawn, fit.model.family, params)
        return fit.transform.undo(drawn) if fit.transform else drawn


def _steps_before(flags: np.ndarray) -> np.ndarray:
    """Count each row's steps before its first flag."""
    return np.where(flags.any(1), flags.argmax(1), flags.shape[1])


def _first_steps(plan: _Plan, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the step from which each member may serve each path: `(slots, series, paths)`.

    Each path ranks the members by exponential times over their weights, and follows the first that
    is not set aside. At every step, a member's chance is then its share of the weights.
    """
    with np.errstate(divide="ignore"):
        times = rng.exponential(size=(*plan.ends.shape, count)) / plan.weights
    return np.stack([np.where(times < own, plan.ends[..., None], 0).max(0) for own in times])
