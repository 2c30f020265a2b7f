"""How far a device's results may lie from those of the CPU in float64."""

from typing import NamedTuple

import numpy as np

from benchmarks.gpu.work import FITS

# As a share of the largest entry of each series' array.
TOLERANCES = {"float64": 1e-9, "float32": 1e-3}
# A smoothed covariance is a small difference of large matrices, and loses digits on any device.
SMOOTHED_COV_TOLERANCES = {"float64": 1e-7, "float32": 0.1}
# In units of log-likelihood.
FIT_TOLERANCES = {"float64": 0.001, "float32": 0.05}
# Rounding can lead a search to another peak, so a fit's worst few series are passed over.
FIT_SHARE = 0.99


class Comparison(NamedTuple):
    label: str
    difference: float
    tolerance: float

    @property
    def agrees(self):
        return self.difference <= self.tolerance


def compare(task, dtype, arrays, reference):
    """Return the comparisons of a task's results. A smoother has two."""

    def of(label, part, tolerances):
        return Comparison(label, difference(task, arrays[part], reference[part]), tolerances[dtype])

    if task.startswith("smoother"):
        return [
            of(f"{task}: means", slice(0, 1), TOLERANCES),
            of(f"{task}: covariances", slice(1, 2), SMOOTHED_COV_TOLERANCES),
        ]
    return [of(task, slice(None), FIT_TOLERANCES if task in FITS else TOLERANCES)]


def difference(task, arrays, reference):
    """Return the figure to hold against the tolerance. It is inf if any value is not finite."""
    if not all(np.isfinite(array).all() for array in (*arrays, *reference)):
        return np.inf
    pairs = zip(arrays, reference, strict=True)
    if task in FITS:
        ((loglik, expected),) = pairs
        return float(np.quantile(np.abs(loglik - expected), FIT_SHARE, method="lower"))
    return max(_relative(array, expected) for array, expected in pairs)


def _relative(array, expected):
    array, expected = (each.reshape(len(each), -1) for each in (array, expected))
    return float((np.abs(array - expected).max(1) / np.abs(expected).max(1)).max())
