"""The time of a loop expansion from scratch: building the model, compiling and running."""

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


ROWS = {
    "2 species, 3 loops": (lambda: pp.ReactionNetwork(BRUSSELATOR), 3, 60),
    "50 species, 1 loop": (fifty_species, 1, 60),
    "2 species on 256 × 256, 1 loop": (lattice((256, 256)), 1, 10),
    "2 species on 32³, 1 loop": (lattice((32, 32, 32)), 1, 10),
}

if __name__ == "__main__":
    header()
    for name, (build, order, limit) in ROWS.items():
        building, network = once(build)
        expand = lambda m=network, k=order: pp.doi_peliti.loop_expansion(m, start=1.0, order=k)
        first, again = once(expand)[0], once(expand)[0]
        print(
            f"{name:<34}{first:5.1f} s (limit {limit}), {again:.1f} s again; "
            f"{building:.1f} s to build the model",
            flush=True,
        )
