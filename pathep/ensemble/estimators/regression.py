"""Least squares over paths, in NumPy or under a trace: the fit, its size, and its soundness."""

from typing import Any

import numpy as np

DRIFTING = 5.0
"""By how many standard errors a mean may differ from zero before it counts as not zero."""

_RCOND = 1e-6
_WORTH_GROWING = 0.7
"""More columns must bring the held-out variance below this fraction of what it was."""
_FEWEST_WITNESSES = 8
"""So many paths must share a variance for it to be known."""


def regress(target: Any, columns: Any) -> Any:
    """The weights of the columns, in a fit with an intercept."""
    xp, scale = target.__array_namespace__(), _standardiser(columns)
    centred = (columns - columns.mean(axis=0, keepdims=True)) * scale[None]
    return xp.linalg.lstsq(centred, target - target.mean(), rcond=_RCOND)[0] * scale


def best_length(target: Any, columns: Any, lengths: np.ndarray) -> Any:
    """How many of the columns to fit, among these rising lengths.

    Each path is held out in turn: its residual is then r/(1 − h), with h its leverage, and one QR
    gives both for every length. A variance that rests on a few paths does not count, since the
    columns have then fitted the common states and left the error to states too rare to show it.
    """
    xp, (n, k) = target.__array_namespace__(), columns.shape
    centred = (columns - columns.mean(axis=0, keepdims=True)) * _standardiser(columns)[None]
    ridge = _RCOND * n**0.5 * xp.eye(k, dtype=centred.dtype)
    Q = xp.linalg.qr(xp.concat([centred, ridge]))[0][:n]
    y = (target - target.mean())[:, None]
    fitted, leverage = (
        xp.cumsum(a, axis=1)[:, lengths - 1] for a in (Q * (Q * y).sum(0)[None], Q**2)
    )
    squares = ((y - fitted) / xp.maximum(1 - 1 / n - leverage, _RCOND)) ** 2
    variance = squares.sum(axis=0)
    shares = squares / xp.where(variance > 0, variance, 1)[None]
    known = (shares**2).sum(axis=0) < 1 / _FEWEST_WITNESSES
    best, least = lengths[0], variance[0]
    for i in range(1, len(lengths)):
        better = known[i] & (variance[i] < _WORTH_GROWING * least)
        best, least = xp.where(better, lengths[i], best), xp.where(better, variance[i], least)
    return best


def is_off_centre(columns: Any, slack: float) -> Any:
    """Whether some combination of the columns has a mean that is not zero.

    It must be significant, and exceed `slack` times the combination's spread over the paths. A fit
    would put a large weight on such a combination if its variance were small.
    """
    xp, (n, k) = columns.__array_namespace__(), columns.shape
    columns = columns * _standardiser(columns)[None]
    mean = columns.mean(axis=0)
    _, spreads, directions = xp.linalg.svd((columns - mean[None]) / n**0.5, full_matrices=False)
    limit = max(DRIFTING / (n**0.5 - k**0.5), slack)
    fitted = spreads > _RCOND * spreads[0] / 10
    return (fitted & (abs((directions * mean[None]).sum(axis=1)) > limit * spreads)).any()


def _standardiser(columns: Any) -> Any:
    """What scales each column to unit variance, or 0 for a column that does not vary."""
    xp = columns.__array_namespace__()
    size = abs(columns).max(axis=0)
    size = xp.where(size > 0, size, 1)
    spread = (columns / size[None]).std(axis=0)
    return xp.where(spread > 1e-4, 1 / xp.where(spread > 1e-4, spread, 1), 0) / size
