"""How a fit can end."""

from __future__ import annotations

import enum

# The code of a search that has not ended. No finished fit has it.
RUNNING = -1


class Status(enum.IntEnum):
    """The outcome of a fit. Pure estimators return the code, and `Fit.status` the `label`.

    Example:
        >>> status = jssm.Status(5)
        >>> print(status.label)
        empty
        >>> print(status.reason)
        The series is empty: it has no observed value.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    DEGENERATE = 3
    NOT_FINITE = 4
    EMPTY = 5
    TOO_SHORT = 6
    INFINITE_DATA = 7
    NOT_POSITIVE = 8
    NOT_COUNTS = 9
    NO_MODE = 10
    COLLAPSED = 11
    NOT_MIXED = 12
    NEEDS_REFIT = 13
    DIVERGED = 14
    SEPARATED = 15
    TIED = 16
    NOT_INVERTIBLE = 17
    REGIME_COLLAPSED = 18
    REGIME_UNUSED = 19

    @property
    def label(self) -> str:
        """The name in lower case."""
        return self.name.lower()

    @property
    def reason(self) -> str:
        """What happened, and what to do about it."""
        return _REASONS[self]


_REASONS = {
    Status.CONVERGED: "The search reached a maximum of the likelihood.",
    Status.MAX_ITERATIONS: (
        "The search ran out of iterations, and the parameters are the best so far. "
        "Raise max_iterations, or simplify the model."
    ),
    Status.STALLED: (
        "The search found no better point, though the gradient is not zero. The parameters are "
        "the best so far. The model may need another difference, or fewer parameters."
    ),
    Status.DEGENERATE: (
        "The series is constant, or follows the model exactly, so the likelihood has no maximum. "
        "The variances are zero but for rounding, and forecasts continue the data."
    ),
    Status.NOT_FINITE: (
        "The likelihood is not finite at any start. The data may be impossible under the fixed "
        "parameters, or too large to square: free a variance, or rescale the data."
    ),
    Status.EMPTY: "The series is empty: it has no observed value.",
    Status.TOO_SHORT: (
        "The series is too short: it needs one observed value for each diffuse state and each "
        "free parameter, and in a VAR or a factor model some of every output. Use a smaller model."
    ),
    Status.INFINITE_DATA: "The series holds infinity. Mark a missing value with NaN.",
    Status.NOT_POSITIVE: (
        "The series holds a value that the transform or the family cannot take: a negative one, "
        "zero unless a Box-Cox power is above 0, or one outside your own family's support."
    ),
    Status.NOT_COUNTS: (
        "The series holds a negative or fractional value, which is not a count, or more successes "
        "than trials."
    ),
    Status.NO_MODE: (
        "The search for the most likely signal failed, as it must for a series of only zeros, or "
        "only successes. Simplify the model, or aggregate. Your own family's log_density must be "
        "finite, and have two derivatives, at any real signal."
    ),
    Status.COLLAPSED: (
        "The noise collapsed, as where an output repeats others, so the likelihood has no maximum. "
        "The parameters are those of the other outputs, carried over to it, or else the last sound "
        "ones. Drop outputs that repeat others, or fix their noise variances. Under StudentT, the "
        "scale shrank onto values that the model all but fits, and is nothing beside the errors of "
        "the rest. Unless those are gross outliers, intervals are too narrow: fix var or use Noise."
    ),
    Status.NOT_MIXED: "The chains disagree: an R-hat is above 1.05. Raise warmup and draws.",
    Status.NEEDS_REFIT: (
        "The series could not be estimated before its update, which cannot repeat this kind of "
        "fit. Call fit on all the data."
    ),
    Status.DIVERGED: (
        "The nonlinear filter lost the data: it overflowed, or its errors are five times what it "
        "expects. Check the first state, free the noise variances, or try the other method."
    ),
    Status.SEPARATED: (
        "The data are separated: a regressor, a season or a trend sees only zeros, or only "
        "successes, so its effect has no finite estimate. Half an observation was added for each "
        "such effect. Forecasts stand, but the size of that effect says little. If instead the "
        "states part all zeros from all successes, as over long runs of each, the free variances "
        "are too large and forecast chances too near a half: fix the variances."
    ),
    Status.TIED: (
        "So many values tie, as in rounded data, that Student's t would shrink onto them. Its "
        "scale is held at the error of that rounding. Fix var, or use Noise or a family of counts."
    ),
    Status.NOT_INVERTIBLE: (
        "The search ended with a moving-average root on the unit circle, where a VARMA whose roots "
        "nearly cancel has many peaks. The parameters are those of the best one found. Lower the "
        "orders, or difference the data less."
    ),
    Status.REGIME_COLLAPSED: (
        "A regime collapsed onto one value, which it fits exactly: an outlier, or a run of equal "
        "values. The parameters are those at which the search stopped. Mark such values as "
        "missing, use fewer regimes, or keep a variance that switches from zero by a prior."
    ),
    Status.REGIME_UNUSED: (
        "A regime is never visited, or is no different from another. Its parameters and the "
        "chances of switching mean nothing, though the forecasts stand. Use fewer regimes."
    ),
}

# Outcomes that leave no parameters.
NO_ESTIMATE = (
    Status.NOT_FINITE,
    Status.EMPTY,
    Status.TOO_SHORT,
    Status.INFINITE_DATA,
    Status.NOT_POSITIVE,
    Status.NOT_COUNTS,
    Status.NO_MODE,
    Status.NEEDS_REFIT,
    Status.DIVERGED,
)
# Outcomes that more data can change.
AWAITING_DATA = (Status.EMPTY, Status.TOO_SHORT, Status.DEGENERATE, Status.NO_MODE)
