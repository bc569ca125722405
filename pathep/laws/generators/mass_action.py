"""Stochastic mass-action kinetics (Gillespie, J. Phys. Chem. 81, 2340, 1977), and its generator."""

import functools
import operator
from collections.abc import Callable
from types import EllipsisType
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from pathep._checks import X64_SWITCH, default_int, first_index, nan_unless
from pathep._jax.tracers import is_traced
from pathep._jax.unroll import max_unrolled_size
from pathep._types import AnyArray, Scalar
from pathep.laws.generators.increments import Increments, infer_sparse_channels
from pathep.laws.generators.stoichiometry import Stoichiometry, pick

_MAX_DENSE_ENTRIES = 2**16
_MAX_NAMED = 5


class MassAction(eqx.Module):
    """The constants κ = k V^(1−order) of a network, whose ν and ν′ are in `stoichiometry`."""

    stoichiometry: Stoichiometry = eqx.field(static=True)
    given: Callable[[Array], Array]
    """The function t ↦ k, with one k per reaction. It is a pytree."""
    scale: Array
    """V^(1−order) of each reaction."""
    time_dependent: bool = eqx.field(static=True)

    def constants(self, t: Array) -> Array:
        """Return κ of each channel at time t. They are all NaN if one is invalid."""
        kappa = _nan_if_invalid(self.given(t) * self.scale)
        sites = self.stoichiometry.sites
        return kappa if sites == 1 else jnp.repeat(kappa, sites)

    def propensities(self, n: Array, t: Array) -> Array:
        """Return w = κ Πᵢ nᵢ(nᵢ − 1)…(nᵢ − νᵢ + 1) of each channel, in one state."""
        if self.is_small:
            return jnp.stack(self.scalar_propensities(n, t))
        kappa = self.constants(t)
        return kappa * self.falling_powers(n.astype(kappa.dtype))

    def scalar_propensities(self, n: Array, t: Array) -> list[Array]:
        """Return the propensities as a list, which compiles to a few scalar operations."""
        table, kappa = self.stoichiometry, self.constants(t)
        n, rates = n.astype(kappa.dtype), []
        for c, order in enumerate(table.order):
            particles = zip(table.taken[c].tolist(), table.taken_before[c].tolist(), strict=True)
            factors = [n[i] - before if before else n[i] for i, before in list(particles)[:order]]
            rates.append(functools.reduce(operator.mul, factors, kappa[c]))
        return rates

    def falling_powers(self, n: Array, channel: AnyArray | int | EllipsisType = ...) -> Array:
        """Return Πᵢ nᵢ(nᵢ − 1)…(nᵢ − νᵢ + 1), for every channel or for one.

        `n` holds floats, and has the shape `(..., species)`.
        """
        table = self.stoichiometry
        taken, before = (jnp.asarray(a)[channel] for a in (table.taken, table.taken_before))
        counts = pick(n, taken)
        return (counts - jnp.broadcast_to(before.astype(n.dtype), counts.shape)).prod(axis=-1)

    @property
    def is_small(self) -> bool:
        """Whether the network is small enough for the engine to unroll its arrays into scalars."""
        table = self.stoichiometry
        return len(table.channels) <= max_unrolled_size((len(table.species),))

    def check_at(self, t: Array) -> None:
        """Raise an error that names the invalid rate, if there is one at this time."""
        k, scale = np.asarray(self.given(t)), np.asarray(self.scale)
        for name, rate, factor in zip(self.stoichiometry.reactions, k, scale, strict=True):
            check_rate(name, rate, f" at t = {float(t):g}" if self.time_dependent else "")
            if not np.isfinite(factor):
                raise ValueError(
                    f"volume must be positive, and V^(1−order) of {name!r} within the range of "
                    f"{scale.dtype}. For a wider range, use {X64_SWITCH}."
                )


def _nan_if_invalid(rates: Array) -> Array:
    """Return the rates, or NaN if one is invalid. `check_at` can then name it."""
    return nan_unless(((rates >= 0) & (rates < jnp.inf)).all(), rates)


def check_rate(name: str, rate: Scalar, where: str = "") -> None:
    """Raise an error unless the rate constant is finite and not negative."""
    if not 0 <= rate < np.inf:
        raise ValueError(
            f"The rate of {name!r} must be finite and not negative; got {rate}{where}."
        )


def check_counts(name: str, n: np.ndarray, species: tuple[str, ...]) -> None:
    """Raise an error that names the species, unless all counts are whole and not negative."""
    bad = ~(np.isfinite(n) & (n >= 0) & (n == np.round(n)))
    if bad.any():
        raise ValueError(
            f"{name} must hold counts, whole numbers that are not negative; got {n[bad][0]} of "
            f"{species[first_index(bad)[-1]]}."
        )


