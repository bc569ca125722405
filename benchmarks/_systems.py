"""The benchmarks' diffusions, each as a pathep model and as a hand-written numba loop."""

import jax.numpy as jnp
import numba
import numpy as np

import pathep as pp

BEAD_D = np.linspace(1, 10, 32)


def ring_drift(x, t):
    return 2 + jnp.sin(x)


def gyrator_drift(r, t):
    x, y = r
    return jnp.array([-x - x**3 + y / 2, -y - y**3 + x / 2])


def bead_drift(x, t):
    walls = jnp.pad(x, 1)
    return walls[:-2] - 2 * x + walls[2:]


RING = pp.Diffusion(ring_drift, 1.0, period=2 * np.pi)
GYRATOR = pp.Diffusion(gyrator_drift, [1.0, 3.0])
BEADS = pp.Diffusion(bead_drift, BEAD_D)

# Inside prange, np.random gives each thread a generator of its own. The first `skip` steps burn in.
loop = numba.njit(parallel=True, fastmath=True)


@loop
def ring_loop(n_paths, n_steps, dt, skip):
    entropy, kick = np.empty(n_paths), np.sqrt(2 * dt)
    for path in numba.prange(n_paths):
        x = total = 0.0
        for step in range(skip + n_steps):
            dx = (2 + np.sin(x)) * dt + kick * np.random.standard_normal()
            if step >= skip:
                total += (2 + np.sin(x + dx / 2)) * dx
            x += dx
        entropy[path] = total
    return entropy


@loop
def gyrator_loop(n_paths, n_steps, dt, skip):
    entropy, kick_x, kick_y = np.empty(n_paths), np.sqrt(2 * dt), np.sqrt(6 * dt)
    for path in numba.prange(n_paths):
        x = y = total = 0.0
        for step in range(skip + n_steps):
            dx = (-x - x**3 + y / 2) * dt + kick_x * np.random.standard_normal()
            dy = (-y - y**3 + x / 2) * dt + kick_y * np.random.standard_normal()
            u, v = x + dx / 2, y + dy / 2
            if step >= skip:
                total += (-u - u**3 + v / 2) * dx + (-v - v**3 + u / 2) * dy / 3
            x, y = x + dx, y + dy
        entropy[path] = total
    return entropy


@loop
def bead_loop(n_paths, n_steps, dt, skip):
    n, entropy = len(BEAD_D), np.empty(n_paths)
    kick, mobility = np.sqrt(2 * dt * BEAD_D), 1 / BEAD_D
    for path in numba.prange(n_paths):
        x, dx, total = np.zeros(n + 2), np.zeros(n + 2), 0.0
        for step in range(skip + n_steps):
            for i in range(1, n + 1):
                force = x[i - 1] - 2 * x[i] + x[i + 1]
                dx[i] = force * dt + kick[i - 1] * np.random.standard_normal()
            if step >= skip:
                for i in range(1, n + 1):
                    force = x[i - 1] - 2 * x[i] + x[i + 1] + (dx[i - 1] - 2 * dx[i] + dx[i + 1]) / 2
                    total += force * dx[i] * mobility[i - 1]
            for i in range(1, n + 1):
                x[i] += dx[i]
        entropy[path] = total
    return entropy
