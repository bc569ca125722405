"""Diffusion seen through a camera.

Over k frames, the mean square of a displacement or of any other current is

    Q(k) = a + 2 D k dt + c k² + O(dt³).

Localisation noise and motion blur, whatever the shutter, change only a; drift and confinement
change only c. Three lags therefore give D free of both. The mean of a current has no such a, so
two lags give its rate.
"""

from typing import NamedTuple

import numpy as np

from pathep._checks.options import option
from pathep._numerics.semidefinite import entry_scales
from pathep.infer.blocks import Mean, jackknife_error, mean_of
from pathep.infer.frames import Chunk, Frames
from pathep.infer.result import TooCoarse


class Stencil(NamedTuple):
    """Lags, and the weights that turn moments at those lags into limits at lag zero."""

    lags: tuple[int, ...]
    velocity: np.ndarray  # from means to their slope
    diffusion: np.ndarray  # from mean squares to half their slope
    offset: np.ndarray  # from mean squares to their intercept a


def make_stencil(stride: int, dt: float, corrected: bool) -> Stencil:
    """The stencil on every `stride`-th frame. Uncorrected, it uses single steps alone."""
    tau = stride * dt
    if not corrected:
        return Stencil((stride,), np.array([1 / tau]), np.array([0.5 / tau]), np.zeros(1))
    return Stencil(
        (stride, 2 * stride, 3 * stride),
        velocity=np.array([2, -1 / 2]) / tau,
        diffusion=np.array([-5 / 2, 4, -3 / 2]) / (2 * tau),
        offset=np.array([3.0, -3.0, 1.0]),
    )


class Sampling(NamedTuple):
    """The displacements at one frame interval, in the units of `Frames.reduce`."""

    stencil: Stencil
    diffusion: Mean  # (dim, dim)
    square: Mean  # Q at the first lag
    offset: Mean  # the camera's part of that


class Steps(NamedTuple):
    """The displacements on every frame and, if they can be had, on every second."""

    full: Sampling
    thinned: Sampling | None
    smooth: np.ndarray
    """For each coordinate, whether it has a velocity, and does not diffuse."""
    hopeless: np.ndarray
    """Whether it is so smooth that no method for diffusions can be tried."""
    leaps: list[str]
    doubts: list[str]
    """Of the diffusion constant."""


def measure(frames: Frames) -> Steps:
    lags = [lag for lag in (1, 2, 3, 4, 6) if frames.spans(lag)]
    largest = np.zeros(frames.dim)

    def squares(chunk: Chunk) -> list[np.ndarray]:
        chords = [chunk.chords(lag) for lag in lags]
        lengths = np.abs(chords[0])
        np.maximum(largest, lengths.max(axis=1), out=largest)
        totals = np.array([chord.sum(axis=1) for chord in chords])
        return [np.array([chord @ chord.T for chord in chords]), lengths.sum(axis=1), totals]

    counts, sums, lengths, totals = frames.sums(squares, lags)

    def sampling(stride: int, corrected: bool) -> Sampling | None:
        stencil = make_stencil(stride, frames.dt, corrected)
        if not set(stencil.lags) <= set(lags):
            return None
        k = [lags.index(lag) for lag in stencil.lags]
        mean = lambda weights: mean_of(sums[:, k], counts[:, k], weights)
        return Sampling(stencil, mean(stencil.diffusion), mean(np.ones(1)), mean(stencil.offset))

    plain, full, thinned = sampling(1, False), sampling(1, True), sampling(2, True)
    if plain is None or not _resolved(plain):
        raise ValueError(_why_singular(sums[:, 0].sum(axis=0)))
    leaps = _leaps(largest, lengths.sum(axis=0) / counts[:, 0].sum())
    unsteady = _unsteady(full, thinned) if full and thinned and _resolved(full) else []
    moment = lambda sums, k: mean_of(sums[:, [k]], counts[:, [k]], np.ones(1)).stacked
    spreads = {
        lag: _diagonal(moment(sums, k)) - moment(totals, k) ** 2 for k, lag in enumerate(lags)
    }
    smooth = _curves(spreads) & ~_surely_diffuses(_resolved(full), thinned)
    hopeless = spreads.get(2, 0 * spreads[1])[0] >= 3 * spreads[1][0]
    hopeless &= bool(unsteady) or not _resolved(full)
    smoothness = smooth | hopeless, hopeless
    if full and _resolved(full):
        return Steps(full, _resolved(thinned), *smoothness, leaps, unsteady)
    unresolved = (
        "the diffusion constant cannot be told from camera noise and drift, so the estimate uses "
        "single steps, uncorrected, and may be far off."
    )
    causes = "Either sampling is too coarse, or the record is too short or too noisy."
    needs = "That needs tracks of at least four frames."
    doubt = TooCoarse(f"{unresolved} {causes}") if full else f"{unresolved} {needs}"
    return Steps(plain, _resolved(sampling(2, False)), *smoothness, leaps, [doubt])


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _resolved(sampling: Sampling | None) -> Sampling | None:
    """The sampling, if D is clear of its error and positive definite without any one block."""
    if sampling is None:
        return None
    whole, rest = sampling.diffusion
    size, sigmas = _diagonal(whole), 3 if len(sampling.stencil.lags) > 1 else 0
    if not np.all(size > sigmas * jackknife_error(_diagonal(rest))):
        return None
    return sampling if np.linalg.eigvalsh(rest / entry_scales(whole)).min() > 1e-9 else None


