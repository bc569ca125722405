"""Exponential steps for a stiff field, ∂φ/∂t = Lφ + N(φ) + noise.

L is the drift's Jacobian at the start, averaged over the sites. It is integrated exactly, with the
noise, and N is averaged over the two ends of the step, as in Heun's scheme. With the factors P and
R of `propagators`,

    y = φ + P f(φ) + R z,    φ_next = y + P [N(y) − N(φ)] / 2.

The weights are equal at every wavevector. A mode that relaxes within a step then still has the
right variance, to first order in N′. But its correlations with other such modes are wrong, and they
carry entropy. So S_m is read from a copy of the field that is taken to the middle of the step by
the substeps dt/4, dt/8, ..., down to one that resolves the fastest mode. Each mode is thus resolved
over its last relaxation time, at a cost that grows only as the logarithm of the stiffness.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.affine import nonlinearity
from pathep._jax.devices import jit_unoptimised
from pathep._jax.pytrees import Node, replace
from pathep._numerics import fourier, stability
from pathep._numerics.derivatives import with_derivative
from pathep._types import AnyArray, PyTree
from pathep.diagnostics.field import round_down
from pathep.laws import bridge, noise
from pathep.laws.brownian import Brownian, Location
from pathep.laws.clock import Grid
from pathep.laws.covariance import Covariance, Diagonal
from pathep.laws.generators.field import FieldFokkerPlanck, Potential
from pathep.laws.generators.stop import Stop
from pathep.laws.noise import FINEST_LEVEL
from pathep.laws.propagators import Propagator, propagators
from pathep.laws.stepper import Lockstep, Move
from pathep.laws.tilting import Reweighting, Tilt
from pathep.steps import Sample, Step

_MAX_SUBSTEPS = 16
_N_ROWS = _MAX_SUBSTEPS + FINEST_LEVEL + 1
_RESOLVED = 2.0
"""A step resolves a mode of rate λ if |λ| dt is at most this."""
_N_SITES = 16
"""The Jacobian is averaged over this many sites."""


class LinearPart(Node):
    """L, and what a run derives from it before its first step."""

    x: Array
    """The state about which the drift is linearised."""
    L: Array
    table: Propagator
    """Row j is for the step dt/2ʲ. If the burn-in has another dt, its rows follow the rest."""
    n_substeps: Array
    unit_noise: Covariance
    """The field's noise, with D/ΔV = 1 in every component."""


class ExponentialState(NamedTuple):
    """The state of an `ExponentialStepper`."""

    location: Location
    path: Array


