"""Records of systems with a known rate, as a camera would give them."""

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import lfilter


def linear(A, diffusion, n_frames, dt, seed):
    """Stationary frames of dx = Ax dt + √(2D) dW, with no error from the time step."""
    rng, step = np.random.default_rng(seed), expm(np.asarray(A) * dt)
    covariance = solve_continuous_lyapunov(A, -2 * np.diag(diffusion))
    kicks = rng.multivariate_normal(0 * step[0], covariance - step @ covariance @ step.T, n_frames)
    kicks[0] = rng.multivariate_normal(0 * step[0], covariance)
    decay, modes = np.linalg.eig(step)
    rows = zip(decay, np.linalg.solve(modes, kicks.T), strict=True)
    return (modes @ [lfilter([1], [1, -a], row) for a, row in rows]).real.T


def whirled(n_frames, seed, curl=0.5, dt=0.05):
    """The positions of a trapped particle with inertia, whose rate is 2 curl²/(1 − curl²)."""
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [np.array([[-1, -curl], [curl, -1]]), -np.eye(2)]])
    return linear(A, [0, 0, 0.5, 0.5], n_frames, dt, seed)[:, :2]


def smoothed(x, width):
    return lfilter(np.ones(width) / width, 1, x, axis=0)[width:]


def with_inertia(force, diffusion, n_tracks, n_frames, seed, dt=0.05, substeps=4):
    """Positions on a line under v̇ = force(x, v) + √(2D) ξ, by Heun's steps, after a time of 20."""
    rng, h, frames = np.random.default_rng(seed), dt / substeps, []
    x, v = rng.normal(size=(2, n_tracks))
    for _ in range(n_frames + round(20 / dt)):
        for kick in np.sqrt(2 * diffusion * h) * rng.standard_normal((substeps, n_tracks)):
            push = force(x, v)
            guess = v + push * h + kick
            push += force(x + v * h, guess)
            x, v = x + (v + guess) * h / 2, v + push * h / 2 + kick
        frames.append(x)
    return np.transpose(frames[-n_frames:])[..., None]


def washboard(n_records, n_frames, tilt=0.7, noise=0.02):
    """Records of ten tracks each, and their rate: the tilt times the mean velocity over D."""
    x = with_inertia(lambda x, v: tilt - np.sin(x) - v, 0.5, 10 * n_records, n_frames // 10, 0)
    rate = tilt * np.mean(x[:, -1] - x[:, 0]) / ((x.shape[1] - 1) * 0.05) / 0.5
    x += noise * np.random.default_rng(1).normal(size=x.shape)
    return x.reshape(n_records, 10, -1, 1), rate
