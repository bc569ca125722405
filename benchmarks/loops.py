"""The time of a loop expansion from scratch: building the model, compiling and running."""

import functools
import resource

import jax.numpy as jnp
import numpy as np
from _timing import header, once

import pathep as pp

BRUSSELATOR = {"0 <-> X": (1, 1), "X <-> Y": (1.5, 0.5), "2 X + Y <-> 3 X": (1, 0.25)}


def fifty_species():
    rng, reactions = np.random.default_rng(0), {}
    for i in range(50):
        reactions[f"0 <-> X{i}"] = tuple(rng.uniform(1, 2, 2))
        reactions[f"X{i} + X{(i + 1) % 50} <-> X{(i + 7) % 50}"] = tuple(rng.uniform(0.2, 0.6, 2))
    return pp.ReactionNetwork(reactions)


def lattice(shape):
    return lambda: pp.ReactionNetwork(BRUSSELATOR).on_lattice(shape, {"X": 1.0, "Y": 0.5})


def plane():
    drift = lambda z, t: jnp.array([z[1] * (1 + z[0]) / 2 - z[0] ** 3, z[0] / 2 - z[1] ** 3]) - z
    return pp.Diffusion(drift, [0.001, 0.004])


def field(activity, shape):
    """Model B, with one more term in its chemical potential."""
    grid = pp.Lattice(shape[1:], 1.0)
    drift = lambda phi, t: grid.laplacian(phi + phi**3 - grid.laplacian(phi) + activity(grid, phi))
    return lambda: pp.Field(drift, 0.01, shape=shape, spacing=1.0, conserved=True)


def active(grid, phi):
    return (grid.gradient(phi, centred=True) ** 2).sum(axis=0)


def nonreciprocal(grid, phi):
    return (phi**2 + jnp.stack([phi[1], -phi[0]])) / 2


def of_network(model, order):
    return pp.doi_peliti.loop_expansion(model, start=1.0, order=order)


def of_langevin(model, order):
    return pp.response_field.loop_expansion(model, start=0.0, order=order)


# The peak memory is that of the process, so the row with a limit on it comes first.
ROWS = {
    "Active Model B on 64 × 64, 1 loop": (of_langevin, field(active, (1, 64, 64)), 1, 30),
    "Active Model B on 8 sites, 2 loops": (of_langevin, field(active, (1, 8)), 2, 60),
    "2 fields on 32 × 32, 1 loop": (of_langevin, field(nonreciprocal, (2, 32, 32)), 1, 60),
    "2 coordinates, 2 loops": (of_langevin, plane, 2, 60),
    "2 coordinates, 5 loops": (of_langevin, plane, 5, 60),
    "2 species, 3 loops": (of_network, lambda: pp.ReactionNetwork(BRUSSELATOR), 3, 60),
    "50 species, 1 loop": (of_network, fifty_species, 1, 60),
    "2 species on 64 × 64, 1 loop": (of_network, lattice((64, 64)), 1, 60),
    "2 species on 256 × 256, 1 loop": (of_network, lattice((256, 256)), 1, 10),
    "2 species on 32³, 1 loop": (of_network, lattice((32, 32, 32)), 1, 10),
}

if __name__ == "__main__":
    header()
    for name, (expansion, build, order, limit) in ROWS.items():
        building, model = once(build)
        expand = functools.partial(expansion, model, order)
        first, again = once(expand)[0], once(expand)[0]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{name:<36}{first:5.1f} s (limit {limit}), {again:.1f} s again; "
            f"{building:.1f} s to build the model; peak so far {peak:.2f} GB",
            flush=True,
        )