class Reactions(Increments):
    """A jump process with mass-action rates.

    A large network has `increments = None`, since that table grows as channels × species.
    """

    given_rates: MassAction  # type: ignore[assignment]

    @classmethod
    def of(cls, kinetics: MassAction, dtype: DTypeLike, *more: Any) -> Self:
        """Build the generator. `more` holds the further fields of a subclass."""
        table = kinetics.stoichiometry
        steps = None
        if len(table.channels) * len(table.species) <= _MAX_DENSE_ENTRIES:
            steps = (table.products - table.reactants).astype(default_int())
        shape, partners = (len(table.species),), table.reverse.astype(default_int())
        fields: Any = (
            dtype,
            kinetics.time_dependent,
            kinetics,
            steps,
            partners,
            table.ambiguous_channels,
        )
        return cls(shape, *fields, *more)

    @property
    def stoichiometry(self) -> Stoichiometry:
        return self.given_rates.stoichiometry

    @property
    def grid(self) -> tuple[int, ...] | None:
        return (self.stoichiometry.sites,) if self.stoichiometry.sites > 1 else None

    @property
    def is_mass_action(self) -> bool:
        return True

    def rates(self, x: Array, t: Array) -> Array:
        return _nan_if_invalid(self.given_rates.propensities(x, t))

    def protocol(self, t: Array) -> Array:
        return self.given_rates.given(t)

    def rate(self, x: Array, i: Array, t: Array) -> Array:
        kinetics = self.given_rates
        if kinetics.is_small:
            return super().rate(x, i, t)
        return kinetics.constants(t)[i] * kinetics.falling_powers(x.astype(self.dtype), i)

    def jump(self, x: Array, i: Array) -> tuple[Array, Array]:
        if self.increments is not None:
            return super().jump(x, i)
        species, amounts = (jnp.asarray(table)[i] for table in self.stoichiometry.changes)
        for j, amount in zip(species, amounts, strict=True):
            x = x + jnp.where(np.arange(len(x), dtype=np.int32) == j, amount, 0).astype(x.dtype)
        return x, i

    def velocity(self, rates: Array) -> Array:
        species, amounts = self.stoichiometry.changes
        changes = rates[:, None] * amounts.astype(rates.dtype)
        return jax.ops.segment_sum(changes.ravel(), species.ravel(), self.shape[0])

    def _infer_channels(self, x: Array) -> Array:
        large = self.increments is None
        return (
            infer_sparse_channels(*self.stoichiometry.changes, x)
            if large
            else super()._infer_channels(x)
        )

    def is_state(self, x: AnyArray) -> Any:
        return super().is_state(x) & (x >= 0)

    @property
    def states(self) -> str:
        return "counts, whole numbers that are not negative"

    def check_states(self, name: str, x: np.ndarray) -> None:
        check_counts(name, x, self.stoichiometry.species)
        super().check_states(name, x)

    def check_at(self, x: Array, t: Array) -> None:
        self.given_rates.check_at(t)
        if is_traced(x) or not self.is_state(np.asarray(x)).all():
            return
        overflows = ~np.isfinite(self.given_rates.propensities(x, t))
        if overflows.any():
            raise ValueError(
                f"The propensity of {self.channel_name(*first_index(overflows))} must be within "
                f"the range of {np.dtype(self.dtype)}; it overflows at n = {np.asarray(x)}."
            )

    def channels_named(self, name: str) -> np.ndarray:
        return self.stoichiometry.channels_named(name)

    def channel_name(self, channel: int) -> str:
        return repr(self.stoichiometry.channels[channel])

    def one_way(self) -> str:
        table, times = self.stoichiometry, jnp.zeros(1, self.dtype)
        if self.window is not None:
            times = jnp.linspace(*self.window, 1025, dtype=self.dtype)
        is_positive = np.asarray(jax.vmap(self.given_rates.given)(times)) > 0
        reverse = table.reverse[:: table.sites] // table.sites
        one_way = np.flatnonzero(
            (is_positive & ~(is_positive[:, reverse] & (reverse >= 0))).any(axis=0)
        )
        causes = [
            f"{table.reactions[r]!r} has no reverse"
            if reverse[r] < 0
            else f"the reverse of {table.reactions[r]!r}, {table.reactions[reverse[r]]!r}, has "
            f"rate zero{' at times' if is_positive[:, reverse[r]].any() else ''}"
            for r in one_way
        ]
        if len(causes) > _MAX_NAMED:
            causes[_MAX_NAMED:] = [f"{len(causes) - _MAX_NAMED} more run only one way"]
        return "; ".join(causes)
