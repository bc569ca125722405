"""Generators of jumps on a periodic lattice, whose rates at a site read only a window around it."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import default_int, first_index, nan_unless
from pathep._jax import lookups
from pathep._jax.programs import Program
from pathep._jax.pytrees import replace
from pathep._jax.tracers import is_traced
from pathep._numerics.changes import added_at
from pathep.diagnostics.rates import are_rates, describe_point
from pathep.laws.generators.increments import Increments, infer_sparse_channels
from pathep.laws.generators.mass_action import Reactions
from pathep.laws.generators.stencil import Stencil, site_labels
from pathep.laws.generators.stoichiometry import Stoichiometry

_MIN_PROBES = 512


class LocalJumps(Increments):
    """A process with one channel for each move of a stencil at each site."""

    stencil: eqx.AbstractVar[Stencil]

    @abc.abstractmethod
    def unchecked_rates(self, window: Array, site: Array, t: Array) -> list[Array]:
        """Return w of each move at a site, from the state's entries `stencil.window(site)`."""

    def local_rates(self, window: Array, site: Array, t: Array) -> list[Array]:
        """Return w of each move at a site, with NaN for an invalid rate."""
        rates = self.unchecked_rates(window, site, t)
        return [nan_unless(are_rates(w), w) for w in rates]

    def site_rate(self, window: Array, site: Array, t: Array) -> Array:
        """Return the site's share of the escape rate."""
        first, *rest = self.local_rates(window, site, t)
        return sum(rest, first)

    def move_rate(self, window: Array, site: Array, move: Array, t: Array) -> Array:
        """Return w of one move, or 0 for the move −1."""
        rates = self.local_rates(window, site, t)
        return sum((jnp.where(move == m, w, 0) for m, w in enumerate(rates)), jnp.zeros_like(t))

    def windows(self, x: Array) -> tuple[Array, Array]:
        """Return all the windows of a state, and their sites."""
        sites = jnp.arange(self.stencil.sites, dtype=np.uint32)
        return jnp.asarray(x)[self.stencil.window(sites)], sites

    def windows_around(self, x: Array, channel: Array, sites: Array) -> tuple[Array, Array]:
        """Return the windows of these sites before and after the jump that has led to x."""
        entries = self.stencil.window(sites)
        after = lookups.fetch(x, entries)
        change = added_at(entries.ravel(), *self.stencil.changes(channel)).reshape(after.shape)
        return after - change.astype(after.dtype), after

    def site_sums(self, window: Array, site: Array) -> Array:
        """Return the sum of a site's constant rates, and the sum of those that are zero."""
        rates = jnp.stack(self.local_rates(window, site, jnp.zeros((), self.dtype)))
        return jnp.stack([rates.sum(), jnp.where(rates == 0, rates, 0).sum()])


class LatticeReactions(Reactions, LocalJumps):
    """A reaction network at each site, with hops between the sites."""

    stencil: Stencil = eqx.field(static=True)
    at_one_site: Stoichiometry = eqx.field(static=True)

    def unchecked_rates(self, window: Array, site: Array, t: Array) -> list[Array]:
        return replace(self.given_rates, stoichiometry=self.at_one_site).scalar_propensities(
            window, t
        )


