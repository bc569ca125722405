"""Real coordinates: their parity, their rings and their walls."""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.pytrees import Node
from pathep._jax.tracers import concrete_or_none
from pathep._types import AnyArray
from pathep.laws.generators.base import Generator


class Ring(Node):
    """The periods of the coordinates, and their inverses. Both are 0 where there is none."""

    period: Array
    inverse: Array

    def wrap(self, x: Array) -> Array:
        """Return x in [0, period)."""
        return x - self.period * jnp.floor(x * self.inverse)

    def shortest(self, dx: Array) -> Array:
        """Return dx, taken the short way round the ring."""
        return dx - self.period * jnp.round(dx * self.inverse)


class Walls(Node):
    """The ends of each coordinate's range, ±inf where it has none."""

    low: Array
    high: Array

    def holds(self, x: AnyArray) -> Array:
        """Return whether each coordinate is within its range."""
        return cast(Array, (x >= self.low) & (x <= self.high))

    def clip(self, x: Array) -> Array:
        """Return the nearest position within the walls."""
        return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

    def contact(self, beyond: Array, push: Array) -> Array:
        """Return where a path met the walls, if they pushed it back from `beyond` them."""
        return self.clip(jnp.where(self.holds(beyond), beyond + push / 2, beyond))


class Positions(Generator):
    """States of real numbers. A subclass says how they move."""

    parity: tuple | None = eqx.field(static=True)
    """ε: −1 for a coordinate that is odd under time reversal, else 1. None if all are even.

    The nested tuples broadcast to a state. They are static, so that a force which depends only on
    even coordinates is computed once for x and εx.
    """
    ring: Ring | None
    walls: Walls | None

    @property
    def inverse_period(self) -> Array | None:
        return None if self.ring is None else self.ring.inverse

    def wrap(self, x: Array) -> Array:
        return x if self.ring is None else self.ring.wrap(x)

    def mirror(self, x: Array) -> Array:
        if self.parity is None:
            return x
        return x * jnp.broadcast_to(np.asarray(self.parity, self.dtype), x.shape)

    def check_states(self, name: str, x: np.ndarray) -> None:
        if not np.isfinite(x).all():
            raise ValueError(f"{name} must be finite; got {x[~np.isfinite(x)][0]}.")
        if (walls := concrete_or_none(self.walls)) is not None:
            outside = ~jax.device_get(walls).holds(x.astype(self.dtype))
            if outside.any():
                raise ValueError(f"{name} must lie within the walls; got {x[outside][0]}.")
