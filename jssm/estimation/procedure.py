"""How every fit proceeds, whether of one series, of a batch or of a pool.

1. Search in the quickest form of the likelihood. If that is a shortcut, search again in its
   fallback the series that it could not take, or on which it lost too many digits.
2. If the search began at a user's start and its outcome is in doubt, search again from the usual
   starts, and keep the better.

A `Searcher` knows how to run a search on its own kind of data, and nothing of these rules.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np

from jssm import checks
from jssm.estimation import restart
from jssm.estimation.forms.form import LikelihoodForm
from jssm.estimation.restart import Review

_Result = TypeVar("_Result")

# Marks some of a searcher's estimates. It is a NumPy or JAX array of booleans, with an entry for
# each series of a batch, or a single one that may be traced.
Mask: TypeAlias = Any


class Searcher(abc.ABC, Generic[_Result]):
    """Some data, and a way to run an estimator on them. The defaults suit a single estimate."""

    @property
    @abc.abstractmethod
    def form(self) -> LikelihoodForm:
        """The form to try first."""

    @property
    def everything(self) -> Mask:
        """The mask of all estimates."""
        return np.True_

    @property
    @abc.abstractmethod
    def has_start(self) -> bool:
        """Whether the user gave a start."""

    @abc.abstractmethod
    def without_start(self) -> Self:
        """Return the searcher that begins at the usual starts."""

    def gapless(self) -> Mask:
        """Tell which series are known to suit a form that takes no gaps."""
        return ~self.everything

    @abc.abstractmethod
    def search(self, form: LikelihoodForm, wanted: Mask) -> tuple[_Result, Mask]:
        """Return estimates, and which are accurate. Those not `wanted` may be anything."""

    @abc.abstractmethod
    def review(self, result: _Result, wanted: Mask) -> Review:
        """Judge the estimates that are wanted."""

    def replaced(self, old: _Result, where: Mask, new: Callable[[], _Result]) -> _Result:
        """Return `old` with some estimates from `new()`. It is not asked if there are none."""
        return new()


def estimate(searcher: Searcher[_Result]) -> _Result:
    """Return the estimates by both rules."""
    first = in_best_form(searcher)
    if not searcher.has_start:
        return first
    first_review = searcher.review(first, searcher.everything)
    doubtful = first_review.doubtful
    if _is_empty(doubtful):
        return first
    second = in_best_form(searcher.without_start(), doubtful)
    wins = doubtful & restart.second_wins(first_review, searcher.review(second, doubtful))
    return first if _is_empty(wins) else searcher.replaced(first, wins, lambda: second)


def in_best_form(searcher: Searcher[_Result], wanted: Mask | None = None) -> _Result:
    """Return the estimates by the first rule alone, which takes any start on trust."""
    wanted = searcher.everything if wanted is None else wanted
    form, fallback = searcher.form, searcher.form.fallback
    if fallback is None:
        return searcher.search(form, wanted)[0]
    suitable = wanted if form.takes_gaps else wanted & searcher.gapless()
    if _is_empty(suitable):
        return searcher.search(fallback, wanted)[0]
    quick, accurate = searcher.search(form, suitable)
    left = wanted & ~(suitable & accurate)
    if _is_empty(left):
        return quick
    return searcher.replaced(quick, left, lambda: searcher.search(fallback, left)[0])


def _is_empty(mask: Mask) -> bool:
    """Tell whether a mask is known to mark nothing. Under jit or vmap that is never known."""
    return not checks.is_traced(mask) and not np.any(np.asarray(mask))