def _why_singular(square: np.ndarray) -> str:
    if (still := np.flatnonzero(_diagonal(square) == 0)).size:
        cause = f"coordinate {still[0]} never moves"
    else:
        cause = "some are copies or sums of others, or hardly ever move, or there are too few steps"
    return (
        f"the coordinates of path must each fluctuate, but {cause}. Leave out the redundant ones."
    )


def _curves(spreads: dict[int, np.ndarray]) -> np.ndarray:
    """From the variances of chords. By diffusion they go as 1, 2, 3, and along a smooth curve as
    1, 4, 9. Localisation noise adds the same to each, and hides less of the longer ones."""
    curves = np.zeros(spreads[1].shape[1], bool)
    for lags in ((1, 2, 3), (2, 4, 6)):
        if spreads.keys() >= set(lags):
            one, two, three = (spreads[lag] for lag in lags)
            bend = (three - two) - 1.15 * (two - one)
            curves |= (bend[0] > 4 * jackknife_error(bend[1:])) & (three[0] > one[0])
    return curves


def _ratio(full: Sampling, thinned: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Of each coordinate's D on thinned frames to that on all, and its error."""
    ratio = _diagonal(thinned.diffusion.stacked) / _diagonal(full.diffusion.stacked)
    return ratio[0], jackknife_error(ratio[1:])


def _surely_diffuses(full: Sampling | None, thinned: Sampling | None) -> np.ndarray:
    """A strong drift curves a path too, but leaves it a D that thinning does not raise."""
    if full is None or thinned is None:
        return np.array(False)
    ratio, error = _ratio(full, thinned)
    return ratio + 2 * error < 1.5


def doubts_for_diffusion(steps: Steps) -> list[str]:
    """What speaks against a method that needs the coordinates to diffuse."""
    if not steps.smooth.any():
        return steps.doubts
    others = f"{option('method', 'spectral')} or {option('method', 'inertial')}"
    cause = (
        f"coordinate {(steps.smooth.astype(int) + steps.hopeless).argmax()} moves smoothly, like a "
        "time, a protocol, a filtered track or a position with inertia. Leave out a time, a "
        f"protocol or a velocity. For the others use {others}."
    )
    if steps.hopeless.any():
        raise ValueError(f"the coordinates of path must diffuse, but {cause}")
    return [*steps.doubts, TooCoarse(f"the estimate may be far off: {cause}")]


def _leaps(largest: np.ndarray, typical: np.ndarray) -> list[str]:
    """Steps far beyond the mean length; less far, if they also cross the whole distribution."""
    ratio = largest / typical
    ratio *= ratio > np.where(largest > 3, 9, 20)
    if not ratio.any():
        return []
    return [
        f"coordinate {ratio.argmax()} leaps by {ratio.max():.0f} times its typical step. Mask "
        f"tracking errors: {option('lost', 0)} reads the (0, 0) of a lost object as a gap. Pass "
        f"{option('period')} for an angle that wraps round."
    ]


def _unsteady(full: Sampling, thinned: Sampling) -> list[str]:
    """A diffusion constant that depends on the frame interval is not the true one."""
    ratio, error = _ratio(full, thinned)
    excess = np.abs(ratio - 1) - np.maximum(0.1, 4 * error)
    if excess.max() < 0:
        return []
    i = excess.argmax()
    doubt = TooCoarse(
        f"sampling is too coarse, or the motion is not overdamped diffusion: on every second frame "
        f"the diffusion constant of coordinate {i} changes by {ratio[i] - 1:+.0%}."
    )
    return [doubt]
