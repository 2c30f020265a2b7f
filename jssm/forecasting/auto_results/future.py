"""The forecasts and paths of a weighted pool.

A member whose forecast explodes is set aside from that step on, and the others share its weight.
The members that last longest stay, and are held within the limits. No step depends on later ones,
so a longer forecast begins with the shorter.
"""

from __future__ import annotations

import dataclasses
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from jssm import memory
from jssm.batch import padding
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.distributions import compound
from jssm.distributions.combined import Combined
from jssm.distributions.gaussian import Gaussian
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto_results import calibrated
from jssm.forecasting.auto_results.combination import (
    SLIGHT_WEIGHT,
    Combination,
    Normals,
    Place,
    normalised,
)
from jssm.forecasting.auto_results.limits import Limited, Limits
from jssm.notes import note
from jssm.results.fit import record_of
from jssm.results.future import normal_forecast, normal_paths
from jssm.typing import Seed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AutoForecast(Combined):
    """The forecast of a pool, with the models that went beyond what the data make plausible.

    Attributes:
        dropped: each model that was set aside, with a text for each series: "explodes at step
            212", from where the other models share its weight, or else "".
        held: the same for each model that stayed, and was held within the limits.
    """

    dropped: dict[str, np.ndarray]
    held: dict[str, np.ndarray]


class MemberForecast(NamedTuple):
    """The forecast of one member, on the scale where it is normal."""

    member: Member
    place: Place
    unlimited: Gaussian
    limited: Limited


class Plan(NamedTuple):
    """What each member forecasts, and how much that counts."""

    forecasts: list[MemberForecast]
    weights: np.ndarray  # (slots, series, 1)
    ends: np.ndarray  # (slots, series): the number of steps before the member is set aside
    unknown: np.ndarray  # (series, steps): where a regressor is missing
    known: calibrated.Steps

    @property
    def steps(self) -> int:
        """The length of the forecast."""
        return self.unknown.shape[1]

    def weights_by_step(self) -> np.ndarray:
        """Return the weights at each step, or one for all steps if no member is set aside."""
        if not self.weights[self.ends < self.steps].any():
            return self.weights
        in_use = np.arange(self.steps) < self.ends[..., None]
        return normalised(np.where(in_use, self.weights, 0))

    def normals(self) -> Normals:
        """Return the members' forecasts, within their limits."""
        normals = Normals.blank(len(self.weights), *self.unknown.shape)
        for one in self.forecasts:
            normals.put(one.place, one.member.fit, one.limited.normal)
        return normals


def forecast(pool: Combination, future: Dataset, executor: Executor | None) -> AutoForecast:
    """Return the distribution at each step of `future`."""
    return planned_forecast(pool, planned(pool, future, executor))


def planned_forecast(pool: Combination, plan: Plan) -> AutoForecast:
    """Return the distribution that follows from a plan, and warn of any explosions."""
    normals, weights = plan.normals(), plan.weights_by_step()
    parts = [group.part() for group in calibrated.groups(pool, normals, weights, plan.known)]
    combined = pool.distribution(parts, normals, weights, modelled=~plan.unknown)

    explosions = _Explosions.of(pool.history, plan)
    explosions.warn()
    return AutoForecast(
        **vars(combined),
        dropped=explosions.as_text(explosions.dropped),
        held=explosions.as_text(explosions.held),
    )


def paths(
    pool: Combination, future: Dataset, count: int, seed: Seed, executor: Executor | None
) -> np.ndarray:
    """Return `(series, paths, steps)`. A path whose member is set aside goes on in another.

    In a calibrated series, the member gives only the path's place in each step's distribution.
    """
    shape = len(future), count, int(future.lengths[0])
    memory.require(f"{count:,} paths", "Draw fewer at a time.", *shape, 4)
    plan = planned(pool, future, executor)
    _Explosions.of(pool.history, plan).warn()
    rng = np.random.default_rng(padding.seeds(seed, np.array([0]), 1).ravel())
    values = planned_paths(pool, plan, future, count, rng, executor)
    return values[0] if pool.history.single else values


def planned_paths(
    pool: Combination,
    plan: Plan,
    future: Dataset,
    count: int,
    rng: np.random.Generator,
    executor: Executor | None,
) -> np.ndarray:
    """Return the paths that follow a plan, as `(series, paths, steps)`."""
    shape = len(future), count, plan.steps
    starts, step = _first_steps(plan, count, rng), np.arange(plan.steps)
    values = np.full(shape, np.nan)
    for one in plan.forecasts:
        start, end = starts[one.place], plan.ends[one.place][:, None]
        needed = (start < end).any(1)  # the series in which some path follows this member
        if needed.any():
            rows = one.member.rows[needed]
            as_scores = pool.calibration.is_calibrated[rows]
            drawn = _member_paths(one, needed, as_scores, future, count, rng, executor)
            followed = (start[needed, :, None] <= step) & (step < end[needed, :, None])
            values[rows] = np.where(followed, drawn, values[rows])
    for group in calibrated.groups(pool, plan.normals(), plan.weights_by_step(), plan.known):
        values[group.rows] = group.paths(values[group.rows].swapaxes(0, 1), rng).swapaxes(0, 1)

    support = pool.support()
    values = np.where(support.rounded[..., None], np.rint(values), values)
    return np.where(plan.unknown[:, None], np.nan, values.clip(support.floor[..., None]))


