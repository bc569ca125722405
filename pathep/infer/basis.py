"""The "basis" method: the current projected on functions of position.

The projection is due to Frishman and Ronceray, Phys. Rev. X 10, 021009 (2020). Here every moment
is taken at several lags and carried to lag zero, and the basis is chosen on held-out blocks.
"""

from typing import NamedTuple

import numpy as np

from pathep._checks.options import option
from pathep.infer import landscape, projection
from pathep.infer.blocks import Mean, Rate, drift, mean_of
from pathep.infer.camera import Sampling, make_stencil
from pathep.infer.frames import SAMPLE, Chunk, Frames
from pathep.infer.functions import Basis, ladder
from pathep.infer.projection import Projection, identity
from pathep.infer.result import Fit

_MOST_FUNCTIONS = 240
_FEW = 32  # rows of G
_STEPS_A_COEFFICIENT = 50
_NOISIER = 1.25


class _Field(NamedTuple):
    rate: Rate
    force: np.ndarray  # the coefficients of F = D⁻¹ v, (size, dim)
    velocity: np.ndarray  # and of v
    noise: float  # the share of ⟨F·D·F⟩ that was localisation noise


class _Moments(NamedTuple):
    constant: Projection  # with G = ⟨b b⟩ ⊗ D
    varying: Projection | None  # with G = ⟨b D(x) b⟩


class _Choice(NamedTuple):
    basis: Basis
    moments: _Moments
    field: _Field
    exhausted: bool  # no larger basis was on offer


def fit(frames: Frames, full: Sampling, thinned: Sampling | None) -> tuple[Fit, Basis]:
    """Choose the basis, fit on every frame, and again on every second."""
    varying = landscape.diffusion_varies(frames, full)
    doubts = []
    found = _search(frames, full, varying)
    if found is None:
        doubts.append(
            "the diffusion constant depends on position, but there are too few frames to allow "
            "for that; its mean is used."
        )
        varying, found = False, _search(frames, full, varying=False)
    if found is None:
        raise ValueError("path must visit enough places to fit a current; it hardly moves.")
    basis, _, field, exhausted = found
    if exhausted:
        doubts.append(
            f"the current has more structure than {len(basis)} basis functions resolve, so the "
            f"rate may be higher; compare with {option('method', 'neural')}."
        )
    if field.noise > 0.3:
        doubts.append(
            f"localisation noise makes up {field.noise:.0%} of the fitted field, which is more "
            "than its correction can be trusted with."
        )

    def local(z: np.ndarray) -> np.ndarray:
        b = basis(z)
        return np.sum((field.force.T @ b) * (field.velocity.T @ b), axis=0)

    description = (
        f"{len(basis)} functions up to degree {basis.degree}, "
        f"{'position-dependent' if varying else 'constant'} diffusion"
    )
    return Fit(field.rate, _drift(frames, full, thinned, found), local, description, doubts), basis


