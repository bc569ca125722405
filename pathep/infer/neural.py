"""The "neural" method: a network trained on the bound ⟨ΔS − exp(−ΔS) + 1⟩, cross-fitted.

The bound is that of Kim, Bae, Lee and Jeong, Phys. Rev. Lett. 125, 140604 (2020).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pathep._checks.options import option
from pathep._numerics.batches import over_rows
from pathep.estimate import with_error
from pathep.infer import basis, network
from pathep.infer.blocks import N_BLOCKS, Rate, drift, jackknife_error, mean_of
from pathep.infer.camera import Sampling
from pathep.infer.frames import Chunk, Frames
from pathep.infer.functions import Basis
from pathep.infer.network import Parameters, Steps
from pathep.infer.result import Fit

_FOLDS = 8
_TOLERATED_SHORTFALL = 0.1
_BLOCKS_A_FOLD = N_BLOCKS // _FOLDS


def fit(frames: Frames, full: Sampling, thinned: Sampling | None, key: jax.Array) -> Fit:
    """Score each eighth of the record by a network trained on six others and stopped on one."""
    projected, functions = basis.fit(frames, full, None)
    embed = _embedding(frames, functions)
    whiten = np.linalg.inv(np.linalg.cholesky(full.square.whole))

    def steps_of(chunk: Chunk, lag: int) -> Steps:
        places = embed(chunk.z)
        place = (chunk.later(places, 0) + chunk.later(places, lag)) / 2
        return Steps(place.T.astype(np.float32), (whiten @ chunk.chords(lag)).T.astype(np.float32))

    networks = _train(frames, steps_of, key)
    sample = embed(frames.reduce(frames.x[frames.sample(20_000)])).T

    def fields(places: np.ndarray) -> np.ndarray:
        """F of each network in reduced units, (folds, n, dim)."""
        places = places.astype(np.float32)
        return np.array([over_rows(network.field, each, places) for each in networks]) @ whiten

    forces = fields(sample).reshape(-1, frames.dim)
    along_field = lambda matrix: np.sum(matrix * (forces.T @ forces), axis=(-2, -1))

    def score(sampling: Sampling) -> tuple[Rate, float]:
        """The bound on chords of the first lag, and the factor that undid the camera."""
        lag = sampling.stencil.lags[0]
        # The best F for a chord goes as its mean over its mean square.
        rescale = lag * along_field(full.square.whole) / along_field(sampling.square.whole)
        rate = _cross_score(frames, networks, steps_of, lag, rescale)
        # So does the bound, and the camera has added its offset to that mean square.
        gain, gains = (
            1 / (1 - along_field(offset) / along_field(square))
            for offset, square in zip(sampling.offset, sampling.square, strict=True)
        )
        error = np.hypot(gain * rate.stderr, rate.value * jackknife_error(gains))
        return Rate(float(gain * rate.value), float(error), gains * rate.rest), gain

    rate, gain = score(full)

    def local(z: np.ndarray) -> np.ndarray:
        force = gain * fields(embed(z).T).mean(axis=0)
        return np.sum((force @ full.diffusion.whole) * force, axis=-1)

    change = drift(rate, score(thinned)[0] if thinned else None)
    description = f"{_FOLDS} networks, each scored on frames new to it"
    return Fit(rate, change, local, description, _outdone(rate, projected.rate))


def _outdone(rate: Rate, other: Rate) -> list[str]:
    """Both methods bound the rate from below, so the lower one has missed part of the current."""
    margin = max(3 * np.hypot(rate.stderr, other.stderr), _TOLERATED_SHORTFALL * other.value)
    if other.value - rate.value <= margin:
        return []
    return [
        f"the networks have missed part of the current: {option('method', 'basis')} finds "
        f"{with_error(other.value, other.stderr)}."
    ]


def _embedding(frames: Frames, features: Basis) -> Callable[[np.ndarray], np.ndarray]:
    """The basis, whitened: (dim, n) to (features, n). From the positions alone, a small network
    would not find a fine pattern."""
    sample = features(frames.reduce(frames.x[frames.sample(50_000)]))[1:]
    mean = sample.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample)))
    whiten = axes / np.sqrt(np.maximum(variances, 1e-10 * variances.max())) @ axes.T
    return lambda z: whiten @ (features(z)[1:] - mean)


def _train(
    frames: Frames, steps_of: Callable[[Chunk, int], Steps], key: jax.Array
) -> list[Parameters]:
    parts = [[a[chunk.ahead > 0] for a in steps_of(chunk, 1)] for chunk in frames.chunks()]
    steps = Steps(*(jnp.asarray(np.concatenate(column)) for column in zip(*parts, strict=True)))
    del parts
    n = len(steps.move)
    ends = np.arange(1, _FOLDS + 1) * n // _FOLDS  # of the folds, as `Frames.edges` has them
    n_check = n // _FOLDS
    n_train = n - 2 * n_check - 1
    return [
        network.train(subkey, steps, int(end), n_train, n_check)
        for subkey, end in zip(jax.random.split(key, _FOLDS), ends, strict=True)
    ]


def _cross_score(
    frames: Frames,
    networks: list[Parameters],
    steps_of: Callable[[Chunk, int], Steps],
    lag: int,
    rescale: float,
) -> Rate:
    """The held-out bound per unit time.

    A network scores too high on the frames it was trained on by as much as it scores too low on
    new ones. Half that gap is what finite training costs, and it is added to the error. As the
    true rate is not negative, a negative score shows a cost of at least its own size.
    """

    def terms(chunk: Chunk) -> list[list[list[float]]]:
        place, move = steps_of(chunk, lag)
        fold = chunk.block // _BLOCKS_A_FOLD
        scores = []
        for judge in (fold, fold - _FOLDS // 2):
            s = np.einsum("ni,ni->n", over_rows(network.field, networks[judge], place), move)
            if not s.min() > -100:
                raise ValueError(
                    "path holds a step that the network finds all but impossible, which would "
                    f"swamp the bound. Mask tracking errors, or use {option('method', 'basis')}."
                )
            scores.append(network.bound(rescale * s.astype(np.float64)).sum())
        return [[scores]]

    counts, sums = frames.sums(terms, [lag])
    whole, rest = mean_of(sums, counts, np.array([1 / (lag * frames.dt)]))
    shortfall = max((whole[1] - whole[0]) / 2, -whole[0])
    return Rate(whole[0], float(np.hypot(jackknife_error(rest[:, 0]), shortfall)), rest[:, 0])