class ExponentialStepper(Brownian, Lockstep):
    """The stepper of `method="exponential"`. It cannot step until it is `started_at` a state.

    A rerun with shorter steps splits each step and each substep, and reads S_m at the same times.
    """

    linear: LinearPart | None = None

    has_jumps: ClassVar[bool] = False

    @property
    def motion(self) -> FieldFokkerPlanck:
        return cast(FieldFokkerPlanck, self.law.generator)

    @property
    def _linear(self) -> LinearPart:
        return cast(LinearPart, self.linear)

    def started_at(self, x: Callable[[], Array]) -> Self:
        motion = self.motion
        if not isinstance(motion.given_diffusion, Covariance) or not motion.uniform_noise:
            raise ValueError(
                "method='exponential' needs a diffusion that is one number, or one per component; "
                "got a function or an array over the sites. Use method='heun'."
            )
        linear, potential = _linearised(motion, lax.stop_gradient(x()), self.clock)
        law = replace(self.law, generator=replace(motion, potential=potential))
        return replace(self, law=law, linear=linear)

    def init(self, path: Array, x: Array, mode: Array | None) -> ExponentialState:
        return ExponentialState(self.initial_location(x)[0], path)

    def position(self, state: ExponentialState) -> tuple[Array, None]:
        return state.location.x.value, None

    def draw(self, path: Array, pair: Array, axis: int = 0) -> Array:
        """Return the normals of the steps as they were before any halving."""
        return self.streams.step_normals(path, pair >> self.clock.level, 0, self.motion.dtype, axis)

    def step(
        self, state: ExponentialState, k: Array, normals: Array
    ) -> tuple[ExponentialState, Move]:
        clock, x, level = self.clock, state.location.x.value, self.clock.level
        t, (dt, root_dt), row = clock.time_of(k), clock.step(k), self._first_row(k)
        parts = jnp.asarray(1 << level).astype(dt.dtype)
        normals, action = self._shifted(x, t, root_dt, noise.of_step(normals, k >> level))
        unit = self._linear.unit_noise
        white = fourier.scaled(
            fourier.kept_half(unit.inverse_root) / math.sqrt(2),
            fourier.to_modes(unit.kick(normals)),
        )
        dx = self._change(x, t, dt, row + level, self._split(white, state.path, k, row, 0))

        is_read = (k >= clock.window_start) & (k & ((1 << level) - 1) == 0)
        weight = jnp.where(is_read, dt * parts, 0)
        dW = jnp.where(is_read, root_dt * jnp.sqrt(parts), 0) * normals
        middle = self._refined(x, t, state.path, k, is_read)
        sample = Sample(middle, t + weight / 2, weight, self.motion.covariance(x, t).kick(dW))

        moved = state.location.x.plus(dx)
        step = Step(x, moved.value, dx, t, dt, t_next=clock.time_of(k + 1), sample=sample)
        return state._replace(location=Location(moved, None)), Move(step, True, lambda: action)

    def _first_row(self, k: Array) -> Array:
        """Return the row of the table for step k, as it was before any halving."""
        if self.clock.burn_in_step is None:
            return jnp.zeros_like(k, shape=())
        return jnp.where(k < self.clock.window_start, _N_ROWS, 0).astype(k.dtype)

    def _change(self, x: Array, t: Array, dt: Array, row: Array, white: Array) -> Array:
        """Return Δφ over one step, given the modes of its white noise."""
        motion, (P, R, _) = self.motion, self._linear.table.row(row)
        margin = motion.margin(t, dt)
        f = fourier.to_modes(motion.drift(x, t + margin))
        guess = fourier.apply(P, f) + fourier.apply(R, white)
        y = x + fourier.to_field(guess, motion.grid)
        gain = fourier.to_modes(motion.drift(y, t + dt - margin)) - f
        gain -= fourier.apply(self._linear.L, guess)
        return fourier.to_field(guess + fourier.apply(P, gain) / 2, motion.grid)

    def _refined(self, x: Array, t: Array, path: Array, k: Array, wanted: Array) -> Array:
        """Return the field half a step later, after substeps that have noise of their own."""

        def as_needed(args: PyTree) -> Array:
            stepper, count, path, k, first = args
            take = functools.partial(stepper._substep, path, k)
            return lax.fori_loop(jnp.zeros_like(count), count, take, first)[0]

        def of_fixed_length(args: PyTree) -> Array:
            """Let reverse mode pass through. A rerun, which takes more, has no derivative."""
            stepper, count, path, k, first = args
            take = functools.partial(stepper._substep, path, k)
            body = jax.checkpoint(lambda i, now: lax.cond(i < count, take, lambda _, a: a, i, now))
            return lax.fori_loop(np.int32(0), np.int32(_MAX_SUBSTEPS), body, first)[0]

        n = jnp.minimum(self._linear.n_substeps, _MAX_SUBSTEPS)
        count = jnp.where(wanted, n << self.clock.level, 0).astype(np.int32)
        return with_derivative(as_needed, of_fixed_length)((self, count, path, k, (x, t)))

    def _substep(
        self, path: Array, k: Array, i: Array, now: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """Take substep i of step k from `(x, t)`. The last two have the same length."""
        (x, t), level = now, self.clock.level
        j, part = i >> level, i & ((1 << level) - 1)
        row = jnp.minimum(j + 2, self._linear.n_substeps)
        dt = self.clock.window_step[0] / (1 << row).astype(t.dtype)
        white = self._split(self._white(path, k >> level, j + 1, 0), path, k + part, row, j + 1)
        return x + self._change(x, t, dt, row + level, white), t + dt

    def _white(self, path: Array, index: Array, substep: Array | int, level: Array | int) -> Array:
        """Return the modes of a white noise that is new for each value of the arguments."""
        streams = self.streams
        if any(self.motion.conserved):
            streams = replace(streams, bridge=streams.bridge[:, 0])
        # Cloning reseeds the streams with the low bits.
        tag = jnp.asarray(substep * (FINEST_LEVEL + 1) + level).astype(np.uint32) << 24
        normals = streams.reseeded(tag).bridge_normal(
            path, index.astype(np.uint32), self.motion.dtype
        )
        return fourier.to_modes(normals)

    def _split(
        self, white: Array, path: Array, k: Array, row: Array, substep: Array | int
    ) -> Array:
        """Return the white noise of the halved step k, given that of the whole step.

        A mode that keeps the fraction m of itself over half a step ends it with the noise
        (m z₁ + z₂)/√(1 + m²). Holding that fixed gives the same end to the whole step and to its
        halves, even for a fast mode. For m = 1 this is Lévy's construction.
        """
        level = self.clock.level

        def halve(j: Array, white: Array) -> Array:
            m = lax.stop_gradient(self._linear.table).row(row + j + 1).memory
            late = lax.rsqrt(1 + m * m)
            is_late = (k >> (level - j - 1)) & 1 == 1
            kept, new = jnp.where(is_late, late, m * late), jnp.where(is_late, -m * late, late)
            fresh = self._white(path, k >> (level - j), substep, j + 1)
            return fourier.scaled(kept, white) + fourier.scaled(new, fresh)

        def halved(white: Array) -> Array:
            return lax.fori_loop(np.int32(0), jnp.asarray(level, np.int32), halve, white)

        if isinstance(level, int) and level == 0:
            return white
        # Only reruns are halved, and they have no derivative.
        fixed = lax.stop_gradient(white)
        return halved(fixed) + (white - fixed)

    def _shifted(self, x: Array, t: Array, root_dt: Array, z: Array) -> tuple[Array, Array | float]:
        """Shift the normals by u √dt, and return the action of that, as `Brownian.move` does."""
        motion, D = self.motion, self.motion.covariance(x, t)
        if self.damping is not None:
            fixed_x, D = lax.stop_gradient((x, D))
            u = root_dt * self.damping * D.noise_for_kick(fixed_x - x, z)
        elif self.tilt is not None and self.tilt.observable is not None:
            rest = motion.at_rest(x, None, t, root_dt**2)
            u = jnp.clip(root_dt * self.tilt.noise_shift(rest, D.kick, z), -1, 1)
        elif self.tilt is not None:
            w = fourier.to_field(motion.driving(x, t), motion.grid)
            u = jnp.clip(root_dt * jax.vjp(D.kick, z)[1](self.tilt.added_drift(w))[0] / 2, -1, 1)
        else:
            return z, 0.0
        return z + u, jnp.sum(u * (z + u / 2))

    def tilted(self, tilt: Tilt) -> tuple[Self, Reweighting]:
        if tilt.observable is not None:
            return super().tilted(tilt)
        return replace(self, tilt=tilt), _WithoutPotential(self.motion.potential, tilt)

    def reversed_where(self, condition: AnyArray) -> Self:
        if not self.motion.has_odd_parameters:
            return self
        return super().reversed_where(condition).started_at(lambda: self._linear.x)

    def crosses(self, stop: Stop, step: Step, exponential: Array) -> Array:
        return bridge.crosses(self._within_step(), stop, step, exponential)

    def cut(
        self, stop: Stop, states: tuple[PyTree, PyTree], step: Step, exponential: Array, due: Array
    ) -> tuple[PyTree, Step, Array]:
        """Also score a step that is cut short by the straight line to its end."""
        smoothed = replace(self, law=replace(self.law, generator=self._within_step()))
        state, step, crossed = Brownian.cut(smoothed, stop, states, step, exponential, due)
        sample = cast(Sample, step.sample)
        sample = sample._replace(
            dt=jnp.where(crossed, 0, sample.dt), kick=jnp.where(crossed, step.dx, sample.kick)
        )
        return state, step._replace(sample=sample), crossed

    def _within_step(self) -> FieldFokkerPlanck:
        """Return the field with the noise that is left at the end of a step, for its bridge."""
        motion, D = self.motion, cast(Covariance, self.motion.given_diffusion)
        R = self._linear.table.row(jnp.asarray(self.clock.level)).R
        R = fourier.scaled(1 / self.clock.window_step[1], R)
        filtered = _Filtered(D.value, D.root, D.inverse_root, D.regular, R)
        return replace(motion, given_diffusion=filtered, conserved=(False,) * len(R))

    def check_reweighted(self) -> None:
        raise TypeError("first_passage has no derivative with method='exponential'. Use 'heun'.")

    def probability_depends_on_parameters(self, start_varies: bool) -> bool:
        return False

    def is_valid(self, state: ExponentialState, mark: Array) -> Array:
        x = self.position(state)[0]
        stable = ~(self._explicit_rate(x, self.clock.time_of(mark)) > 2)
        return jnp.isfinite(x).all() & stable & (self._linear.n_substeps <= _MAX_SUBSTEPS)

    def _explicit_rate(self, x: Array, t: Array) -> Array:
        """Return the spectral radius of P N′, which is below 2 for a stable step."""
        motion, L = self.motion, self._linear.L
        P = self._linear.table.row(jnp.asarray(self.clock.level)).P
        jacobian = jax.linearize(lambda x: motion.drift(x, t), x)[1]

        def along(v: Array) -> Array:
            rest = fourier.to_modes(jacobian(v)) - fourier.apply(L, fourier.to_modes(v))
            return fourier.to_field(fourier.apply(P, rest), motion.grid)

        return stability.spectral_radius(along, x)

    def check_time_step(self, x: Callable[[], Array]) -> None:
        self.motion.diagnostics.check_reach(start := x(), t := 0 * self.clock.longest)
        self._check_at(start, t)

    def _check_at(self, x: Array, t: Array) -> None:
        dt, excess = float(self.clock.longest), int(self._linear.n_substeps) - _MAX_SUBSTEPS
        if excess > 0:
            raise ValueError(
                f"dt must be at most {_RESOLVED * 2**_MAX_SUBSTEPS:.0f} times the life of the "
                f"fastest mode; got {dt:g}. Try dt = {round_down(dt / 2**excess):g}."
            )
        if (rate := float(_compiled_explicit_rate(self, x, t))) > 2:
            raise ValueError(
                f"dt must be below the stability limit of method='exponential'; got {dt:g}. At "
                f"t = {t:g} the drift's Jacobian is too far from its mean over the sites of the "
                f"first path's initial state. Only that mean is integrated exactly. Try dt = "
                f"{round_down(dt / rate / 2):g} or less, or a start more like the later field."
            )

    def explain_failure(self, state: ExponentialState, mark: Array) -> str:
        x, t, dt = self.position(state)[0], self.clock.time_of(mark), self.clock.longest
        self.motion.diagnostics.explain(self.motion.at_rest(x, None, t, dt))
        self._check_at(x, t)
        return (
            f"blew up at dt = {dt:g}. Try a smaller dt, since method='exponential' is exact only "
            "for the drift linearised about the first path's initial state. If that does not help, "
            "check that the drift confines the field."
        )


_compiled_explicit_rate = jit_unoptimised(ExponentialStepper._explicit_rate)


class _Filtered(Diagonal):
    """Noise whose kick is a symbol applied to white noise."""

    R: Array

    def kick(self, dW: Array) -> Array:
        return fourier.to_field(fourier.apply(self.R, fourier.to_modes(dW)), dW.shape[1:])


class _WithoutPotential(Reweighting):
    """Take the potential out of the weights. It is large, and adds nothing to their growth."""

    potential: Potential | None
    tilt: Tilt

    def __call__(self, move: Move) -> Move:
        U, step = cast(Potential, self.potential), move.step
        return move._replace(action=lambda: move.action() + self.tilt.s * U.change(step))


@jax.jit
def _linearised(motion: FieldFokkerPlanck, x: Array, clock: Grid) -> tuple[LinearPart, Potential]:
    """Derive everything from the drift's Jacobian at the state x and t = 0."""
    t, dt = jnp.zeros((), motion.dtype), clock.window_step[0]
    L, D = _mean_jacobian(motion, x, t), fourier.kept_half(motion.covariance(x, t).root) ** 2
    table = propagators(L, D, dt, _N_ROWS)
    if clock.burn_in_step is not None:
        early = propagators(L, D, clock.burn_in_step[0], FINEST_LEVEL + 1)
        table = jax.tree.map(lambda *rows: jnp.concatenate(rows), table, early)

    # The square roots keep the units of the components out of this estimate of max |λ|.
    size = jnp.sqrt(abs(lax.stop_gradient(L)))
    fastest = (size * size.swapaxes(0, 1)).sum(axis=1).max()
    needed = jnp.ceil(jnp.log2(jnp.fmax(fastest * lax.stop_gradient(dt) / _RESOLVED, 2)))
    if not motion.time_dependent and nonlinearity(motion.drift, x, t) is None:
        is_exact = fourier.has_symbol(jax.linearize(lambda x: motion.drift(x, t), x)[1], L, x)
        needed = jnp.where(is_exact, 1, needed)
    linear = LinearPart(x, L, table, needed.astype(np.int32), motion.unit_noise())
    L_R = _mean_jacobian(motion.image, motion.mirror(x), t) if motion.has_odd_parameters else L
    return linear, motion.potential_of(L, L_R, x, t)


def _mean_jacobian(motion: FieldFokkerPlanck, x: Array, t: Array) -> Array:
    """Average the Jacobian's symbol over uniform fields, each with the value of x at one site.

    Gradients of x would only add noise to the mean. A conserved mass has no linear part.
    """
    # Steps of the golden ratio scatter the sites evenly, whatever the grid.
    fractions = np.arange(_N_SITES) * (math.sqrt(5) - 1) / 2 % 1
    sites = np.unravel_index((fractions * math.prod(motion.grid)).astype(int), motion.grid)

    def add(total: Array, site: Array) -> tuple[Array, None]:
        uniform = jnp.broadcast_to(x[(slice(None), *site, *[None] * len(site))], x.shape)
        along = jax.linearize(lambda x: motion.drift(x, t), uniform)[1]
        return total + fourier.symbol(along, x, site) / _N_SITES, None

    zero = fourier.diagonal(fourier.kept_half(jnp.zeros_like(x)))
    L = lax.scan(add, zero, jnp.asarray(np.stack(sites, axis=1), np.int32))[0]
    L = jnp.where(jnp.isfinite(L), L, 0)
    return L.at[(np.flatnonzero(motion.conserved), slice(None), *[0] * len(motion.grid))].set(0)
