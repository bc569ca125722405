"""Jumps on a lattice by `thinning`, at a cost per jump that hardly grows with the size.

Every few sweeps, and at a horizon, a path renews its `SiteBounds` and takes the cheaper kind.

A step makes the jump that the step before has drawn, and then draws the next one. So it writes
each large array before it reads it. XLA would copy an array that is read first.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax import lookups
from pathep._jax.pytrees import replace, tree_where
from pathep._numerics.changes import added_at
from pathep._numerics.derivatives import with_derivative
from pathep._numerics.summation import KahanSum
from pathep._types import Key, PyTree
from pathep.laws import noise, thinning
from pathep.laws.base import Law
from pathep.laws.clock import Continuum
from pathep.laws.generators.local import LocalJumps
from pathep.laws.generators.tilted import LocalChangeOfLaw, tilted_jumps
from pathep.laws.gillespie import Gillespie, GillespieState, Hold
from pathep.laws.protocols import Renewable, WithTables
from pathep.laws.site_bounds import SiteBounds
from pathep.laws.stepper import LAST_EVENT, Interval, Move, Stepper
from pathep.laws.sum_tree import choose_among_few, levels_of
from pathep.laws.tilting import ChangeOfLaw, Reweighting, Tilt
from pathep.paths import NO_JUMP
from pathep.steps import Step, TransitionWeights, time_rounding

_UNIFORM_ATTEMPTS_PER_STEP = 2
"""Most steps then make a jump. With more, too many attempts follow one that has succeeded."""
_SWEEPS_PER_RENEWAL = 8
_MIN_STEPS_PER_RENEWAL = 2**14
_SHARE_OF_STEPS_PER_HORIZON = 0.25
_MAX_OVERSHOOT = 4
_ENTRIES_IN_CACHE = 2**18
_MAX_ENTRIES_PER_BLOCK = 2**22


class _Attempt(NamedTuple):
    """One attempt at a jump."""

    wait: Array
    """The time since the last jump. It is NaN if the path has failed."""
    now: Array
    site: Array
    window: Array
    move: Array
    spare: Array | None
    """The bound of the site less its rate, or None if they are the same."""
    accepted: Array
    at_horizon: Array


class _Next(NamedTuple):
    """What the next step will do."""

    wait: Array
    chosen: Array
    """The channel, or `NO_JUMP` if all the attempts were rejected."""
    rates: tuple[Array, Array]
    """w of the jump and of its reverse. After a failure, `now` and `spare` of its attempt."""


class _Tables(NamedTuple):
    """What a path carries from step to step."""

    bounds: SiteBounds
    steps_left: Array
    """The number of steps until the bounds are renewed."""
    horizon: Array
    """How far ahead the next bounds will look."""
    misses: Array
    """The number of steps since the last jump."""
    rates: tuple[Array, Array]
    """Those of `_Next`."""
    sums: list[KahanSum]
    """`LocalJumps.site_sums` over all the sites. Only a derivative keeps them up to date."""
    checked_escape: Array
    """λ at the last check for an explosion."""


class LocalThinning(Gillespie, WithTables, Renewable):
    """The stepper of a lattice. The `tables` of its state are `_Tables`."""

    kinds: tuple[bool, ...] = eqx.field(static=True)
    """The kinds of bound that a path may take: False for the tree, and True for the uniform one."""
    uniform: bool | None = eqx.field(static=True, default=None)
    """The kind of the paths that this stepper moves, or None for all."""

    @classmethod
    def of(cls, law: Law, clock: Continuum, key: Key, kinds: tuple[bool, ...]) -> Self:
        """Build the stepper, with a word for the wait, for each level and for the move."""
        levels = len(levels_of(cast(LocalJumps, law.generator).stencil))
        return cls(law, clock, noise.streams(key, ((levels + 3) // 2,)), kinds)

    @property
    def generator(self) -> LocalJumps:
        return cast(LocalJumps, self.law.generator)

    @property
    def paths_per_block(self) -> int:
        """64 paths vectorise best, while they fit in the cache."""
        (size,) = self.generator.shape
        fitting = max(_MAX_ENTRIES_PER_BLOCK // size, 1)
        return min(1 << fitting.bit_length() - 1, 64 if 64 * size <= _ENTRIES_IN_CACHE else 32)

    @property
    def is_local(self) -> bool:
        return True

    # The stages

    @property
    def _renews(self) -> bool:
        return len(self.kinds) > 1 or self.generator.time_dependent

    @property
    def stages(self) -> tuple[Self, ...]:
        return tuple(replace(self, uniform=kind) for kind in self.kinds) if self._renews else ()

    @property
    def steps_per_renewal(self) -> int:
        return _SWEEPS_PER_RENEWAL * self.generator.stencil.sites + _MIN_STEPS_PER_RENEWAL

    def _is_in_stage(self, state: GillespieState) -> Array:
        if self.uniform is None:
            return jnp.array(True)
        return (state.tables.steps_left > 0) & ((state.tables.bounds.uniform > 0) == self.uniform)

    def arrived(self, state: GillespieState, interval: Interval) -> Array:
        return state.paused | ~self._is_in_stage(state)

    def init(self, path: Array, x: Array, mode: Array | None) -> GillespieState:
        generator, zero = self.generator, jnp.zeros((), np.uint32)
        wait = jnp.where(generator.is_state(x).all() & (self.clock.end > 0), 0, jnp.nan)
        wait, x = wait.astype(generator.dtype), jnp.asarray(x, generator.state_dtype)
        t = jnp.zeros_like(wait)
        sums = [*map(KahanSum.of, jax.vmap(generator.site_sums)(*generator.windows(x)).sum(axis=0))]
        times = thinning.times_ahead(t, t) if generator.time_dependent else None
        bounds = SiteBounds.of(lax.stop_gradient(generator), x, times, may_be_uniform=False)
        if self._renews:  # The first stage will find them, so that code is compiled only once.
            bounds = jax.tree.map(jnp.zeros_like, bounds)
        tables = _Tables(bounds, jnp.int32(0), t + 1, zero, (t, t), sums, t)
        return GillespieState(x, KahanSum.of(t), zero, wait, jnp.int32(NO_JUMP), zero > 0, tables)

    def renew(self, state: GillespieState) -> GillespieState:
        jumps: LocalJumps = lax.stop_gradient(self.generator)
        now, horizon = state.t.value + state.wait, state.tables.horizon
        times = thinning.times_ahead(now, horizon) if jumps.time_dependent else None
        bounds = SiteBounds.of(jumps, state.x, times, True in self.kinds)
        wanted = _SHARE_OF_STEPS_PER_HORIZON * self.steps_per_renewal / bounds.tree.total
        rates = jax.vmap(jumps.site_rate, (0, 0, None))(*jumps.windows(state.x), now)
        horizon_after = thinning.next_horizon(horizon, wanted, now)
        unbounded = thinning.has_no_bound(horizon_after, now)
        is_invalid = (jnp.isnan(rates).any() | unbounded) & (now < self.clock.end)
        # Bounds that look much too far ahead may be loose, as before a pulse. They last one sweep.
        steps = jnp.int32(self.steps_per_renewal)
        if times is not None:
            steps = jnp.where(_MAX_OVERSHOOT * wanted > horizon, steps, jumps.stencil.sites)
        tables = state.tables._replace(
            bounds=bounds,
            steps_left=steps,
            horizon=horizon_after,
            rates=(now, -unbounded.astype(now.dtype)),
        )
        new = jnp.where(is_invalid, jnp.nan, state.wait), tables
        wait, tables = tree_where(state.tables.steps_left == 0, new, (state.wait, state.tables))
        return state._replace(wait=wait, tables=tables)

    # One step

    def step(
        self, state: GillespieState, path: Array, interval: Interval
    ) -> tuple[GillespieState, Move]:
        if self.uniform is None and self._renews:
            return self._step_in_any_stage(self.renew(state), path, interval)
        generator, old, is_in_stage = self.generator, state.tables, self._is_in_stage(state)
        hold = Hold.of(self.clock, state.t, state.jumps, state.wait, interval)
        due = hold.fires & is_in_stage
        fires, channel = due & (state.chosen >= 0), jnp.maximum(state.chosen, 0)

        entries, amounts = generator.stencil.changes(channel)
        amounts = jnp.where(fires, amounts, 0).astype(state.x.dtype)
        x = lookups.add(state.x, entries, amounts)
        bounds = old.bounds if self.uniform else old.bounds.with_tree_updated(generator, x, channel)
        sums = old.sums
        if not generator.time_dependent:
            inputs = sums, generator, x, channel, fires, self.clock
            sums = with_derivative(lambda inputs: inputs[0], _sums_after_jump)(inputs)
        t, jumps = tree_where(fires, (hold.t, hold.jumps), (state.t, state.jumps))
        waited, misses = tree_where(fires, (0, 0), (state.wait, old.misses + due.astype(np.uint32)))

        n = _UNIFORM_ATTEMPTS_PER_STEP
        words = [self._words(path, jumps, n * misses + i) for i in range(n if self.uniform else 1)]
        drawn, at_horizon = self._next(x, bounds, t, waited, words)
        drawn = drawn._replace(wait=jnp.where(jumps < LAST_EVENT, drawn.wait, jnp.nan))
        steps_left = old.steps_left
        if self._renews:
            steps_left -= due.astype(np.int32)
            drawn = tree_where(
                steps_left > 0, drawn, _Next(waited, jnp.int32(NO_JUMP), drawn.rates)
            )
            steps_left = jnp.where(due & at_horizon, jnp.minimum(steps_left, 1), steps_left)
        wait, chosen, rates = tree_where(due, drawn, _Next(state.wait, state.chosen, old.rates))
        tables = _Tables(bounds, steps_left, old.horizon, misses, rates, sums, old.checked_escape)
        paused = jnp.where(is_in_stage, ~hold.fires, state.paused)

        weights = TransitionWeights(*tree_where(fires, old.rates, (1, 1)))
        if not generator.time_dependent:
            escape, zero_rates = (total.value for total in old.sums)
            if not self._renews:  # Cloning reads the action too, and it takes no derivative.
                escape = old.bounds.tree.total + (escape - lax.stop_gradient(escape))
            weights = weights._replace(waiting=escape * hold.dt, zero_rates=zero_rates * hold.dt)
        # XLA computes only those entries of dx and x − dx that an increment reads.
        dx = added_at(jnp.arange(len(x), dtype=np.uint32), entries, amounts)
        step = Step(x - dx, x, dx, hold.start, hold.dt, jnp.where(fires, channel, NO_JUMP))
        step = step._replace(transition_weights=weights, t_next=hold.end)
        move = thinning.move(self.law, step, is_in_stage & ~state.paused & (fires | ~due), hold)
        return GillespieState(x, t, jumps, wait, chosen, paused, tables), move

    def _step_in_any_stage(
        self, state: GillespieState, path: Array, interval: Interval
    ) -> tuple[GillespieState, Move]:
        steps = [stage.step(state, path, interval) for stage in self.stages]
        (after, move), (other_after, other) = steps[-1], steps[0]
        pick = functools.partial(tree_where, state.tables.bounds.uniform > 0)
        weight = lambda: pick(move.action(), other.action())
        step, active = pick(move[:2], other[:2])
        return pick(after, other_after), Move(step, active, weight)

    def _words(self, path: Array, jumps: Array, attempts: Array) -> Iterator[Array]:
        for key in self.streams.bridge.T:
            yield from replace(self.streams, event=key).event_words(path, jumps, attempts)

    def _next(
        self, x: Array, bounds: SiteBounds, t: KahanSum, waited: Array, words: list[Iterator[Array]]
    ) -> tuple[_Next, Array]:
        """Make attempts until one succeeds, or their `words` run out.

        A rejection changes nothing, so all can be drawn at once. Return also whether they end at
        the horizon.
        """
        found = latest = self._attempt(x, bounds, t, waited, words[0])
        for more in words[1:]:
            latest = self._attempt(x, bounds, t, latest.wait, more)
            is_last = found.accepted | found.at_horizon | jnp.isnan(found.wait)
            found = tree_where(is_last, found, latest)
        wait, now, site, window, move, spare, accepted, at_horizon = found
        channel = (move * self.generator.stencil.sites + site).astype(np.int32)
        forward = self.generator.move_rate(window, site, move, now)
        rates = forward, self._reverse_rate(x, window, channel, now)
        if spare is not None:
            rates = tree_where(jnp.isnan(wait), (now, spare), rates)
        return _Next(wait, jnp.where(accepted, channel, NO_JUMP), rates), at_horizon

    def _attempt(
        self, x: Array, bounds: SiteBounds, t: KahanSum, waited: Array, words: Iterator[Array]
    ) -> _Attempt:
        generator, stencil, dtype = self.generator, self.generator.stencil, self.generator.dtype
        hazard = noise.exponential(next(words), dtype)
        site, bound, total = bounds.draw_site(stencil.sites, bool(self.uniform), words)
        is_attempt, site = site < stencil.sites, jnp.minimum(site, stencil.sites - 1)
        wait, now = thinning.wait_after(waited, hazard / total), jnp.zeros_like(waited)
        at_horizon = jnp.array(False)
        if bounds.times is not None:
            reach = t.distance_to(bounds.times.high - time_rounding(bounds.times.high) / 2)
            # Without a finite bound, a path takes the least step in time, and looks again.
            least = waited + thinning.shortest_horizon(t.value + waited)
            reach = jnp.where(total < jnp.inf, jnp.maximum(reach, waited), least)
            at_horizon = ~((total < jnp.inf) & (wait < reach))
            wait = jnp.where(at_horizon, reach, wait)
            now = self.clock.time_of(jnp.minimum(t.value + wait, self.clock.end))
            is_attempt &= ~at_horizon & (t.value + wait < self.clock.end)

        window, spare = lookups.fetch(x, stencil.window(site)), None
        rates = generator.unchecked_rates(window, site, now)
        if bound is not None:
            escape = lax.stop_gradient(generator.site_rate(window, site, now))
            failed = jnp.isnan(escape) | (is_attempt & thinning.exceeds(escape, bound))
            wait, spare = jnp.where(failed, jnp.nan, wait), bound - escape
            rates.append(jnp.maximum(spare, 0))
        move = choose_among_few(rates, noise.uniform(next(words), dtype))
        accepted, move = is_attempt & (move < stencil.moves), jnp.minimum(move, stencil.moves - 1)
        return _Attempt(wait, now, site, window, move, spare, accepted, at_horizon)

    def _reverse_rate(self, x: Array, window: Array, channel: Array, t: Array) -> Array:
        """Return the rate of the jump that would undo this one, which is yet to be made."""
        stencil = self.generator.stencil
        back, site = stencil.reverse_move(channel)
        if any(offset for _, offset in stencil.reverse):
            window = lookups.fetch(x, stencil.window(site))
        window += stencil.change_of_reverse_window(channel).astype(window.dtype)
        return self.generator.move_rate(window, site, back, t)

    # The other abilities

    def tilted(self, tilt: Tilt) -> tuple[Stepper, Reweighting | None]:
        """Use only the tree, since the weight of a path needs the value of λ."""
        if (jumps := tilted_jumps(self.generator, tilt)) is None:
            return self, None
        law = replace(self.law, generator=jumps)
        if not isinstance(jumps, LocalJumps):
            return Gillespie(law, self.clock, self.streams), ChangeOfLaw(self.law)
        return replace(self, law=law, kinds=(False,)), LocalChangeOfLaw(self.law)

    def check_explosion(self, state: GillespieState) -> GillespieState:
        """Check only once λ has doubled, since a check works on the whole lattice."""
        escape, checked = state.tables.bounds.tree.total, state.tables.checked_escape
        due = escape > 2 * checked
        wait = super().check_explosion(state._replace(jumps=jnp.where(due, state.jumps, 0))).wait
        tables = state.tables._replace(checked_escape=jnp.where(due, escape, checked))
        return state._replace(wait=wait, tables=tables)

    def explain_failure(self, state: GillespieState, mark: Array) -> str:
        t, spare = state.tables.rates
        if self.generator.time_dependent and self.generator.is_state(state.x).all():
            self.generator.check_at(state.x, t)
        return thinning.BOUND_FAILED if spare < 0 else super().explain_failure(state, mark)


def _sums_after_jump(inputs: PyTree) -> list[KahanSum]:
    """The clock is among the inputs so that a derivative in the duration calls this too."""
    sums, jumps, x, channel, fires, _ = inputs
    sites, counted = jumps.stencil.affected(channel)
    windows = jumps.windows_around(x, channel, sites)
    before, after = (jax.vmap(jumps.site_sums)(w, sites) for w in windows)
    change = jnp.where((fires & counted)[:, None], after - before, 0).sum(axis=0)
    return [*map(KahanSum.plus, sums, change)]
