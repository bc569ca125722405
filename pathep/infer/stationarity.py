"""Whether a record is the same early and late."""

import numpy as np

from pathep._checks.options import option
from pathep.infer.blocks import N_BLOCKS, Rate, persistence
from pathep.infer.frames import Frames

_FALSE_ALARMS = 1e-3
_SMALLEST_CHANGE = 0.1  # in standard deviations of the quantity watched
_ONE_STATE = 0.95  # the share of the record that its largest connected part must have
_MANY_TRACKS = 12  # from here on, the scatter between tracks gives the error
_STRETCHES = (16, 2)  # the first half of each track, and its first sixteenth, in 32nds


def doubts(frames: Frames, rate: Rate | None = None, states: np.ndarray | None = None) -> list[str]:
    """Compare position, spread and step size early in each track with the rest of it.

    Discrete `states`, one a frame and already wrapped, stand in for the frames' positions.
    """
    from scipy.special import stdtrit

    dim = frames.dim if states is None else states.shape[1]
    at = frames.sample(max(200_000 // dim, 20_000))
    at = at[frames.ahead[at] > 0]
    if len(at) < 4 * N_BLOCKS:
        return []
    if states is None:
        z, later = (frames.reduce(frames.x[i]) for i in (at, at + 1))
    else:
        z, later = ((states[i] - states.mean(axis=0, dtype=float)).T for i in (at, at + 1))
    ring = frames.periodic[:, None] if states is None else np.False_
    first, second = (np.cos(z), np.sin(z)) if ring.any() else (z, z)
    steps = later - z
    watched = np.concatenate([np.where(ring, first, z), np.where(ring, second, z**2), steps**2])
    if not np.ptp(watched, axis=1).any():
        return []
    watched -= watched.mean(axis=1, keepdims=True)
    watched /= np.maximum(watched.std(axis=1, keepdims=True), 1e-12 * np.abs(watched).max())

    track = np.searchsorted(frames.tracks, at, side="right") - 1
    stage = N_BLOCKS * (at - frames.tracks[track]) // (np.diff(frames.tracks)[track] - 1)
    limit = _FALSE_ALARMS / (2 * len(_STRETCHES) * len(watched))
    for stretch in _STRETCHES:
        if len(frames.tracks) > _MANY_TRACKS:
            change, error, dof = _between_tracks(watched, track, stage < stretch)
        else:
            change, error, dof = _along_time(watched, stage, stretch)
        size = np.abs(change) * (np.abs(change) > -stdtrit(dof, limit) * error)
        if size.max() > _SMALLEST_CHANGE:
            kind, i = divmod(int(size.argmax()), dim)
            return [
                f"the data are not stationary: the {('mean', 'spread', 'step size')[kind]} of "
                f"coordinate {i} changes along the record. The estimate then misses part of the "
                "entropy production. Cut off a transient, remove drift, or pass "
                f"{option('period')} for an angle."
            ]
    if rate is not None and persistence(rate.rest) > 0.65:
        return [
            "the data are not stationary: the rate changes along the record or from track to "
            "track, and the estimate is that of the mean current."
        ]
    return []


def apart(frames: Frames) -> list[str]:
    """Whether the tracks fall into groups with a gap between them: along a coordinate, or along the
    line on which their means differ most."""
    if len(frames.tracks) < 3:
        return []
    z, firsts, lengths = frames.reduce(frames.x), frames.tracks[:-1], np.diff(frames.tracks)
    ring = frames.periodic
    z = np.vstack([z[~ring], np.cos(z[ring]), np.sin(z[ring])]) if ring.any() else z
    means = np.add.reduceat(z, firsts, axis=1) / lengths
    widest = np.linalg.svd(means - means.mean(axis=1, keepdims=True), full_matrices=False)[0][:, 0]
    for row in (*z, widest @ z):
        low, high = np.minimum.reduceat(row, firsts), np.maximum.reduceat(row, firsts)
        order = np.argsort(low)
        gaps = low[order][1:] > np.maximum.accumulate(high[order])[:-1]
        if doubt := split(np.bincount(np.r_[0, np.cumsum(gaps)], lengths[order])):
            return doubt
    return []


def split(weights: np.ndarray) -> list[str]:
    """The doubt, if groups of tracks that share no state each hold a good part of the record."""
    if weights.max() > _ONE_STATE * weights.sum():
        return []
    return [
        f"the tracks fall into {np.count_nonzero(weights)} groups that share no state, so they are "
        "not one steady state, and the pooled rate may be that of none. Estimate each group on its "
        "own or, if they are copies of one system in different places, subtract each one's centre."
    ]


def _means(watched: np.ndarray, label: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    counts = np.bincount(label, minlength=n)
    sums = np.array([np.bincount(label, row, minlength=n) for row in watched])
    return sums / np.maximum(counts, 1), counts > 0


def _between_tracks(
    watched: np.ndarray, track: np.ndarray, early: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    means, seen = _means(watched, 2 * track + early, 2 * track[-1] + 2)
    changes = (means[:, 1::2] - means[:, ::2])[:, seen[1::2] & seen[::2]]
    n = changes.shape[1]
    if n < 3:
        return np.zeros(len(watched)), np.ones(len(watched)), 1
    return changes.mean(axis=1), changes.std(axis=1, ddof=1) / np.sqrt(n), n - 1


def _along_time(
    watched: np.ndarray, stage: np.ndarray, stretch: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """The error comes from differences of neighbouring stages, which a trend does not inflate."""
    means, seen = _means(watched, stage, N_BLOCKS)
    early, late = means[:, :stretch][:, seen[:stretch]], means[:, stretch:][:, seen[stretch:]]
    if min(early.shape[1], late.shape[1] - 2) < 1:
        return np.zeros(len(watched)), np.ones(len(watched)), 1
    steps = np.diff(means[:, seen] if 2 * stretch == N_BLOCKS else late, axis=1)
    variance = np.mean(steps**2, axis=1) / 2 * (1 / early.shape[1] + 1 / late.shape[1])
    # Squares of slow variables are skewed, so few degrees of freedom are claimed.
    return early.mean(axis=1) - late.mean(axis=1), np.sqrt(variance), steps.shape[1] // 3 + 1
