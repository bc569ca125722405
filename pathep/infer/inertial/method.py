"""The rate of an inertial system, from its fitted force and noise.

With F₋ and F₊ the parts of the force that are odd and even in the velocity,

    σ = ⟨F₋·D⁻¹ ∘ (v̇ − F₊)⟩ − ⟨∇ᵥ·F₊⟩.

With central differences each term changes sign when the record is reversed, so in equilibrium the
mean is zero whatever the noise and the frame interval.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pathep._checks.options import option
from pathep.infer.blocks import N_BLOCKS, Rate, beyond_chance, drift, jackknife_error, mean_of
from pathep.infer.frames import SAMPLE, Chunk, Frames, coarser
from pathep.infer.inertial.forces import SPAN, Force, Motion, Terms, chosen, fitted
from pathep.infer.result import Fit, TooCoarse

_NOISY = -0.4
"""Successive accelerations have the correlation 1/4 without localisation noise, and −2/3 if it is
all that they show."""
_POOLED = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_FASTEST = 0.4
"""The share of the velocity that friction may take in a frame."""
_TOLERATED = 0.15


class _Noise(NamedTuple):
    diffusion: np.ndarray
    """D: from all the frames, and then with each block left out."""
    doubts: list[str]


def fit(frames: Frames) -> Fit:
    frames, pooled = _quiet(frames)
    terms, exhausted = chosen(frames)
    force = fitted(frames, terms)
    noise = _noise(frames, terms, force)
    if noise is None:
        raise ValueError(
            "the coordinates of path must each be shaken by noise, but one moves smoothly with "
            "none that can be told, like a time or a protocol. Leave that coordinate out."
        )
    rate, thinned, doubts = _rate(terms, force, noise, frames), None, noise.doubts
    if (halved := coarser(frames, 2, average=True)) is not None and halved.spans(SPAN):
        coarse = fitted(halved, terms)
        if (coarse_noise := _noise(halved, terms, coarse)) is not None:
            thinned = _rate(terms, coarse, coarse_noise, halved)
    friction = force.coefficients[0, len(terms.of_position) :][: frames.dim] / terms.speed
    if terms.of_both.degree == 1 and abs(np.linalg.eigvals(friction)).max() * frames.dt > _FASTEST:
        coarse_doubt = (
            "sampling is too coarse for inertia: the velocity is forgotten in a few frames."
        )
        doubts.append(
            TooCoarse(f"{coarse_doubt} Thin the frames, for {option('method', 'basis')}.")
        )
    if exhausted:
        doubts.append(f"the force has more structure than {len(terms.odd)} functions resolve.")
    what = f"{len(terms.odd)} functions, of degree {terms.of_position.degree} in x and "
    what += f"{terms.of_both.degree} with v" + f", on means of {pooled} frames" * (pooled > 1)
    return Fit(rate, drift(rate, thinned), _local(frames, terms, force, noise), what, doubts)


def _quiet(frames: Frames) -> tuple[Frames, int]:
    """Means of so many frames that their accelerations are not all localisation noise."""

    def products(chunk: Chunk) -> list[np.ndarray]:
        a = np.diff(chunk.z, 2)
        here = chunk.unbroken(chunk.later(a, 0), 3)
        return [np.array([np.sum(here * chunk.later(a, lag), axis=1) for lag in (0, 1)])]

    for count in _POOLED:
        means = frames if count == 1 else coarser(frames, count, average=True)
        if means is None or not means.spans(SPAN):
            break
        square, product = means.sums(products, [3], SAMPLE)[1].sum(axis=0)
        if (product >= _NOISY * square).all():
            return means, count
    raise ValueError(
        f"{option('method', 'inertial')} needs long stretches of at least {SPAN + 1} frames, along "
        "which the positions move smoothly; these are too short, too noisy, or diffuse. For "
        f"overdamped motion use {option('method', 'basis')}."
    )


def _noise(frames: Frames, terms: Terms, force: Force) -> _Noise | None:
    """2D is the sum of the residual's covariances over all lags. Differences of localisation noise
    add nothing to that, and blur changes nothing. Beyond two frames there should be none."""
    dt = frames.dt

    def products(chunk: Chunk) -> list[list[np.ndarray]]:
        motion = Motion.of(chunk.z, dt)
        r = motion.a - force.coefficients[0].T @ terms(motion.z, motion.v)
        here = chunk.unbroken(chunk.later(r, 0), SPAN)
        lagged = np.array([here @ chunk.later(r, lag).T for lag in range(4)])
        # Whether the noise depends on the state, as that was before it.
        z, v, late = (
            chunk.later(motion.z, 0),
            chunk.later(motion.v, 0) / terms.speed,
            chunk.later(r, 3),
        )
        state = chunk.unbroken(
            np.vstack([terms.of_position.up_to(1)(z), z**2 * ~frames.periodic[:, None], v**2]), SPAN
        )
        return [
            [lagged + lagged.mT],
            [state @ (late**2).T],
            [state.sum(axis=1)],
            [np.sum(state**2, axis=1)],
        ]

    counts, *sums = frames.sums(products, [SPAN])
    lagged, weighted, mean, square = (mean_of(part, counts, np.ones(1)).stacked for part in sums)
    D = (lagged[:, 0] / 2 + lagged[:, 1] + lagged[:, 2]) * dt / 2
    size = D.diagonal(axis1=1, axis2=2)
    resolved = (size[0] > 4 * jackknife_error(size[1:])) & (
        size[0] > 1e-6 * terms.speed[:, 0] ** 2 / frames.duration
    )
    if not (resolved.all() and np.linalg.eigvalsh(D).min() > 0):
        return None

    beyond = lambda share: beyond_chance(share) > _TOLERATED
    doubts = []
    if beyond(lagged[:, 3].diagonal(axis1=1, axis2=2) * dt / size):
        doubts.append(
            "the noise has memory, so the motion is not that of a particle with inertia. If the "
            f"frames were smoothed, use the raw ones, or {option('method', 'spectral')}."
        )
    width = np.sqrt(np.maximum(square - mean**2, 1e-12))[:, 1:, None]
    if beyond((weighted[:, 1:] / weighted[:, :1] - mean[:, 1:, None]) / width):
        doubts.append("the noise depends on the state, and its mean is used.")
    return _Noise(D, doubts)


def _rate(terms: Terms, force: Force, noise: _Noise, frames: Frames) -> Rate:
    odd, even = (force.coefficients * flags[:, None] for flags in (terms.odd, ~terms.odd))
    unexplained = force.pushes - force.gram @ even
    rates = np.sum(
        odd @ np.linalg.inv(noise.diffusion) * unexplained - even * force.slopes, axis=(1, 2)
    )
    # Near equilibrium the rate is the square of a current's noise, which scatters by its own size.
    excess = (N_BLOCKS - 1) * (rates[1:].mean() - rates[0])
    stderr = np.sqrt(jackknife_error(rates[1:]) ** 2 + 2 * excess**2 + frames.duration**-2)
    return Rate(float(rates[0] - excess), float(stderr), rates[1:])


def _local(frames: Frames, terms: Terms, force: Force, noise: _Noise) -> Callable[..., np.ndarray]:
    """The mean of F₋·D⁻¹ ∘ (v̇ − F₊) at each position, by least squares on a sample."""
    odd, even = (force.coefficients[0] * flags[:, None] for flags in (terms.odd, ~terms.odd))
    weighted = odd @ np.linalg.inv(noise.diffusion[0])

    def products(chunk: Chunk) -> list[np.ndarray]:
        motion = Motion(*(chunk.later(a, 0) for a in Motion.of(chunk.z, frames.dt)))
        values, b = terms(motion.z, motion.v), chunk.unbroken(terms.of_position(motion.z), 2)
        return [b @ b.T, b @ np.sum((weighted.T @ values) * (motion.a - even.T @ values), axis=0)]

    gram, moments = (sums.sum(axis=0) for sums in frames.sums(products, [2], SAMPLE)[1:])
    coefficients = np.linalg.lstsq(gram, moments)[0]
    return lambda z: coefficients @ terms.of_position(z)
