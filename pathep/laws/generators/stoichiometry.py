"""The reactants and products of each channel, in tables whose size is linear in the channels."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._types import AnyArray
from pathep.laws.generators.increments import find_ambiguous_channels
from pathep.laws.generators.reactions import Reaction, parse


class Stoichiometry:
    """The structure of a network. It has no parameters, and equal ones share compiled code.

    Attributes:
        species: The names of the counts in a state.
        reactions: The name of each rate. On a lattice, a rate has one channel per site.
        channels: The names of the channels, reaction by reaction.
        taken: ν, as `(channels, highest order)`: the species of each particle that a channel takes,
            in ascending order, and then `len(species)` for none.
        made: ν′, likewise.
        reverse: The channel that undoes each, or −1.
    """

    def __init__(
        self,
        species: Sequence[str],
        reactions: Sequence[str],
        channels: Sequence[str],
        taken: np.ndarray,
        made: np.ndarray,
        reverse: np.ndarray,
    ):
        self.species, self.reactions = tuple(species), tuple(reactions)
        self.channels = tuple(channels)
        self.taken, self.made, self.reverse = (a.astype(np.int32) for a in (taken, made, reverse))
        tables = (table.tobytes() for table in (self.taken, self.made, self.reverse))
        self._key = (self.species, self.reactions, self.channels, *tables)
        self._hash = hash(self._key)

    @classmethod
    def of(
        cls,
        species: Sequence[str],
        reactions: Sequence[str],
        channels: Sequence[Reaction],
        reverse: Sequence[int] | np.ndarray,
    ) -> "Stoichiometry":
        """Build the tables from parsed reactions."""
        index = {name: i for i, name in enumerate(species)}

        def table(sides: list[tuple[str, ...]]) -> np.ndarray:
            rows = np.full((len(sides), max([1, *map(len, sides)])), len(species))
            for row, side in zip(rows, sides, strict=True):
                row[: len(side)] = sorted(index[name] for name in side)
            return rows

        taken, made = table([c.reactants for c in channels]), table([c.products for c in channels])
        return cls(species, reactions, [c.name for c in channels], taken, made, np.asarray(reverse))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Stoichiometry) and self._key == other._key)

    def channels_named(self, name: str) -> np.ndarray:
        """Return 1 for each channel with this name. With `<->`, their reverses have −1.

        On a lattice, a name without a site means the reaction or the hop at every site.
        """
        forward = str(name).replace("<->", "->")
        if forward in self.channels:
            chosen = np.array(self.channels) == forward
        else:
            keys = [_key(reaction) for reaction in self.reactions]
            chosen = np.repeat([key == _key(forward) for key in keys], self.sites)
        if not chosen.any():
            raise ValueError(
                f"weight must name the model's reactions, {list(self.reactions)}, or some of its "
                f".channels; got {name!r}."
            )
        signs = chosen.astype(int)
        signs[self.reverse[chosen & (self.reverse >= 0)]] -= forward != name
        return signs

    @property
    def sites(self) -> int:
        return len(self.channels) // max(len(self.reactions), 1)

    @property
    def order(self) -> np.ndarray:
        """How many particles each channel takes."""
        return (self.taken < len(self.species)).sum(axis=1)

    @property
    def reactants(self) -> np.ndarray:
        """ν, as `(channels, species)`."""
        return self._counted(self.taken)

    @property
    def products(self) -> np.ndarray:
        """ν′, as `(channels, species)`."""
        return self._counted(self.made)

    def _counted(self, table: np.ndarray) -> np.ndarray:
        counts = np.zeros((len(table), len(self.species) + 1), np.int64)
        np.add.at(counts, (np.arange(len(table))[:, None], table), 1)
        return counts[:, :-1]

    @functools.cached_property
    def taken_before(self) -> np.ndarray:
        """For each entry of `taken`, how many particles of its species come before it."""
        before = np.zeros_like(self.taken)
        for j in range(1, before.shape[1]):
            same = (self.taken[:, j] == self.taken[:, j - 1]) & (j < self.order)
            before[:, j] = np.where(same, before[:, j - 1] + 1, 0)
        return before

    @functools.cached_property
    def changes(self) -> tuple[np.ndarray, np.ndarray]:
        """ν′ − ν: the species that each channel changes, and by how much, padded with zeros."""
        n = len(self.species)
        particles = np.hstack([self.taken, self.made])
        sign = np.where(np.arange(particles.shape[1]) < self.taken.shape[1], -1, 1) * (
            particles < n
        )
        places = np.arange(len(particles))[:, None] * (n + 1) + particles
        places, group = np.unique(places.ravel(), return_inverse=True)
        net = np.bincount(group, sign.ravel())
        channel, species = np.divmod(places[net != 0], n + 1)
        column = np.arange(len(channel)) - np.searchsorted(channel, channel)
        tables = np.zeros((2, len(particles), column.max(initial=0) + 1), np.int32)
        tables[:, channel, column] = species, net[net != 0]
        return tables[0], tables[1]

    @functools.cached_property
    def ambiguous_channels(self) -> tuple[int, ...]:
        """The channels that the states alone cannot tell from another, or from no jump."""
        return find_ambiguous_channels(np.hstack(self.changes))


def pick(values: Array, table: AnyArray) -> Array:
    """Return the entry of `values`, along its last axis, for each particle in a table.

    The padding of the table gets the value 1.
    """
    one = jnp.ones((*values.shape[:-1], 1), values.dtype)
    return jnp.concatenate([values, one], axis=-1)[..., table]


def power(values: Array, table: np.ndarray) -> Array:
    """Return Πᵢ valuesᵢ^νᵢ for each channel.

    As a plain product, it has all its derivatives at zero.
    """
    return pick(values, table).prod(axis=-1)


def _key(name: str) -> object:
    """Return a value that is the same however a reaction is spelled."""
    try:
        return parse(name)[0].key
    except ValueError:  # It is the name of a hop, or of nothing.
        return name
