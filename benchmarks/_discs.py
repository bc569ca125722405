"""Repelling active Brownian discs, as a `pp.Particles` and as a numba loop with cell lists."""

import jax.numpy as jnp
import numba
import numpy as np

import pathep as pp

SPEED, D, D_ROTATION, STIFFNESS = 3.0, 0.1, 0.3, 30.0
SPACING = 1.25
"""The root of the area that a disc has. Its diameter is 1, so the discs cover half the box."""


def swim(z, t):
    angle = z[:, 2]
    return SPEED * jnp.stack([jnp.cos(angle), jnp.sin(angle), jnp.zeros_like(angle)], axis=1)


def repel(r, a, b):
    distance = jnp.linalg.norm(r)
    return jnp.append(STIFFNESS * (1 - distance) * r / distance, 0)


def discs(side):
    """The model of side² discs, and a start in which their order says nothing of their places."""
    rng, n, box = np.random.default_rng(0), side**2, side * SPACING
    sites = rng.permutation(np.indices((side, side)).reshape(2, n).T + 0.5) * SPACING
    model = pp.Particles(
        swim,
        [D, D, D_ROTATION],
        shape=(n, 3),
        box=[box, box],
        interaction=repel,
        cutoff=1.0,
        period=[None, None, 2 * np.pi],
    )
    return model, np.column_stack([sites, rng.uniform(0, 2 * np.pi, n)])


@numba.njit(fastmath=True)
def _drift(z, box, head, after, f):
    """Linked cells, with each pair found once. The positions are within the box."""
    m = len(head)
    head[:] = -1
    for i in range(len(z)):
        a, b = min(int(z[i, 0] * m / box), m - 1), min(int(z[i, 1] * m / box), m - 1)
        after[i], head[a, b] = head[a, b], i
        f[i, 0], f[i, 1] = SPEED * np.cos(z[i, 2]), SPEED * np.sin(z[i, 2])
    for a in range(m):
        for b in range(m):
            i = head[a, b]
            while i >= 0:
                for da, db in ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1)):
                    c, d, x, y = a + da, b + db, z[i, 0], z[i, 1]
                    if c == m:
                        c, x = 0, x - box
                    if d == m:
                        d, y = 0, y - box
                    elif d < 0:
                        d, y = m - 1, y + box
                    j = after[i] if da == db == 0 else head[c, d]
                    while j >= 0:
                        rx, ry = x - z[j, 0], y - z[j, 1]
                        square = rx * rx + ry * ry
                        if square < 1:
                            push = STIFFNESS * (1 / np.sqrt(square) - 1)
                            f[i, 0] += push * rx
                            f[i, 1] += push * ry
                            f[j, 0] -= push * rx
                            f[j, 1] -= push * ry
                        j = after[j]
                i = after[i]


@numba.njit(parallel=True, fastmath=True)
def disc_loop(start, box, n_paths, steps, dt):
    """S_m of each path: Euler steps, and f·Δx/D with f read at their midpoints."""
    n, entropy = len(start), np.zeros(n_paths)
    kick, turn = np.sqrt(2 * D * dt), np.sqrt(2 * D_ROTATION * dt)
    for path in numba.prange(n_paths):
        z, middle, f, dx = start.copy(), start.copy(), np.empty((n, 2)), np.empty((n, 2))
        head, after = np.empty((int(box), int(box)), np.int32), np.empty(n, np.int32)
        total = 0.0
        for _ in range(steps):
            _drift(z, box, head, after, f)
            for i in range(n):
                for k in range(2):
                    dx[i, k] = f[i, k] * dt + kick * np.random.standard_normal()
                    half, whole = z[i, k] + dx[i, k] / 2, z[i, k] + dx[i, k]
                    middle[i, k] = half - box * np.floor(half / box)
                    z[i, k] = whole - box * np.floor(whole / box)
                angle = turn * np.random.standard_normal()
                middle[i, 2], z[i, 2] = z[i, 2] + angle / 2, z[i, 2] + angle
            _drift(middle, box, head, after, f)
            for i in range(n):
                total += f[i, 0] * dx[i, 0] + f[i, 1] * dx[i, 1]
        entropy[path] = total / D
    return entropy
