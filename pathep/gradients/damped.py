"""The derivative of a diffusion whose paths depend sensitively on their start.

If paths cross barriers, wind round a ring or are chaotic, the mean of the pathwise derivative comes
from a few rare paths. A sample that misses them gives a wrong gradient. So the noise is shifted by
u dt, with √(2D) u = −γ δx, which pulls the perturbed path back. Girsanov's weight keeps every mean:

    ∂⟨S⟩ = ⟨∂S with damping γ − (S − b) ∫ ∂u·dW⟩.

`Brownian.move` takes such steps.

This module chooses γ from pilot paths. Each is pushed by a steady force that shifts its Brownian
path by one standard deviation, and the peak of its linear response is recorded. Every test compares
a coordinate with itself, so that neither units nor other coordinates matter.
"""

import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.pytrees import replace, tree_where
from pathep._types import PyTree, Shape
from pathep.engine import loop
from pathep.engine.loop import Simulation, Starts, Walker
from pathep.engine.traced import Config, map_blocks
from pathep.engine.transformed import Draw, transformed, wrapped
from pathep.laws.brownian import Brownian
from pathep.laws.stepper import Interval

_FIRST_PILOT_PATH = np.uint32(2**31)
"""No run has such a path, so the damping is independent of the noise that it is used on."""
_MAX_DAMPING_PER_STEP = 0.5
_MAX_PEAK_OVER_MEDIAN = 5
"""Damping is strong enough once no peak is this many times the median."""
_MAX_PEAK_OVER_STATE = 1e3
"""A response this many times the size of the coordinate itself is out of control."""
_MAX_ROUNDS = 64
"""The pilots run in rounds, for as long as a rarer path might have a far larger response."""


class _Response(NamedTuple):
    """What a pilot path records, for each direction of the noise."""

    peak: Array
    """The peak of the response, in units of the local noise where there is any."""
    power: Array
    """The integral of its square over time."""
    unscaled_peak: Array
    """The same peak, in the units of the state."""
    extent: Array
    """The peak of the state itself."""
    end: Array


class _Search(NamedTuple):
    round: Array
    largest: Array
    """The largest ratio of a peak to the median, over the rounds so far."""
    next_damping: Array
    damping: Array
    is_bounded: Array
    """Whether the response stays under control at this damping."""
    running: Array


def with_damping(simulation: Simulation, damping: Array | None) -> Simulation:
    if damping is None:
        return simulation
    return replace(simulation, stepper=replace(simulation.stepper, damping=damping))


