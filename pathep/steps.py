"""One step of a path: the unit that a law draws, scores and reverses."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pathep.paths import Path, durations


class Step(NamedTuple):
    """What happens between two times: a move, a hold that may end in a jump, or both."""

    x: Array
    x_next: Array
    dx: Array
    """`x_next − x`: the short way round a ring, and free of the rounding of the positions."""
    t: Array
    dt: Array
    channel: Any = None
    mode: Any = None
    mode_next: Any = None
    mode_before: Any = None
    """Differs from `mode` only where a path opens with a switch, as a reversed one may."""
    push: Any = None
    """The part of `dx` that walls gave, in a step that was simulated."""
    chances: Any = None
    """The probabilities of the step and of its reverse, where a path's were found together."""
    found: Any = None
    """What the law has worked out already for scoring this step, with tables that it carries."""
    dropped: Any = None
    """What rounding has taken from `x`, without which a short step would have no midpoint."""

    @property
    def middle(self) -> tuple[Array, Array]:
        """The midpoint, in space and in time."""
        half = self.dx / 2 if self.dropped is None else self.dx / 2 + self.dropped
        return self.x + half, self.t + self.dt / 2


def between_frames(path: Path, dtype: Any) -> tuple[Step, Array | None]:
    """The steps between the frames of one path, and which of them are valid.

    A masked frame takes the values of a valid one, so that no NaN reaches a gradient.
    """
    x, t, dt, valid = path.x, path.t.astype(dtype), jnp.asarray(durations(path), dtype), None
    if path.mask is not None:
        valid, spare = path.mask[:-1] & path.mask[1:], jnp.argmax(path.mask)
        x = jnp.where(path.mask.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.nan_to_num(x[spare])[None])
        t = jnp.where(path.mask, t, jnp.nan_to_num(t[spare]))
        dt = jnp.where(valid, dt, 0)
        x_next = jnp.where(valid.reshape(-1, *[1] * (x.ndim - 1)), x[1:], x[:-1])
    else:
        x_next = x[1:]
    return Step(x[:-1], x_next, x_next - x[:-1], t[:-1], dt), valid
