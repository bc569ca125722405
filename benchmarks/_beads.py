"""A chain of beads and springs between two walls, each bead at its own temperature."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.signal import lfilter


def stiffness(n_beads):
    return 2 * np.eye(n_beads) - np.eye(n_beads, k=1) - np.eye(n_beads, k=-1)


def exact_rate(diffusion):
    """⟨v·D⁻¹·v⟩, with the local velocity v = (D C⁻¹ − K) x of a Gaussian steady state."""
    k, d = stiffness(len(diffusion)), np.diag(diffusion)
    covariance = solve_continuous_lyapunov(k, 2 * d)
    velocity = d @ np.linalg.inv(covariance) - k
    return np.trace(velocity.T @ np.linalg.inv(d) @ velocity @ covariance)


def record(diffusion, n_frames, seed, dt=0.01, blur=False, noise=0.0):
    """Stationary frames with no error from the time step: each normal mode is a linear filter.

    `blur` averages over the whole frame, and `noise` is in units of a step, √(2 D dt).
    """
    rng, diffusion = np.random.default_rng(seed), np.asarray(diffusion, float)
    rates, modes = np.linalg.eigh(stiffness(len(diffusion)))
    covariance = 2 * (modes.T * diffusion) @ modes / np.add.outer(rates, rates)
    exposures = 10 if blur else 1
    decay = np.exp(-rates * dt / exposures)
    kick = np.linalg.cholesky(covariance * (1 - np.outer(decay, decay)))
    state = rng.multivariate_normal(np.zeros(len(rates)), covariance)
    x = np.empty((n_frames, len(rates)))
    for part in np.array_split(x, -(-n_frames // 100_000)):
        y = kick @ rng.standard_normal((len(rates), len(part) * exposures))
        y[:, 0] += decay * state
        y = np.array([lfilter([1], [1, -a], row) for a, row in zip(decay, y, strict=True)])
        state = y[:, -1]
        part[:] = (modes @ y.reshape(len(y), -1, exposures).mean(axis=2)).T
        if noise:
            part += noise * np.sqrt(2 * diffusion * dt) * rng.standard_normal(part.shape)
    return x
