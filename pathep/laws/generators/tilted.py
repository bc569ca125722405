"""The generators of jump processes whose rates are tilted, as `laws.tilting` describes."""

import dataclasses
import functools
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.pytrees import Node, replace, tree_where
from pathep.diagnostics.jumps import JumpDiagnostics
from pathep.laws.generators.chain import Chain
from pathep.laws.generators.increments import Increments
from pathep.laws.generators.jumps import Jumps
from pathep.laws.generators.local import LocalJumps, Moves
from pathep.laws.stepper import Move
from pathep.laws.tilting import ChangeOfLaw, Tilt
from pathep.steps import Step, TransitionWeights

_MAX_CHANNELS = 128
"""The cost of the rates that S_m tilts grows as the square of their number, except on a lattice."""
_MAX_ENTRIES = 1024
"""A function of a jump tilts the rates only if channels × entries of a state is at most this."""


def tilted_matrix(chain: Chain, w: Array, tilt: Tilt) -> Array:
    """Return the tilted rates of a chain, or in discrete time the odds of its tilted steps."""
    n, t = chain.n_states, jnp.zeros((), chain.dtype)

    def jump(index: Array) -> Step:
        x = (index // n % n).astype(chain.state_dtype)[None]
        rest = chain.at_rest(x, None, t, t + int(chain.is_discrete))
        return chain.ending_in_jump(rest, index // (n * n) * n + index % n)

    return tilt.rate(w, lambda: w.mT, jump)


def tilted_jumps(jumps: Increments, tilt: Tilt) -> Increments | None:
    """Return the process with the tilted rates, or None if they would cost too much.

    A function of a jump reads whole states, so a lattice that it tilts is no longer local.
    """
    observable, n = tilt.observable, len(jumps.partners)
    if observable is not None and n * jumps.shape[0] > _MAX_ENTRIES:
        if observable.weights is None:
            return None
        observable = replace(observable, given_increment=None)
        tilt = replace(tilt, observable=observable)
    if isinstance(jumps, LocalJumps) and (observable is None or observable.given_increment is None):
        return TiltedMoves.of(jumps, tilt)
    if observable is None and n > _MAX_CHANNELS:
        return None
    origin = jnp.zeros(jumps.shape, jumps.state_dtype)
    increments = jax.vmap(lambda i: jumps.jump(origin, i)[0])(np.arange(n, dtype=np.int32))
    fields: Any = _TiltedRates(jumps, tilt), increments, jumps.partners, jumps.ambiguous_channels
    return Increments(jumps.shape, jumps.dtype, jumps.time_dependent, *fields)


class _TiltedRates(Node):
    """The tilted rates. For S_m they read the true ones in every state that one jump can reach."""

    original: Jumps
    tilt: Tilt

    def __call__(self, x: Array, t: Array) -> Array:
        jumps, w = self.original, self.original.rates(x, t)

        def reverse(i: Array) -> Array:
            back = jumps.opposite(x, i)
            return jnp.where(back < 0, 0, jumps.rate(jumps.jump(x, i)[0], back, t))

        reverses = lambda: jax.vmap(reverse)(jnp.arange(len(w), dtype=np.int32))
        rest = jumps.at_rest(x, None, t, jnp.zeros_like(t))
        return self.tilt.rate(w, reverses, functools.partial(jumps.ending_in_jump, rest))


class TiltedMoves(Moves):
    """Moves on a lattice with tilted rates. For S_m, a window holds what the reverses read too."""

    original: LocalJumps = eqx.field(kw_only=True)
    tilt: Tilt = eqx.field(kw_only=True)

    @classmethod
    def of(cls, jumps: LocalJumps, tilt: Tilt) -> Self:
        stencil, reads = jumps.stencil, [*jumps.stencil.reads]
        if tilt.observable is None:
            reads += [c for back, at in stencil.reverse if back >= 0 for c in stencil.reads_at(at)]
        wider = dataclasses.replace(stencil, reads=tuple(dict.fromkeys(reads)))
        fields: Any = (), None, jumps.partners, jumps.ambiguous_channels, wider, ()
        return cls(
            jumps.shape, jumps.dtype, jumps.time_dependent, *fields, original=jumps, tilt=tilt
        )

    def unchecked_rates(self, window: Array, site: Array, t: Array) -> list[Array]:
        jumps, stencil = self.original, self.stencil

        def rates_at(offset: int, changes: dict[tuple[int, int], int]) -> list[Array]:
            cells = jumps.stencil.reads_at(offset)
            values = [window[stencil.reads.index(c)] + changes.get(c, 0) for c in cells]
            there = stencil.shifted(site, np.uint32(offset))
            return jumps.unchecked_rates(jnp.stack(values) if values else window, there, t)

        def jump(move: int, _: Array) -> Step:
            """Return a step that has only its channel right. The weights need nothing else."""
            channel = (move * stencil.sites + site).astype(np.int32)
            return Step(channel[None], channel[None], channel[None], t, t, channel)

        def tilted(move: int, w: Array) -> Array:
            back, offset = stencil.reverse[move]
            if back < 0 and self.tilt.observable is None:
                return w
            reverse = lambda: rates_at(offset, dict(stencil.writes[move]))[back]
            return self.tilt.rate(w, reverse, functools.partial(jump, move))

        return [tilted(move, w) for move, w in enumerate(rates_at(0, {}))]

    @property
    def diagnostics(self) -> JumpDiagnostics:
        return self.original.diagnostics


class LocalChangeOfLaw(ChangeOfLaw):
    """A change of law whose cost per jump does not grow with the lattice.

    The stepper holds only the tilted rates. The true λ is integrated by parts, as [λ t] − Σ t Δλ,
    since a jump changes the rates at a few sites.
    """

    def __call__(self, move: Move) -> Move:
        step, jumps = move.step, cast(LocalJumps, self.original.generator)
        assert step.channel is not None
        stencil, fires, channel = jumps.stencil, step.channel >= 0, jnp.maximum(step.channel, 0)
        windows = functools.partial(jumps.windows_around, step.x_next, channel)
        (forth, site), (back, back_site) = stencil.parts(channel), stencil.reverse_move(channel)
        forward = jumps.move_rate(windows(site)[0], site, forth, step.t)
        backward = jumps.move_rate(windows(back_site)[1], back_site, back, step.t)
        sites, counted = stencil.affected(channel)
        site_rates = jax.vmap(jumps.site_rate, (0, 0, None))
        before, after = (site_rates(w, sites, step.t) for w in windows(sites))
        waiting = step.end * jnp.where(counted, before - after, 0).sum()
        weights = TransitionWeights(*tree_where(fires, (forward, backward, waiting), (1, 1, 0)))
        return super().__call__(move._replace(step=step._replace(transition_weights=weights)))

    def boundary_term(self, x: Array, t: Array) -> Array:
        return t * cast(LocalJumps, self.original.generator).escape_rate(x, t)
