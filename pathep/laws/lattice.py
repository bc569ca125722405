"""The law of jumps on a lattice, at a cost per jump that does not grow with the lattice."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.pytrees import replace
from pathep._numerics.adaptive import integral
from pathep._numerics.changes import Changes, added_at, last_visits
from pathep._types import Key
from pathep.laws.clock import Continuum
from pathep.laws.generators.local import LocalJumps
from pathep.laws.jump import JumpLaw
from pathep.laws.local_thinning import LocalThinning
from pathep.laws.site_bounds import kinds_of_bound
from pathep.laws.stepper import Stepper
from pathep.paths import NO_JUMP, JumpPath, backwards, changes, durations
from pathep.steps import Step, TransitionWeights

_MAX_ENTRIES_STORED = 16
"""Paths of larger states are stored by their changes."""
_MAX_SITES_FOR_DIRECT_METHOD = 4


class LatticeLaw(JumpLaw):
    """A jump law that scores a compact path from the windows around its jumps.

    The window of a site is the part of the state that the rates at that site read.
    """

    generator: LocalJumps

    @property
    def changes(self) -> Callable[..., tuple[Array, Array]] | None:
        large = self.generator.shape[0] > _MAX_ENTRIES_STORED
        return self.generator.stencil.changes if large else None

    def stepper_on(self, clock: Continuum, key: Key) -> Stepper:
        jumps = self.generator
        if jumps.stencil.sites > _MAX_SITES_FOR_DIRECT_METHOD and (kinds := kinds_of_bound(jumps)):
            return LocalThinning.of(self, clock, key, kinds)
        return super().stepper_on(clock, key)

    def _as_scored(self, path: JumpPath) -> tuple[JumpPath, Array]:
        if path.channel is None or (stored := changes(path)) is None:
            return super()._as_scored(path)
        return path, stored.first

    def reverse(self, path: JumpPath) -> JumpPath:
        if (stored := changes(path)) is None:
            return super().reverse(path)
        assert path.channel is not None
        return backwards(replace(path, channel=self._reversed_channel(stored.first, path.channel)))

    def steps(self, path: JumpPath) -> tuple[Step, None]:
        """Return the steps with their weights.

        XLA builds the whole states only if they are read.
        """
        if (stored := changes(path)) is None:
            return super().steps(path)
        assert path.channel is not None
        jumps, stencil = self.generator, self.generator.stencil
        channel = jnp.append(path.channel, jnp.array(NO_JUMP, path.channel.dtype))
        x = path.x.astype(jumps.state_dtype)
        x_next, t = jnp.concatenate([x[1:], x[-1:]]), path.t.astype(jumps.dtype)
        dt = jnp.asarray(durations(path), jumps.dtype)
        step = Step(x, x_next, x_next - x, t[:-1], dt, channel)

        # The missing reverse of a channel has that channel as its own reverse.
        base_channel, jumped, no_jump = jumps.share_of(step), channel >= 0, channel == NO_JUMP
        move, site = stencil.parts(base_channel)
        back, back_site = stencil.reverse_move(base_channel)
        back = jnp.where(jumped, back, move.astype(back.dtype))
        back_site = jnp.where(jumped, back_site, site)

        # Read each jump's window before it, and the window of its reverse after it.
        changed = stored.entries, stored.amounts.astype(np.int32)
        change = [jnp.pad(a, ((0, 1), (0, 0))) for a in changed]
        read_after = jnp.hstack([stencil.window(back_site), change[0]])
        wanted, width = jnp.hstack([stencil.window(site), read_after]), len(stencil.reads)
        before, after = jnp.split(stored.read(wanted), [width], axis=1)
        after += added_at(read_after, *change).astype(after.dtype)
        forward = jax.vmap(jumps.move_rate)(before, site, move, t[1:])
        backward = jax.vmap(jumps.move_rate)(after[:, :width], back_site, back, t[1:])
        forward, backward = (
            jnp.where(no_jump, 1, w) for w in (jnp.where(jumped, forward, 0), backward)
        )

        # A step is valid if its channel makes the stored change, and leads to a valid state.
        entries, amounts = stencil.changes(base_channel)
        amounts *= jnp.where(jumped, 1, jnp.where(no_jump, 0, -1)).astype(amounts.dtype)[:, None]
        both = jnp.hstack([entries, change[0]])
        valid = (added_at(both, entries, amounts) == added_at(both, *change)).all(axis=1)
        in_range = base_channel < jumps.share_shape[0]
        valid &= in_range & jumps.is_state(after[:, width:]).all(axis=1)
        valid &= jumps.is_state(stored.first).all()
        weights = TransitionWeights(
            forward, backward, self._waiting_by_site(stored, base_channel, t, dt)
        )
        return step._replace(dt=jnp.where(valid, dt, jnp.nan), transition_weights=weights), None

    def _waiting_by_site(self, stored: Changes, channel: Array, t: Array, dt: Array) -> Array:
        """Return ∫ λ dt = Σ_sites ∫ λ_site dt, split among the steps.

        A step takes the integrals of the sites whose windows it changes, since their last change.
        The last step takes all that is left. No term is negative, so no digits cancel, as they
        would in a running total of λ.
        """
        jumps, stencil, n = self.generator, self.generator.stencil, len(dt)
        # The time since the start, as two floats that keep the digits of a short hold.
        coarse = jnp.pad(jnp.cumsum(dt), (1, 0))
        fine = jnp.pad(jnp.cumsum(dt - jnp.diff(coarse)), (1, 0))

        def cost(window: Array, site: Array, since: Array, until: Array) -> Array:
            span = (coarse[until] - coarse[since]) + (fine[until] - fine[since])
            if not jumps.time_dependent:
                return jumps.site_rate(window, site, t[0]) * span
            assert jumps.longest_panel is not None
            rate = jax.tree_util.Partial(_site_rate, jumps, window, site)
            return integral(rate, t[since], jnp.maximum(span, 0), jumps.longest_panel)

        sites, counted = stencil.affected(channel)
        since, last = last_visits(sites, stencil.sites)
        each, until = jax.vmap(cost, (0, 0, 0, None)), jnp.arange(1, n + 1)
        costs = jax.vmap(each)(stored.read(stencil.window(sites)), sites, since, until)
        rest = each(*jumps.windows(stored.state(n - 1)), last, until[-1]).sum()
        return jnp.where(counted, costs, 0).sum(axis=1).at[-1].add(rest)


def _site_rate(jumps: LocalJumps, window: Array, site: Array, t: Array) -> Array:
    return jumps.site_rate(window, site, t)
