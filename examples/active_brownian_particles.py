"""The entropy production of 256 active Brownian particles that repel each other.

    python examples/active_brownian_particles.py [--quick]

    ṙᵢ = v (cos θᵢ, sin θᵢ) − ∇ᵢU + √(2D) ξᵢ,    θ̇ᵢ = √(2Dᵣ) ηᵢ,

in a periodic box. A free swimmer produces v²/D. One that is held up by others produces less.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import pathep as pp

N, BOX = 256, 20.0
SPEED, D, D_ROTATION, STIFFNESS = 3.0, 0.1, 0.3, 30.0
DT = 0.002


def distances(positions):
    """Between all pairs, to the nearest image. Each particle is put out of its own range."""
    gaps = [x[:, None] - x[None] for x in positions.T]
    squares = sum((gap - BOX * jnp.round(gap / BOX)) ** 2 for gap in gaps)
    return jnp.sqrt(squares + BOX**2 * jnp.eye(N))


def energy(positions):
    """Soft discs of diameter 1."""
    return STIFFNESS / 4 * jnp.sum(jnp.maximum(1 - distances(positions), 0) ** 2)


def drift(state, t):
    positions, angle = state[:, :2], state[:, 2]
    heading = jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)
    velocity = SPEED * heading - jax.grad(energy)(positions)
    return jnp.column_stack([velocity, jnp.zeros(N)])


def scattered(key):
    return jax.random.uniform(key, (N, 3)) * np.array([BOX, BOX, 2 * np.pi])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a short, noisy run")
    burn_in, duration, n_paths = (0.5, 0.2, 2) if parser.parse_args().quick else (10, 2, 8)

    model = pp.Diffusion(drift, [D, D, D_ROTATION], shape=(N, 3), period=[BOX, BOX, 2 * np.pi])
    run = {"burn_in": burn_in, "duration": duration, "dt": DT, "n_paths": n_paths}
    paths = pp.simulate(model, scattered, key=jax.random.key(0), **run)
    rates = pp.log_ratio(model, paths, resolve="space") / duration  # (n_paths, N)

    # The particles of one box are not independent, but the boxes are. This error bar leaves out
    # the bias of the time step, which pp.entropy_production would measure.
    boxes = rates.mean(axis=1)
    mean = pp.Estimate(boxes.mean(), boxes.std(ddof=1) / np.sqrt(n_paths))
    print(f"Rate of one particle: {mean}, against {SPEED**2 / D:g} for a free one.")

    halfway = paths.x[:, paths.x.shape[1] // 2, :, :2]
    neighbours = (jax.vmap(distances)(halfway) < 1.2).sum(axis=2)
    for n in np.unique(neighbours):
        chosen = rates[neighbours == n]
        print(f"  with {n} neighbours: {chosen.mean():5.1f}  ({len(chosen)} particles)")


if __name__ == "__main__":
    main()
