"""Saying when a forecast's mean is out of all proportion to the data.

Back from logs, a mean is exp(m + V / 2), and so grows with the variance V even where the median
stays. That is the exact forecast of the model that the user chose, so it is not changed.
"""

from __future__ import annotations

import numpy as np

from jssm.distributions.distribution import Distribution
from jssm.notes import note
from jssm.results.fitted import Fitted

# A mean explodes at this many times its series' largest value.
_MULTIPLE = 1000


def report(fit: Fitted, forecast: Distribution) -> None:
    """Warn if a transform or a log link has made some mean explode."""
    family = fit.model.family
    has_log_link = family is not None and family.has_log_link
    if fit.transform is None and not has_log_link:
        return
    means = forecast.mean[None] if fit.history.single else forecast.mean
    means = means.reshape(*means.shape[:2], -1)  # (series, steps, outputs)
    explodes = (means > _MULTIPLE * _largest_values(fit)[:, None, None]).any(2)
    rows = np.flatnonzero(explodes.any(1))
    if len(rows) == 0:
        return
    example = rows[0]
    where = f"at step {explodes[example].argmax() + 1}"
    if not fit.history.single:
        where = f"in {len(rows):,} series, such as {fit.history.ids[example]} {where}"
    note(
        f"The forecast's mean is over {_MULTIPLE:,} times the largest value {where}. "
        "The model turns a wide interval, a trend or an unusual regressor into a factor. Use the "
        "median, fewer steps, or jssm.auto, which limits its forecasts."
    )


def _largest_values(fit: Fitted) -> np.ndarray:
    """Return each series' largest value in the data's units; NaN if none is positive."""
    largest = np.full(len(fit.history), np.nan)
    for piece in fit.history.pieces:  # Each is packed, so it can be reduced without a copy.
        rows = np.flatnonzero(piece.lengths)
        of_piece = np.fmax.reduceat(piece.columns.y.ravel(), piece.first[rows] * piece.outputs)
        largest[rows] = np.fmax(largest[rows], of_piece)
    if fit.transform is not None:
        largest = fit.transform.undo(largest)
    return np.where(largest > 0, largest, np.nan)
