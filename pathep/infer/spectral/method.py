"""σ = (1/4π) ∫ tr[C(−ω)⁻¹ C(ω) − 1] dω, for a few coordinates or for each wavevector of a field.

It is exact for a Gaussian process, and unchanged by any filter that the coordinates share.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pathep._checks import real_array
from pathep._checks.options import option
from pathep.estimate import Estimate
from pathep.infer.blocks import N_BLOCKS, Rate, beyond_chance, drift, jackknife_error
from pathep.infer.frames import Frames, coarser
from pathep.infer.gaussianity import Departure
from pathep.infer.result import Fit, TooCoarse
from pathep.infer.spectral import bands
from pathep.infer.spectral.amplitudes import amplitudes, block_length, order_for

_FEWEST_FREQUENCIES = 4
_LONG_STRETCH = 100
_NEGLIGIBLE_POWER = 1e-11


class _Shares(NamedTuple):
    """Of the rate. A first axis has all the frames, and then each block left out."""

    by_band: np.ndarray
    by_series: np.ndarray
    omega: np.ndarray
    """The edges of the bands."""
    doubts: list[str]
    widening: float


def ranges(exclude: Any) -> np.ndarray:
    """`exclude`, as rows (low, high)."""
    rows = real_array("exclude", [] if exclude is None else exclude).astype(float)
    rows = rows.reshape(-1, 2) if rows.shape in ((0,), (2,)) else rows
    if rows.shape[1:] != (2,) or not (rows[:, 0] < rows[:, 1]).all():
        raise ValueError(
            f"exclude must be (low, high) in angular frequency, or several such; got {exclude!r}."
        )
    return rows


def fit(
    frames: Frames,
    departure: Departure,
    shape: tuple[int, ...] | None,
    exclude: np.ndarray,
    discrete_time: bool,
) -> Fit:
    """`shape` is that of a frame, `(components, *grid)`, if it is one of a field."""
    if frames.periodic.any():
        raise ValueError(
            f"{option('method', 'spectral')} takes no {option('period')}, since an angle is not "
            f"Gaussian. Use {option('method', 'basis')} or {option('method', 'inertial')}."
        )
    if (found := _shares(frames, shape, exclude)) is None:
        raise ValueError(
            f"path must be longer for {option('method', 'spectral')}, or have fewer coordinates; "
            f"got {len(frames.x)} frames."
        )
    rate, change = _rate(found, frames), (0.0, 0.0)
    if not discrete_time:
        halved = coarser(frames, 2)
        aliases = np.vstack([exclude, np.pi / frames.dt - exclude[:, ::-1]])
        thinned = _shares(halved, shape, aliases) if halved else None
        change = drift(rate, _rate(thinned, frames) if thinned else None)
    doubts = found.doubts
    if departure.far:
        doubts.append(
            "the data are far from Gaussian, so their spectrum may miss much of the entropy "
            "production, or overstate it."
        )
    shares: dict[str, Any] = {"omega": found.omega}
    shares["by_frequency"] = Estimate(*_jackknifed(found.by_band, found.widening))
    doubts += _line(shares["by_frequency"], found.omega, rate)
    what = f"{len(found.omega) - 1} bands up to ω = {found.omega[-1]:.3g}"
    if shape is not None:
        pair = _pairs(shape[1:])[1]
        halves = found.by_series[:, pair] / np.bincount(pair.ravel())[pair]
        shares["by_wavevector"] = Estimate(*_jackknifed(halves, found.widening))
        what += f", at {pair.size} wavevectors"
    return Fit(rate, change, None, what, doubts, shares)


def _line(shares: Estimate, omega: np.ndarray, rate: Rate) -> list[str]:
    """Whether one band, with those beside it, stands far above the next ones."""
    i, density = int(shares.value.argmax()), shares.value / np.diff(omega)
    around = [k for k in (i - 3, i - 2, i + 2, i + 3) if 0 <= k < len(density)]
    large = shares.value[i] > max(5 * shares.stderr[i], rate.value / 20)
    if not (large and len(around) == 4 and density[i] > 30 * abs(density[around]).max()):
        return []
    return [
        TooCoarse(
            f"a narrow line between ω = {omega[i]:.3g} and {omega[i + 1]:.3g} gives "
            f"{shares.value[i]:.3g} of the rate. If it is not the system's own, as mains hum is "
            f"not, leave it out with {option('exclude')}."
        )
    ]


def _jackknifed(values: np.ndarray, widening: float) -> tuple[np.ndarray, np.ndarray]:
    value = N_BLOCKS * values[0] - (N_BLOCKS - 1) * values[1:].mean(axis=0)
    return value, widening * jackknife_error(values[1:])


def _rate(found: _Shares, frames: Frames) -> Rate:
    total = found.by_band.sum(axis=1)
    value, error = _jackknifed(total, found.widening)
    return Rate(float(value), float(np.hypot(error, 1 / frames.duration)), total[1:])


def _shares(frames: Frames, shape: tuple[int, ...] | None, exclude: np.ndarray) -> _Shares | None:
    dim = frames.dim if shape is None else 2 * shape[0]
    order = order_for(dim, frames.ahead)
    starts = np.flatnonzero(frames.ahead >= order)
    length = block_length(len(starts))
    if len(starts) < N_BLOCKS * 2 * _FEWEST_FREQUENCIES * bands.narrowest(dim):
        return None
    spacing, edges = 2 * np.pi / (length * frames.dt), bands.edges_for(length // 2, dim)
    excluded = lambda w: ((exclude[:, :1] <= w) & (w <= exclude[:, 1:])).any(axis=0)
    kept = ~excluded((np.arange(length // 2) + 0.5) * spacing)

    by_band, by_series = np.zeros((N_BLOCKS + 1, len(edges) - 1)), []
    slowest, line, coloured, unresolved = 0.0, 0.0, False, np.zeros(N_BLOCKS + 1)
    for z in _series(frames, shape):
        share = np.zeros_like(by_band)
        if z.shape[1] > 1:  # One Gaussian coordinate is always reversible.
            found = amplitudes(z, starts, order)
            share = np.vstack(bands.pooled(found.values, kept, edges)) * spacing / (2 * np.pi)
            turns = abs(np.angle(found.poles)) / frames.dt
            radii = np.where(excluded(turns), 0, abs(found.poles))
            slowest, line = max((slowest, line), (radii.max(), turns[radii.argmax()]))
            coloured |= found.coloured
            unresolved += share.sum(axis=1) * (radii.max() > 1 - 2 / length)
        by_band += share
        by_series.append(share.sum(axis=1))

    doubts, memory = [], 1 / max(1 - slowest, 1e-12)
    stretch = len(frames.x) / np.sum(frames.ahead == 0)
    # A field always has slow modes, which matter only if they hold a good part of its rate.
    matters = shape is None or beyond_chance(unresolved) > abs(by_band[0].sum()) / 10
    if memory > length / 2 and matters:
        doubts.append(
            f"the spectrum has a peak at ω = {line:.3g} that is narrower than the record resolves. "
            f"If it is a line, such as mains hum, leave it out with {option('exclude')}. "
            "Otherwise record for longer."
        )
    if coloured and stretch < _LONG_STRETCH:
        doubts.append(
            f"the unbroken stretches, of about {stretch:.0f} frames, are too short for the memory "
            "of these data, so the spectrum may be far off."
        )
    # Pieces that are set end to end add noise of their own to that of the autoregression.
    widening = np.sqrt(1 + min(memory / stretch, 1))
    return _Shares(by_band, np.transpose(by_series), edges * spacing, doubts, float(widening))


def _series(frames: Frames, shape: tuple[int, ...] | None) -> Iterator[np.ndarray]:
    """Real series `(n, dim)` whose rates add up: the coordinates, or each pair ±q of a field."""
    if shape is None:
        yield _independent(frames.reduce(frames.x).T)
        return
    movie = frames.x.reshape(-1, *shape) - frames.x.mean(axis=0, dtype=float).reshape(shape)
    spread = np.sqrt(np.mean(movie**2, axis=(0, *range(2, movie.ndim)), keepdims=True))
    movie /= np.where(spread > 0, spread, 1)
    modes = np.fft.fftn(movie, axes=range(2, movie.ndim), norm="ortho").reshape(
        *movie.shape[:2], -1
    )
    for q in _pairs(shape[1:])[0]:
        yield _independent(np.hstack([modes[..., q].real, modes[..., q].imag]))


def _pairs(grid: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The flat index of one wavevector of each pair ±q, and the pair of each wavevector."""
    q = np.indices(grid)
    own, opposite = (np.ravel_multi_index(tuple(sign * q), grid, mode="wrap") for sign in (1, -1))
    firsts, pair = np.unique(np.minimum(own, opposite), return_inverse=True)
    return firsts, pair.reshape(grid)


def _independent(z: np.ndarray) -> np.ndarray:
    """The combinations that fluctuate, with unit variance. What is conserved produces nothing."""
    z = z - z.mean(axis=0)
    powers, axes = np.linalg.eigh(z.T @ z / len(z))
    return (
        z @ (axes / np.sqrt(np.maximum(powers, _NEGLIGIBLE_POWER)))[:, powers > _NEGLIGIBLE_POWER]
    )


def witnesses(frames: Frames, shape: tuple[int, ...]) -> Frames:
    """A few neighbouring sites of a movie, on which to test it."""
    sites = np.arange(frames.dim).reshape(shape[0], -1)[:, :2].ravel()
    some = {name: getattr(frames, name)[..., sites] for name in ("x", "period", "centre", "scale")}
    return dataclasses.replace(frames, **some)
