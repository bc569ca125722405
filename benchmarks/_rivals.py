"""Models of the kinds that people publish, each beside a hand-written numba loop."""

import jax.numpy as jnp
import numba
import numpy as np
from _systems import loop

import pathep as pp


def random_rates(n):
    rates = np.random.default_rng(n).uniform(0.2, 1.8, (n, n)) / (n - 1)
    return rates * (1 - np.eye(n))


@loop
def chain_loop(rates, n_paths, duration):
    """Gillespie's method, with a binary search and a table of ln(w/w̃)."""
    n, entropy = len(rates), np.empty(n_paths)
    running, gain = np.empty((n, n)), np.log((rates + np.eye(n)) / (rates.T + np.eye(n)))
    for i in range(n):
        running[i] = np.cumsum(rates[i])
    for path in numba.prange(n_paths):
        x, t, total = 0, 0.0, 0.0
        while True:
            escape = running[x, -1]
            t += np.random.standard_exponential() / escape
            if t > duration:
                break
            u, low, high = np.random.random() * escape, 0, n - 1
            while low < high:
                middle = (low + high) // 2
                if running[x, middle] > u:
                    high = middle
                else:
                    low = middle + 1
            total += gain[x, low]
            x = low
        entropy[path] = total
    return entropy


SPEEDS = jnp.array([2.0, -2.0])
SWIMMER = pp.SwitchingDiffusion(lambda x, mode, t: SPEEDS[mode] - x, 0.5, [[0, 1.0], [1.0, 0]])


@loop
def swimmer_loop(n_paths, n_steps, dt):
    """Run and tumble in a trap. A step ends early at a tumble."""
    entropy, kick = np.empty(n_paths), np.sqrt(dt)
    for path in numba.prange(n_paths):
        x, v, total, wait = 0.0, 2.0, 0.0, np.random.standard_exponential()
        for _ in range(n_steps):
            left, spread = dt, kick
            while wait < left:
                dx = (v - x) * wait + np.sqrt(wait) * np.random.standard_normal()
                total += 2 * (v - x - dx / 2) * dx
                x, v, left = x + dx, -v, left - wait
                wait, spread = np.random.standard_exponential(), np.sqrt(left)
            dx = (v - x) * left + spread * np.random.standard_normal()
            total += 2 * (v - x - dx / 2) * dx
            x, wait = x + dx, wait - left
        entropy[path] = total
    return entropy


def motor_rates(x, t):
    return jnp.array([[0, 2 + 2 * jnp.sin(x[0]) ** 2], [1, 0]])


MOTOR = pp.SwitchingDiffusion(
    lambda x, mode, t: jnp.where(mode == 0, 2 * jnp.sin(x), 0.0), 1.0, motor_rates, period=2 * np.pi
)


@loop
def motor_loop(n_paths, n_steps, dt):
    """A flashing ratchet whose rates depend on x. A step ends early at a switch."""
    entropy, kick = np.empty(n_paths), np.sqrt(2 * dt)
    for path in numba.prange(n_paths):
        x, on, total, hazard = 0.0, True, 0.0, np.random.standard_exponential()
        for _ in range(n_steps):
            left, spread = dt, kick
            while True:
                sine = np.sin(x) if on else 0.0
                rate = 2 + 2 * sine**2 if on else 1.0
                switches, span = hazard < rate * left, left
                if switches:
                    span = hazard / rate
                    spread = np.sqrt(2 * span)
                dx = 2 * sine * span + spread * np.random.standard_normal()
                if on:
                    total += 2 * np.sin(x + dx / 2) * dx
                x, hazard = x + dx, hazard - rate * span
                if not switches:
                    break
                total += (1 if on else -1) * np.log(2 + 2 * np.sin(x) ** 2)
                on, left, hazard = not on, left - span, np.random.standard_exponential()
                spread = np.sqrt(2 * left)
        entropy[path] = total
    return entropy


def inertial_drift(z, t):
    x, y, u, v = z
    return jnp.array([u, v, -u - x - y / 2, -v - y + x / 2])


INERTIAL = pp.Diffusion(inertial_drift, [0, 0, 0.5, 0.5], parity=[1, 1, -1, -1])


@loop
def inertial_loop(n_paths, n_steps, dt):
    entropy, kick = np.empty(n_paths), np.sqrt(dt)
    for path in numba.prange(n_paths):
        x = y = u = v = total = 0.0
        for _ in range(n_steps):
            dx, dy = u * dt, v * dt
            du = (-u - x - y / 2) * dt + kick * np.random.standard_normal()
            dv = (-v - y + x / 2) * dt + kick * np.random.standard_normal()
            a, b = x + dx / 2, y + dy / 2
            total -= 2 * (u + du / 2) * (du + (a + b / 2) * dt)
            total -= 2 * (v + dv / 2) * (dv + (b - a / 2) * dt)
            x, y, u, v = x + dx, y + dy, u + du, v + dv
        entropy[path] = total
    return entropy


def washboard_drift(z, t):
    x, v = z
    return jnp.array([v, 0.8 - jnp.sin(x) - v / 2])