class Moves(LocalJumps):
    """Moves whose rates the user gives as functions. It has `increments = None`."""

    given_rates: tuple[Program | Array, ...]  # type: ignore[assignment]
    """For each move a number, or a function of the window, the site's coordinates and t."""
    stencil: Stencil = eqx.field(static=True)
    names: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """For each move the user's name, and "forward" or "backward" if that names two moves."""

    def unchecked_rates(self, window: Array, site: Array, t: Array) -> list[Array]:
        args = window, self.stencil.coordinates(site), t
        return [w(*args) if isinstance(w, Program) else jnp.asarray(w) for w in self.given_rates]

    def _all_rates(self, x: Array, t: Array) -> Array:
        return jnp.hstack(jax.vmap(self.unchecked_rates, (0, 0, None))(*self.windows(x), t))

    def rates(self, x: Array, t: Array) -> Array:
        rates = self._all_rates(x, t)
        return nan_unless(are_rates(rates).all(), rates)

    def rate(self, x: Array, i: Array, t: Array) -> Array:
        move, site = self.stencil.parts(i)
        return self.move_rate(x[self.stencil.window(site)], site, move, t)

    def check_at(self, x: Array, t: Array) -> None:
        rates = self._all_rates(x, t)
        if is_traced(rates) or (valid := np.asarray(are_rates(rates))).all():
            return
        (channel,) = first_index(~valid)
        window = np.asarray(x)[self.stencil.window(np.array(channel % self.stencil.sites))]
        raise ValueError(
            f"The rate of {self.channel_name(channel)} must be finite and not negative; got "
            f"{rates[channel]}{describe_point(t=t)}, where the site's rates read the values "
            f"{window}. A move's rate must be zero wherever it would lead out of the model's "
            "states."
        )

    def jump(self, x: Array, i: Array) -> tuple[Array, Array]:
        entries, amounts = self.stencil.changes(i)
        return jnp.asarray(x).at[entries].add(amounts.astype(x.dtype)), i

    def _changes(self) -> tuple[Array, Array]:
        return self.stencil.changes(jnp.arange(len(self.partners)))

    def velocity(self, rates: Array) -> Array:
        entries, amounts = self._changes()
        changes = rates[:, None] * amounts.astype(rates.dtype)
        return jnp.zeros(self.shape, rates.dtype).at[entries].add(changes)

    def _infer_channels(self, x: Array) -> Array:
        entries, amounts = self._changes()
        return infer_sparse_channels(entries, amounts.astype(default_int()), x)

    def protocol(self, t: Array) -> Array:
        """Return the rates in random windows of occupations, spins and counts.

        In uniform windows, a move that needs a particle beside a hole would not show its protocol.
        """
        stencil, programs = self.stencil, [w for w in self.given_rates if isinstance(w, Program)]
        by_site = any(w.uses(1 + axis) for w in programs for axis in range(len(stencil.grid)))
        n = max(_MIN_PROBES, 5 * stencil.sites * by_site)
        values = np.array([[0, 1, 0, 1], [0, 0, 0, 1], [-1, 1, -1, 1], [-1, 0, 1, 2], [1, 2, 3, 7]])
        draws = np.random.default_rng(0).integers(4, size=(n, len(stencil.reads)))
        windows = values[np.arange(n)[:, None] % 5, draws].astype(self.state_dtype)
        sites = (np.arange(n) // 5 % stencil.sites).astype(np.uint32)
        probes = jnp.asarray(windows), jnp.asarray(sites)
        return jnp.hstack(jax.vmap(self.unchecked_rates, (0, 0, None))(*probes, t))

    def channel_name(self, channel: int) -> str:
        move, site = divmod(channel, self.stencil.sites)
        at = self.stencil.coordinates(site)
        return f"{move_name(*self.names[move])} at site {at[0] if len(at) == 1 else tuple(at)}"

    def channels_named(self, name: str) -> np.ndarray:
        """Read the name of a move, then perhaps a site in brackets, then perhaps a direction."""
        labels = site_labels(self.stencil.grid)
        sites = np.array([label in str(name) for label in labels])
        move = name.replace(labels[sites.argmax()], "") if sites.any() else name
        signs = [
            (-1 if way == "backward" else 1) if move == own else int(move == f"{own} {way}")
            for own, way in self.names
        ]
        if not any(signs):
            raise ValueError(
                f"weight must name the model's moves, {list(dict(self.names))}, or some of its "
                f".channels; got {name!r}."
            )
        return np.outer(signs, sites | ~sites.any()).ravel()

    def one_way(self) -> str:
        pairs = zip(self.names, self.stencil.reverse, strict=True)
        names = [repr(name) for (name, _), (back, _) in pairs if back < 0]
        return f"there is no backward rate for {', '.join(names)}" if names else ""


def move_name(name: str, direction: str) -> str:
    """Return the name of a move, for a message."""
    return f"{name!r} backward" if direction == "backward" else repr(name)