def planned(pool: Combination, future: Dataset, executor: Executor | None) -> Plan:
    """Forecast by each member, and find how long each stays within the limits."""
    steps = int(future.lengths[0])
    unknown = pool.history.lacking_regressors(future, steps)
    pool.require_memory("The forecast", "Ask for fewer steps or series.", steps)
    limits = Limits.ahead(pool.history.whole, future)
    forecasts, leads = [], np.arange(steps)
    weights = np.zeros((pool.slots, len(future), 1))
    ends = np.zeros((pool.slots, len(future)), int)
    for member, place in pool.placed_members():
        record = record_of(member.fit).with_executor(executor)
        normal = normal_forecast(record, member.own_steps(future))
        limited = limits.subset(member.rows).applied(member.fit, normal)
        limited = limited._replace(normal=pool.widened(member.rows, limited.normal, leads))
        forecasts.append(MemberForecast(member, place, normal, limited))
        weights[place] = member.weights[:, None]
        ends[place] = _steps_before(limited.explodes & ~unknown[member.rows])
    last_longest = ends == ends.max(0)
    ends[last_longest] = steps
    closed, risks = calibrated.closed_steps(pool, future), pool.calibration.risks
    known = calibrated.Steps(
        leads, limits.reach, closed, risks.outage_ahead(closed), risks.spikes_ahead(steps)
    )
    return Plan(forecasts, weights, ends, unknown, known)


def _steps_before(flags: np.ndarray) -> np.ndarray:
    """Count each row's steps before its first flag."""
    return np.where(flags.any(1), flags.argmax(1), flags.shape[1])


def _first_steps(plan: Plan, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the step from which each member may serve each path: `(slots, series, paths)`.

    Each path ranks the members by exponential times over their weights, and follows the first that
    is not set aside. At every step, a member's chance is then its share of the weights.
    """
    with np.errstate(divide="ignore"):
        times = rng.exponential(size=(*plan.ends.shape, count)) / plan.weights
    starts = []
    for times_of_slot in times:
        ranked_earlier = times < times_of_slot
        starts.append(np.where(ranked_earlier, plan.ends[..., None], 0).max(0))
    return np.stack(starts)


def _member_paths(
    forecast: MemberForecast,
    needed: np.ndarray,
    as_scores: np.ndarray,
    future: Dataset,
    count: int,
    rng: np.random.Generator,
    executor: Executor | None,
) -> np.ndarray:
    """Return a member's paths for some of its series, moved and narrowed as its forecast is.

    Those of the series `as_scores` are in standard deviations from its mean.
    """
    member = forecast.member.only(needed)
    assert member is not None
    fit, seed = member.fit, int(rng.integers(2**63))
    drawn = normal_paths(
        record_of(fit).with_executor(executor), member.own_steps(future), count, seed
    )

    unlimited, limited = forecast.unlimited, forecast.limited.normal
    mean, std = unlimited.mean[needed, None], unlimited.std[needed, None]
    new_mean, new_std = limited.mean[needed, None], limited.std[needed, None]
    changed = ((mean != new_mean) | (std != new_std)) & np.isfinite(new_std)
    scores = drawn
    if changed.any() or as_scores.any():
        with np.errstate(all="ignore"):
            scores = (drawn - mean) / std
        # Where the model's own variance is infinite, it has no paths.
        scores = np.where(np.isfinite(scores), scores, rng.normal(size=scores.shape))
        drawn = np.where(changed, new_mean + new_std * scores, drawn)

    if fit.model.family is not None:
        params = {"dispersion": fit.params["counts.dispersion"][:, None, None]}
        return compound.draw(rng, drawn, fit.model.family, params)
    in_units = drawn if fit.transform is None else fit.transform.undo(drawn)
    return np.where(as_scores[:, None, None], scores, in_units)


class _Explosions(NamedTuple):
    """The members that passed the limits, by name, with each series' steps before they did."""

    dropped: dict[str, np.ndarray]
    held: dict[str, np.ndarray]
    steps: int  # the length of the forecast, which stands for a series that never did
    history: History

    @classmethod
    def of(cls, history: History, plan: Plan) -> _Explosions:
        """Return those of a plan. A member that stays in reserve is not mentioned."""
        explosions = cls({}, {}, plan.steps, history)

        def record(found: dict[str, np.ndarray], member: Member, before: np.ndarray) -> None:
            if (before < plan.steps).any():
                of_batch = found.setdefault(member.name, np.full(len(history), plan.steps))
                of_batch[member.rows] = before

        in_use = plan.weights_by_step() > SLIGHT_WEIGHT
        for member, place, _, limited in plan.forecasts:
            ends = np.where(member.weights > SLIGHT_WEIGHT, plan.ends[place], plan.steps)
            record(explosions.dropped, member, ends)
            outside = limited.outside & in_use[place] & ~plan.unknown[member.rows]
            record(explosions.held, member, _steps_before(outside))
        return explosions

    def warn(self) -> None:
        """Log a warning that names each of the members, if there are any."""
        lines = [self._sentence(*item, "set aside from there") for item in self.dropped.items()]
        lines += [self._sentence(*item, "held within limits") for item in self.held.items()]
        if lines:
            heading = "Some forecasts go far beyond what the data make plausible."
            note("\n  ".join([heading, *lines]))

    def _sentence(self, name: str, before: np.ndarray, action: str) -> str:
        earliest, where = before.argmin(), ""
        if not self.history.single:
            count = (before < self.steps).sum()
            where = f" in {count:,} series, such as {self.history.ids[earliest]}"
        return f"{name} explodes{where} at step {before[earliest] + 1}, and is {action}."

    def as_text(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return `dropped` or `held` as the field of `AutoForecast`."""
        fields = {}
        for name, before in found.items():
            texts = [f"explodes at step {n + 1}" if n < self.steps else "" for n in before.tolist()]
            column = np.array(texts, object)
            fields[name] = column[0] if self.history.single else column
        return fields
