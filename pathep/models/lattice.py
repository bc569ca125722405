"""The tables of a reaction network that is copied to every site of a lattice, with hops between."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeGuard

import numpy as np

from pathep._checks import count, describe
from pathep._types import ArrayLike, Scalar, Shape, UserFunction
from pathep.laws.generators.reactions import Reaction
from pathep.laws.generators.stencil import Stencil, site_labels
from pathep.laws.generators.stoichiometry import Stoichiometry

Hop: TypeAlias = tuple[str, int, int]
"""A species, an axis and a direction, ±1."""

Rate: TypeAlias = Scalar | UserFunction
"""A rate as users write it: a number or a function."""


def hop_name(hop: Hop) -> str:
    """Return the key of this hop in `ReactionNetwork.rates`."""
    species, axis, direction = hop
    return f"{species} hops {'up' if direction > 0 else 'down'} axis {axis}"


def is_sequence(value: object) -> TypeGuard[Sequence]:
    """Return whether this is a list, a tuple or an array with at least one axis."""
    return not callable(value) and (isinstance(value, list | tuple) or np.ndim(value) > 0)  # type: ignore[arg-type]


def grid_of(shape: int | Sequence[int]) -> Shape:
    """Return the number of sites along each axis, from the argument `shape`."""
    sizes = shape if is_sequence(shape) and len(shape) else [shape]
    return tuple(count("shape", size) for size in sizes)


def hop_rates(
    hopping: Mapping[str, Rate | ArrayLike], species: tuple[str, ...], ndim: int
) -> dict[Hop, Rate]:
    """Return the rate of each hop, ordered by species, by axis, and up before down."""
    if not isinstance(hopping, Mapping):
        raise TypeError(f"hopping must be a dict from species to rates; got {describe(hopping)}.")
    for name in hopping:
        if name not in species:
            raise ValueError(f"hopping must name species among {species}; got {name!r}.")
    is_pair = lambda value: (
        is_sequence(value) and len(value) == 2 and not any(map(is_sequence, value))
    )
    rates = {}
    for name in filter(hopping.__contains__, species):
        given = hopping[name]
        pairs: Sequence
        if not is_sequence(given):
            pairs = [(given, given)] * ndim
        else:
            pairs = [given] if ndim == 1 and is_pair(given) else given
        if len(pairs) != ndim or not all(map(is_pair, pairs)):
            raise ValueError(
                f"hopping[{name!r}] must be one rate, or a pair (up, down) for each of the {ndim} "
                f"axes; got {describe(given)}."
            )
        for axis, (up, down) in enumerate(pairs):
            rates[name, axis, 1], rates[name, axis, -1] = up, down
    return rates


def on_lattice(local: Stoichiometry, shape: Shape, hops: list[Hop]) -> Stoichiometry:
    """Return the network on the whole lattice, from the `local` one at a single site.

    Species and channels are ordered as in `local`, each over all sites. The hops come last.
    """
    labels = site_labels(shape)
    n, sites = len(local.species), np.arange(len(labels))
    width = local.taken.shape[1], local.made.shape[1]
    names: list[str] = []
    rows: list[tuple[np.ndarray, ...]] = []

    def placed(side: ArrayLike, at: np.ndarray) -> np.ndarray:
        """Number the particles on one side of a reaction, at each of these sites. n means none."""
        kinds = np.asarray(side, int)[None]
        return np.where(kinds < n, kinds * len(sites) + at[:, None], n * len(sites))

    for taken, made, partner in zip(local.taken, local.made, local.reverse, strict=True):
        sides = (tuple(local.species[i] + "{0}" for i in row if i < n) for row in (taken, made))
        names += map(Reaction(*sides).name.format, labels)
        reverse = partner * len(sites) + sites if partner >= 0 else np.full(len(sites), -1)
        rows.append((placed(taken, sites), placed(made, sites), reverse))
    for name, axis, direction in hops:
        targets = np.roll(sites.reshape(shape), -direction, axis).ravel()
        taken, made = ([local.species.index(name), *[n] * (w - 1)] for w in width)
        reverse = len(names) + direction * len(sites) + targets
        rows.append((placed(taken, sites), placed(made, targets), reverse))
        names += [
            f"{name}{at} -> {name}{labels[to]}"
            for at, to in zip(labels, targets.tolist(), strict=True)
        ]
    species = [name + at for name in local.species for at in labels]
    tables = (
        map(np.concatenate, zip(*rows, strict=True))
        if rows
        else (local.taken, local.made, local.reverse)
    )
    return Stoichiometry(species, [*local.reactions, *map(hop_name, hops)], names, *tables)


def at_one_site(
    local: Stoichiometry, shape: Shape, hops: list[Hop]
) -> tuple[Stencil, Stoichiometry]:
    """Return the channels as moves on the lattice, and the network that gives one site's rates."""
    here, species = (0,) * len(shape), range(len(local.species))
    writes = [[(s, here, row[s]) for s in species] for row in local.products - local.reactants]
    reverse = [(partner, here) for partner in local.reverse]
    for name, axis, direction in hops:
        s, there = local.species.index(name), (*here[:axis], direction, *here[axis + 1 :])
        reverse.append((len(writes) + direction, there))
        writes.append([(s, here, -1), (s, there, 1)])
    stencil = Stencil.of(shape, len(species), [(s, here) for s in species], writes, reverse)
    return stencil, on_lattice(local, (1,) * len(shape), hops)
