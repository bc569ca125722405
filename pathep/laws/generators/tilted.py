"""The generators of jump processes whose rates are tilted, as `laws.tilting` describes."""

import dataclasses
import functools
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.pytrees import Node, tree_where
from pathep.diagnostics.jumps import JumpDiagnostics
from pathep.laws.generators.increments import Increments
from pathep.laws.generators.jumps import Jumps
from pathep.laws.generators.local import LocalJumps, Moves
from pathep.laws.stepper import Move
from pathep.laws.tilting import ChangeOfLaw, Tilt
from pathep.steps import TransitionWeights


def tilted_jumps(jumps: Increments, tilt: Tilt) -> Increments:
    """Return the process with the tilted rates."""
    if isinstance(jumps, LocalJumps):
        return TiltedMoves.of(jumps, tilt)
    fields: Any = (
        _TiltedRates(jumps, tilt),
        jumps.increments,
        jumps.partners,
        jumps.ambiguous_channels,
    )
    return Increments(jumps.shape, jumps.dtype, jumps.time_dependent, *fields)


class _TiltedRates(Node):
    """The tilted rates, which read the true ones in every state that one jump can reach."""

    original: Jumps
    tilt: Tilt

    def __call__(self, x: Array, t: Array) -> Array:
        jumps, w = self.original, self.original.rates(x, t)

        def reverse(i: Array) -> Array:
            back = jumps.opposite(x, i)
            return jnp.where(back < 0, 0, jumps.rate(jumps.jump(x, i)[0], back, t))

        return self.tilt.rate(w, jax.vmap(reverse)(jnp.arange(len(w), dtype=np.int32)))


class TiltedMoves(Moves):
    """Moves on a lattice with tilted rates. A window also holds what the reverse moves read."""

    original: LocalJumps = eqx.field(kw_only=True)
    tilt: Tilt = eqx.field(kw_only=True)

    @classmethod
    def of(cls, jumps: LocalJumps, tilt: Tilt) -> Self:
        stencil = jumps.stencil
        offsets = [0, *(offset for back, offset in stencil.reverse if back >= 0)]
        reads = dict.fromkeys(cell for offset in offsets for cell in stencil.reads_at(offset))
        wider = dataclasses.replace(stencil, reads=tuple(reads))
        fields: Any = (), None, jumps.partners, jumps.ambiguous_channels, wider, ()
        return cls(
            jumps.shape, jumps.dtype, jumps.time_dependent, *fields, original=jumps, tilt=tilt
        )

    def unchecked_rates(self, window: Array, site: Array, t: Array) -> list[Array]:
        jumps, stencil = self.original, self.original.stencil

        def rates_at(offset: int, changes: dict[tuple[int, int], int]) -> list[Array]:
            cells = stencil.reads_at(offset)
            values = [window[self.stencil.reads.index(c)] + changes.get(c, 0) for c in cells]
            there = stencil.shifted(site, np.uint32(offset))
            return jumps.unchecked_rates(jnp.stack(values) if values else window, there, t)

        moves = zip(rates_at(0, {}), stencil.writes, stencil.reverse, strict=True)
        return [
            w if back < 0 else self.tilt.rate(w, rates_at(offset, dict(changes))[back])
            for w, changes, (back, offset) in moves
        ]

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