WASHBOARD = pp.Diffusion(washboard_drift, [0, 0.25], parity=[1, -1], period=[2 * np.pi, None])


@loop
def washboard_loop(n_paths, n_steps, dt):
    entropy, kick = np.empty(n_paths), np.sqrt(dt / 2)
    for path in numba.prange(n_paths):
        x = v = total = 0.0
        for _ in range(n_steps):
            dx, dv = v * dt, (0.8 - np.sin(x) - v / 2) * dt + kick * np.random.standard_normal()
            total -= 2 * (v + dv / 2) * (dv - (0.8 - np.sin(x + dx / 2)) * dt)
            x, v = x + dx, v + dv
        entropy[path] = total
    return entropy


SIDE, A, KAPPA, LAMBDA, NOISE = 64, 0.25, 1.0, 1.0, 0.02
GRID = pp.Lattice((SIDE, SIDE), 1.0)
DROPLET = np.tanh((18 - np.hypot(*(np.indices(GRID.grid) - 31.5))) / np.sqrt(8))[None]


def drift_by_lattice(phi, t):
    active = LAMBDA * (GRID.gradient(phi, centred=True) ** 2).sum(axis=0)
    return GRID.laplacian(A * (phi**3 - phi) - KAPPA * GRID.laplacian(phi) + active)


def drift_by_rolls(phi, t):
    laplacian = lambda f: sum(jnp.roll(f, 1, a) + jnp.roll(f, -1, a) - 2 * f for a in (1, 2))
    active = LAMBDA * sum((jnp.roll(phi, -1, a) - jnp.roll(phi, 1, a)) ** 2 / 4 for a in (1, 2))
    return laplacian(A * (phi**3 - phi) - KAPPA * laplacian(phi) + active)


def model_b(drift):
    return pp.Field(drift, NOISE, shape=DROPLET.shape, spacing=1.0, conserved=True, reach=2)


@numba.njit(fastmath=True)
def _with_halo(f):
    f[0], f[-1] = f[-2], f[1]
    f[:, 0], f[:, -1] = f[:, -2], f[:, 1]


@numba.njit(fastmath=True)
def _potential(phi, mu):
    _with_halo(phi)
    for i in range(1, SIDE + 1):
        for j in range(1, SIDE + 1):
            c, n, s, e, w = phi[i, j], phi[i + 1, j], phi[i - 1, j], phi[i, j + 1], phi[i, j - 1]
            active = LAMBDA * ((n - s) ** 2 + (e - w) ** 2) / 4
            mu[i, j] = A * (c * c * c - c) - KAPPA * (n + s + e + w - 4 * c) + active


@loop
def model_b_loop(start, n_paths, n_steps, dt):
    """The loop knows that the drift is ∇²μ, so S_m = −Σ μ∘Δφ/D needs no Fourier transform."""
    entropy, kick, shape = np.empty(n_paths), np.sqrt(2 * NOISE * dt), (SIDE + 2, SIDE + 2)
    for path in numba.prange(n_paths):
        phi, mu, middle, change = np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape)
        up, right, total = np.zeros(shape), np.zeros(shape), 0.0
        phi[1:-1, 1:-1] = start
        for _ in range(n_steps):
            _potential(phi, mu)
            _with_halo(mu)
            for i in range(1, SIDE + 1):
                for j in range(1, SIDE + 1):
                    up[i, j] = (mu[i + 1, j] - mu[i, j]) * dt + kick * np.random.standard_normal()
                    right[i, j] = (mu[i, j + 1] - mu[i, j]) * dt
                    right[i, j] += kick * np.random.standard_normal()
            up[0], right[:, 0] = up[-2], right[:, -2]
            for i in range(1, SIDE + 1):
                for j in range(1, SIDE + 1):
                    change[i, j] = up[i, j] - up[i - 1, j] + right[i, j] - right[i, j - 1]
                    middle[i, j] = phi[i, j] + change[i, j] / 2
                    phi[i, j] += change[i, j]
            _potential(middle, mu)
            for i in range(1, SIDE + 1):
                for j in range(1, SIDE + 1):
                    total -= mu[i, j] * change[i, j] / NOISE
        entropy[path] = total
    return entropy


DOUBLE_WELL = pp.Diffusion(lambda x, t: x - x**3, 0.1)


@loop
def escape_loop(n_paths, dt):
    """Euler steps from one well to the other, with S_m and the test of the Brownian bridge."""
    times, entropy, kick = np.empty(n_paths), np.empty(n_paths), np.sqrt(0.2 * dt)
    for path in numba.prange(n_paths):
        x, steps, total = -1.0, 0, 0.0
        while True:
            dx = (x - x**3) * dt + kick * np.random.standard_normal()
            middle = x + dx / 2
            total += (middle - middle**3) * dx / 0.1
            exponent = (1 - x) * (1 - x - dx) / (0.1 * dt)
            x, steps = x + dx, steps + 1
            if exponent < 23 and (exponent <= 0 or np.random.standard_exponential() > exponent):
                break
        times[path], entropy[path] = (steps - 0.5) * dt, total
    return times, entropy