def _search(frames: Frames, sampling: Sampling, varying: bool) -> _Choice | None:
    """Offer more degrees until the held-out score turns down the last two."""
    r = frames.dim if varying else 1  # G has r rows a function
    affordable = len(frames.x) // (_STEPS_A_COEFFICIENT * frames.dim)
    widest = ladder(frames.periodic, min(_MOST_FUNCTIONS // r, affordable))
    offered = max(3, sum(size * r <= _FEW for size in widest.sizes))
    if offered < len(widest.sizes):
        offered = max(offered, _scout(frames, sampling, widest) + 2)
    if varying:
        widest, offered = landscape.enriched(frames, widest), offered + 1
    while True:
        basis = widest.up_to(min(offered, len(widest.sizes)))
        moments = _moments(frames, sampling, basis, varying)
        sizes = [r * size for size in basis.sizes]
        problem = moments.varying or moments.constant
        scores = projection.held_out_scores(problem, sizes)
        index = projection.choose(scores)
        if index is None:
            return None
        if index + 3 <= len(sizes) or len(basis) == len(widest):
            break
        offered += max(2, offered // 2)
    exhausted = index > 0 and sizes[index] == r * len(widest)
    if varying:
        index = _affordable(problem, sizes[: projection.usable(scores)], index)
    basis = basis.up_to(index + 1)
    field = _solve(frames, sampling, basis, moments)
    if field is None:
        return None
    # What the next two degrees would add is too noisy to keep, but too likely to ignore.
    further = min(index + 2, projection.usable(scores) - 1)
    kept, wider = (projection.solve(problem, sizes[k]) for k in (index, further))
    missed = max(wider[0].value - kept[0].value, 0.0) if kept and wider else 0.0
    rate = field.rate._replace(stderr=float(np.hypot(field.rate.stderr, missed)))
    return _Choice(basis, moments, field._replace(rate=rate), exhausted)


def _affordable(problem: Projection, sizes: list[int], index: int) -> int:
    """Up to two levels more, if the rate is then hardly noisier. The held-out score is that of the
    field, but the noise of a coefficient is taken out of the rate, and what is left out is lost.

    A D(x) drives currents that no linear field shows, so the first few levels are kept in any case.
    """
    index = max(index, sum(size <= _FEW for size in sizes[:4]) - 1)
    fits = [projection.solve(problem, size) for size in sizes[index : index + 3]]
    errors = [fit[0].stderr if fit else np.inf for fit in fits]
    return index + int(np.sum(np.maximum.accumulate(errors[1:]) < _NOISIER * errors[0]))


def _scout(frames: Frames, sampling: Sampling, widest: Basis) -> int:
    """The degree that a sample of the frames asks for, when all are on offer.

    A fine pattern, such as a lattice of wells or vortices, leaves no trace in the degrees below
    its own, so a search that only climbs would stop short of it.
    """
    problem = _moments(frames, sampling, widest, varying=False, most=SAMPLE // 2).constant
    return (projection.choose(projection.held_out_scores(problem, list(widest.sizes))) or 0) + 1


def _drift(
    frames: Frames, full: Sampling, thinned: Sampling | None, choice: _Choice
) -> tuple[float, float]:
    """The change on thinned frames, at the highest degree that they can still resolve."""
    if thinned:
        whole = _worth_a_second_pass(choice, frames.dim)
        moments = _moments(frames, thinned, whole, choice.moments.varying is not None)
        for degree in range(len(whole.sizes), 0, -1):
            basis = whole.up_to(degree)
            coarse = _solve(frames, thinned, basis, moments)
            if coarse and (fine := _solve(frames, full, basis, choice.moments)):
                return drift(fine.rate, coarse.rate)
    return np.nan, np.nan


def _worth_a_second_pass(choice: _Choice, dim: int) -> Basis:
    """The basis, less those degrees of a varying D that add under an error bar to the rate."""
    problem, rate = choice.moments.varying, choice.field.rate
    if problem is not None:
        for level, size in enumerate(choice.basis.sizes, 1):
            found = projection.solve(problem, dim * size)
            if found and found[0].value > rate.value - rate.stderr:
                return choice.basis.up_to(level)
    return choice.basis


def _moments(
    frames: Frames, sampling: Sampling, basis: Basis, varying: bool, most: int | None = None
) -> _Moments:
    """The means of the currents b ∘ dz, and what stands in for their variances."""
    stencil = sampling.stencil

    def by_ends(chunk: Chunk) -> list[list[np.ndarray]]:
        """The trapezoid rule, which needs the basis once for all lags."""
        b = basis(chunk.z)
        here = chunk.later(b, 0)
        chords = {lag: chunk.chords(lag).T for lag in stencil.lags[:2]}
        means = [(here @ dz + chunk.later(b, lag) @ dz) / 2 for lag, dz in chords.items()]
        return [means, [here @ here.T]]

    def by_midpoints(chunk: Chunk) -> list[list[np.ndarray]]:
        """The midpoint rule: unlike its ends, a chord's midpoint says little about its length."""
        means, squares = [], []
        for lag in stencil.lags:
            b = basis(chunk.midpoints(lag))
            means.append((b @ chunk.chords(lag).T).reshape(-1, 1))
            kicks = (b[:, None] * random_part(chunk, lag)).reshape(-1, b.shape[1])
            squares.append(kicks @ kicks.T)
        return [means, squares]

    counts, means, products = frames.sums(by_ends, (0, *stencil.lags), most)
    currents = mean_of(means, counts[:, 1:], stencil.velocity)
    constant = Projection(currents, mean_of(products, counts, np.ones(1)), sampling.diffusion)
    if not varying:
        return _Moments(constant, None)
    random_part = landscape.fluctuations(frames, stencil.lags)
    counts, means, squares = frames.sums(by_midpoints, stencil.lags, most)
    currents = mean_of(means, counts, stencil.velocity)

    def at_one_lag(k: int) -> Mean:
        alone = make_stencil(stencil.lags[k], frames.dt, corrected=False)
        return mean_of(squares[:, k, None], counts[:, k, None], alone.diffusion)

    unbiased = mean_of(squares, counts, stencil.diffusion)
    gram = projection.shrunk(unbiased, at_one_lag(0))
    # Where the slope is a small part of the mean square it came from, it is mostly error, and
    # dividing by it would invent entropy. The basis ends before such a function.
    n = len(projection.whitener(gram.whole - 0.2 * at_one_lag(-1).whole))
    currents = Mean(currents.whole[:n], currents.rest[:, :n])
    gram = Mean(gram.whole[:n, :n], gram.rest[:, :n, :n])
    return _Moments(constant, Projection(currents, gram, identity(1), unbiased))


def _solve(frames: Frames, sampling: Sampling, basis: Basis, moments: _Moments) -> _Field | None:
    size, diffusion = len(basis), sampling.diffusion.whole
    plain = projection.solve(moments.constant, size)
    best = projection.solve(moments.varying, size * frames.dim) if moments.varying else plain
    if plain is None or best is None:
        return None
    force = best[1].reshape(size, frames.dim)
    # The midpoint of a chord carries half the noise of one frame.
    noise = _noise_share(frames, sampling, basis, force) * (0.5 if moments.varying else 1)
    gain = 1 / (1 - min(noise, 0.5))
    return _Field(best[0].times(gain), force * gain, plain[1] @ diffusion, noise)


def _noise_share(frames: Frames, sampling: Sampling, basis: Basis, force: np.ndarray) -> float:
    """How much of ⟨F·D·F⟩ comes from evaluating F at noisy positions.

    It is the jump of the correlation ⟨F(t)·D·F(t + τ)⟩ at τ = 0.
    """
    stencil = sampling.stencil
    coefficients = (force @ np.linalg.cholesky(sampling.diffusion.whole)).T

    def terms(chunk: Chunk) -> list[list[float]]:
        field = chunk._replace(z=coefficients @ basis(chunk.z))
        changes = [field.later(field.z, 0), *(field.chords(lag) for lag in stencil.lags)]
        return [[np.einsum("in,in->", change, change) for change in changes]]

    counts, sums = frames.sums(terms, (0, *stencil.lags), SAMPLE)
    means = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return float(stencil.offset @ means[1:] / (2 * means[0])) if means[0] else 0.0
