"""The states that a jump process can reach within a box, and its master equation among them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import default_int, nan_unless
from pathep._jax.tracers import concrete_or_none, eagerly, is_traced, namespace
from pathep._numerics.arrays import segment_sum, take
from pathep._numerics.batches import over_rows
from pathep._types import AnyArray, Scalar
from pathep.exact.master.equation import MasterEquation
from pathep.exact.master.evolution import propagate_stiff
from pathep.exact.master.space import StateSpace
from pathep.exact.truncation.outside import growth_beyond_edge
from pathep.laws.generators.jumps import Jumps
from pathep.observables import Increment

_STATES_PER_SEARCH_STEP = 2048
_MAX_STATES_TO_SQUARE = 512
"""The limit for compiled code, which allocates the dense matrix even if it does not use it."""


class Box(NamedTuple):
    """The smallest and the largest value of each count."""

    low: np.ndarray
    high: np.ndarray

    def contains(self, states: AnyArray) -> np.ndarray:
        """Return whether each state lies in the box."""
        return np.all((states >= self.low) & (states <= self.high), axis=-1)


class Channels(NamedTuple):
    """What each channel adds to the state, and the channel that reverses it, or −1."""

    steps: np.ndarray
    reverse: np.ndarray

    @classmethod
    def of(cls, generator: Jumps) -> "Channels":
        """Return the channels of a model."""
        origin = np.zeros(generator.shape, default_int())
        n = jax.eval_shape(generator.rates, origin, np.zeros((), generator.dtype)).shape[0]
        with eagerly():
            each = lambda method: jax.vmap(method, (None, 0))(origin, jnp.arange(n))
            steps, reverse = each(generator.jump)[0], each(generator.opposite)
            return cls(np.asarray(steps, np.int64), np.asarray(reverse))


class Start(NamedTuple):
    """The states at t = 0, and their probabilities."""

    states: np.ndarray
    p: AnyArray


class TooManyStates(ValueError):
    """The search for reachable states has passed its limit."""


class JumpSpace(StateSpace):
    """A finite set of states of a jump process. A jump that would leave the set is not made."""

    generator: Jumps
    states: np.ndarray
    targets: np.ndarray
    """`(states, channels)`: the index of the state that each jump leads to, or −1 if it leaves."""
    reverse: np.ndarray
    """The channel that reverses each channel, or −1."""
    at_edge: AnyArray
    """Whether a jump from each state would leave."""
    valid: AnyArray
    """Whether the rates of each state are valid. Others are listed only if the rates are traced."""
    start_indices: np.ndarray
    p0: AnyArray

    def equation(self, t: Scalar = 0) -> MasterEquation:
        t, (n, channels) = self.as_time(t), self.targets.shape
        stand_in = take(self.states, self.start_indices[:1])
        states = namespace(self, t).where(self.valid[:, None], self.states, stand_in)
        rates = over_rows(rates_at, (self.generator, t), states)
        xp, kept = namespace(rates), (self.targets >= 0) & self.valid[:, None]
        # If the search saw a channel as closed and it is open now, some states are missing.
        missed = (rates > 0) & ~kept & ~self.at_edge[:, None]
        rates = nan_unless(~(missed | xp.isnan(rates)).any(), xp.where(kept, rates, 0))
        source = np.broadcast_to(np.arange(n, dtype=self.targets.dtype)[:, None], (n, channels))
        target = xp.where(kept, self.targets, source)
        reverse = xp.where(kept & (self.reverse[None] >= 0), rates[target, self.reverse[None]], 0)
        return MasterEquation.from_rates(
            source.ravel(), target.ravel(), rates.ravel(), reverse.ravel(), n, self.generator.dtype
        )

    def start(self) -> AnyArray:
        return segment_sum(self.start_indices, self.p0, len(self.states))

    def advance(
        self, p: AnyArray, begin: Array, span: Array, max_step: Array
    ) -> tuple[AnyArray, AnyArray]:
        if is_traced(span) and self._can_square:
            return propagate_stiff(self.equation().matrix(), p, span, self.edge_weights())
        return super().advance(p, begin, span, max_step)

    @property
    def _can_square(self) -> bool:
        return len(self.states) <= _MAX_STATES_TO_SQUARE and not self.generator.time_dependent

    def accumulated_error(self, equation: MasterEquation, p: AnyArray, t: Scalar) -> Scalar:
        if self._can_square or not (is_traced(p) or self.generator.time_dependent):
            return 0.0
        # The errors of the steps of uniformisation add up, until the slowest link relaxes them.
        xp, fastest = namespace(equation, p, t), equation.sum_by_source(equation.rate).max()
        memory = xp.where(t < np.inf, xp.minimum(t, 1 / equation.slowest_rate(p)), 0)
        return equation.rate_eps / 16 * fastest * memory

    def model_states(self) -> tuple[AnyArray, None]:
        return self.states, None

    def displacements(self) -> AnyArray:
        with eagerly():
            origin, channels = jnp.zeros(self.generator.shape, default_int()), len(self.reverse)
            steps = jax.vmap(lambda i: self.generator.jump(origin, i)[0])(jnp.arange(channels))
        return namespace(steps).tile(steps, (len(self.states), 1))

    def channels(self) -> AnyArray:
        return np.tile(np.arange(len(self.reverse), dtype=np.int32), len(self.states))

    def growth_outside(self, observable: Increment | None, s: AnyArray) -> AnyArray | None:
        if observable is None or not (is_traced(self.at_edge) or self.at_edge.any()):
            return None
        steps = self.displacements()[: len(self.reverse)]
        leaves = (self.targets < 0) & self.at_edge[:, None]
        return growth_beyond_edge(self.generator, steps, self.states, leaves, observable, s)

    def sum_by_channel(self, values: AnyArray) -> AnyArray:
        return values.reshape(-1, *self.generator.share_shape).sum(axis=0)

    def edge_weights(self) -> AnyArray:
        return self.at_edge.astype(self.generator.dtype)

    def state_name(self, state: int) -> str:
        return str(tuple(self.states[state].tolist()))

    def check_at(self, t: Scalar) -> None:
        t = self.as_time(t)
        rates = over_rows(rates_at, (self.generator, t), self.states)
        if (invalid := np.isnan(rates).any(axis=1)).any():
            self.generator.check_at(self.states[invalid.argmax()], t)
        if (missed := ((rates > 0) & (self.targets < 0)).any(axis=1) & ~self.at_edge).any():
            raise ValueError(
                f"A jump from n = {self.states[missed.argmax()]} is possible at t = {float(t):g}, "
                "but too briefly for the search for reachable states to see it. Give it a small "
                "rate at all times."
            )


def rates_at(shared: tuple[Jumps, Array], state: Array) -> Array:
    """Return the rates in one state, given `(generator, t)`. This is a function for `over_rows`."""
    generator, t = shared
    return generator.rates(state, t)


def _open_channels(shared: tuple[Jumps, Array], state: Array) -> tuple[Array, Array]:
    """Return which channels have a rate at any of the times, and whether the first are valid."""
    generator, times = shared
    rates = jax.vmap(generator.rates, (None, 0))(state, times)
    return (rates > 0).any(axis=0), ~jnp.isnan(rates[0]).any()


def reachable_space(
    generator: Jumps, channels: Channels, start: Start, box: Box, times: np.ndarray, max_states: int
) -> JumpSpace:
    """Return the states in the box that can be reached from the start, with the rates at `times`.

    If `jit` or `vmap` hides the rates, every jump to a state of the model counts as possible.
    """
    concrete = concrete_or_none((generator, times))

    def is_open(states: np.ndarray) -> np.ndarray:
        if concrete is None:
            return np.all(generator.is_state(states[:, None] + channels.steps), axis=-1)
        return over_rows(_open_channels, concrete, states.astype(default_int()))[0]

    states = _search(is_open, channels.steps, start.states, box, max_states)
    index = {key: i for i, key in enumerate(_keys(states))}
    find = lambda rows: np.array([index.get(key, -1) for key in _keys(rows)], np.int32)
    targets = np.stack([find(states + step) for step in channels.steps], axis=1)
    states = states.astype(default_int())
    shared = concrete or lax.stop_gradient((generator, times))
    opened, valid = over_rows(_open_channels, shared, states)
    if concrete is not None and not valid.all():
        concrete[0].check_at(states[np.argmin(valid)], times[0])
    at_edge = (opened & (targets < 0)).any(axis=1) | ~valid
    return JumpSpace(
        generator, states, targets, channels.reverse, at_edge, valid, find(start.states), start.p
    )


def _search(
    is_open: Callable[[np.ndarray], np.ndarray],
    steps: np.ndarray,
    start: np.ndarray,
    box: Box,
    max_states: int,
) -> np.ndarray:
    """Return the reachable states in lexicographic order, by a breadth-first search.

    Each call of `is_open` has a fixed cost. So a small frontier follows each channel for many jumps
    in one call.
    """
    frontier, (n_channels, dim) = np.unique(start, axis=0), steps.shape
    found, seen = [frontier], set(_keys(frontier))
    while len(frontier):
        depth = max(_STATES_PER_SEARCH_STEP // (len(frontier) * n_channels), 1)
        if depth == 1:
            rows, channel = np.nonzero(is_open(frontier))
            reached = frontier[rows] + steps[channel]
        else:
            rays = frontier[:, None, None] + np.arange(depth)[:, None, None] * steps
            opened = is_open(rays.reshape(-1, dim)).reshape(*rays.shape[:3], n_channels)
            open_so_far = np.logical_and.accumulate(opened.diagonal(axis1=2, axis2=3), axis=1)
            reached = (rays + steps)[open_so_far]
        reached = reached[box.contains(reached)]
        new = {key: i for i, key in enumerate(_keys(reached)) if key not in seen}
        frontier = reached[list(new.values())]
        seen.update(new)
        found.append(frontier)
        if len(seen) > max_states:
            raise TooManyStates(f"more than {max_states:,} states can be reached")
    states = np.concatenate(found)
    return states[np.lexsort(states.T[::-1])]


def _keys(states: np.ndarray) -> list[bytes]:
    """Return each state as bytes, which can be hashed."""
    rows = np.ascontiguousarray(states, np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()