@functools.partial(jax.jit, static_argnums=(3, 4))
def choose_damping(
    simulation: Simulation, starts: Starts | None, end: Array, n_steps: int | None, config: Config
) -> tuple[Array, Array]:
    """Return γ for a run up to the mark `end`, and whether it keeps the response under control.

    The largest of n peaks grows as √n times the median if their tail just has a variance, and as n
    if it just has a mean. A peak above the first calls for damping, unless it is smaller than the
    scatter of the paths. The noise is then too weak to separate them or to reweight them.
    The damping starts at the inverse width of that peak, and rises until the tail is gone.

    The run may cross a barrier that a few pilots do not reach. But those that climb part of it
    respond more than the rest. While the largest peak grows even as the eighth root of the number
    of pilots, more of them follow, until they are as many as the paths.
    """
    n_paths = config.n_paths
    n = max(min(max(n_paths // 16, 128), 1024), n_paths // _MAX_ROUNDS)
    n = max(min(n, 2**16 // simulation.size), 16)
    dt = cast(Brownian, simulation.stepper).clock.longest
    config = config.for_other_paths(n, simulation)

    def of_block(shared: tuple[Simulation, Starts | None, Array, Array], i: Array) -> _Response:
        simulation, starts, end, round = shared
        places = jnp.minimum(i + jnp.arange(config.backend.width, dtype=np.uint32), n - 1)
        paths = _FIRST_PILOT_PATH + (round * n).astype(np.uint32) + places
        evenly = lambda a: a[
            (jnp.asarray(np.linspace(0, len(a) - 1, n, dtype=np.int32))[places] + round) % len(a)
        ]
        walkers = loop.init(simulation, paths, jax.tree.map(evenly, starts))
        return _run_pilots(simulation, walkers, end, n_steps, config)

    def attempt(search: _Search) -> _Search:
        damping, first = search.next_damping, search.round * n
        seen = (first + n).astype(dt.dtype)
        heavy_tail = jnp.maximum(jnp.minimum(seen / 8, jnp.sqrt(2 * jnp.minimum(seen, 1024))), 8)
        shared = with_damping(simulation, damping), starts, end, search.round
        response = map_blocks(of_block, shared, config)
        peak, median = response.peak.max(axis=0), jnp.median(response.peak, axis=0)
        unscaled_peak = response.unscaled_peak.max(axis=0)
        is_bounded = (unscaled_peak <= _MAX_PEAK_OVER_STATE * response.extent.max(axis=0)).all()
        separates = (peak > heavy_tail * median) & (unscaled_peak > response.end.std(axis=0))
        has_tail = jnp.where(damping == 0, separates, peak > _MAX_PEAK_OVER_MEDIAN * median)
        inverse_width = jnp.where(has_tail, peak**2 / response.power.max(axis=0), 0).max()
        at_least = jnp.maximum(4 * damping, 1 / (end.astype(dt.dtype) * dt))
        stronger = jnp.minimum(jnp.fmax(at_least, inverse_width), _MAX_DAMPING_PER_STEP / dt)
        too_weak = has_tail.any() | ~is_bounded
        largest = jnp.fmax(search.largest, jnp.nanmax(peak / median))
        again = (damping == 0) & ~too_weak & (largest > seen ** (1 / 8))
        again &= first + n < min(n_paths, n * _MAX_ROUNDS)
        running = again | (too_weak & (stronger > damping))
        next_round, next_damping = (
            search.round + again.astype(np.int32),
            jnp.where(again, 0, stronger),
        )
        return _Search(next_round, largest, next_damping, damping, is_bounded, running)

    zero, true = jnp.zeros_like(dt), jnp.array(True)
    start = _Search(jnp.int32(0), zero, zero, zero, true, true)
    last = lax.while_loop(lambda search: search.running, attempt, start)
    return last.damping, last.is_bounded


def _run_pilots(
    simulation: Simulation, walkers: Walker, end: Array, n_steps: int | None, config: Config
) -> _Response:
    """Follow the linear response of each pilot. A walker's `total` holds it, and its record."""
    stepper = cast(Brownian, simulation.stepper)
    interval, dt = Interval(0 * end, end), stepper.clock.longest
    duration = end.astype(dt.dtype) * dt
    position = lambda state: stepper.position(state)[0]
    motion = lambda state: stepper.motion.in_mode(stepper.position(state)[1])

    def pattern(shape: Shape) -> np.ndarray:
        """Return a direction that no symmetry of a model is likely to share."""
        return np.sin(1 + np.arange(math.prod(shape))).reshape(shape).astype(dt.dtype)

    def init(walker: Walker) -> Walker:
        """Start one step away, which reaches the coordinates that have no noise."""
        x, here = position(walker.state), motion(walker.state)
        tangent = pattern(x.shape) * here.drift(x, 0 * dt) * dt
        # That step counts as an extent, or a conserved mass of zero would seem to have blown up.
        extent = jnp.abs(here.covariance(x, 0 * dt).unmix(tangent))
        record = _Response(*jnp.zeros((5, *x.shape), x.dtype))._replace(extent=extent)
        return Walker(walker.path, walker.state, (tangent, record))

    def step(draw: Draw, walker: Walker) -> Walker:
        before, (tangent, record) = walker.state, walker.total

        def step_from(x: Array) -> tuple[Array, PyTree]:
            state, move = draw(stepper, stepper.with_position(before, x))
            return position(state), (state, move.step, move.active)

        x, tangent, (state, made, active) = jax.jvp(
            step_from, (position(before),), (tangent,), has_aux=True
        )
        D = motion(state).covariance(x, made.t + made.dt)
        tangent += D.kick(pattern(motion(state).noise_shape) * made.dt / jnp.sqrt(duration))
        unscaled, coordinates = jnp.abs(D.unmix(tangent)), D.unmix(x)
        scaled = jnp.where(D.noiseless, unscaled, unscaled * D.inverse_root)
        record = _Response(
            jnp.maximum(record.peak, scaled),
            record.power + scaled**2 * made.dt,
            jnp.maximum(record.unscaled_peak, unscaled),
            jnp.maximum(record.extent, jnp.abs(coordinates)),
            coordinates,
        )
        total = tangent, record
        total = total if active is True else tree_where(active, total, walker.total)
        return Walker(walker.path, state, total)

    pilots = transformed(simulation, step), wrapped(jax.vmap(init)(walkers))
    return config.backend.advance(*pilots, interval, n_steps, config.threaded).state.total[1]
