"""The schemes of Euler and of Heun for a Langevin equation, on a time grid.

For their orders of convergence, see Kloeden and Platen, Numerical Solution of Stochastic
Differential Equations (Springer, 1992).
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import nan_unless
from pathep._jax.programs import Program, program_where
from pathep._jax.pytrees import replace, tree_where
from pathep._numerics.summation import KahanSum
from pathep._types import AnyArray, Key, PyTree
from pathep.laws import bridge, noise, walls
from pathep.laws.base import Law
from pathep.laws.clock import Grid, Schedule
from pathep.laws.covariance import Partial, as_partial
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.laws.generators.stop import Stop
from pathep.laws.noise import Streams
from pathep.laws.protocols import Bridged, Discretised, Pathwise, Reweightable, Tiltable
from pathep.laws.stepper import Lockstep, Move, State
from pathep.laws.tilting import Reweighting, Tilt
from pathep.steps import Step

Drift = Callable[[Array, Array], Array]
"""A function f(x, t)."""


class Location(NamedTuple):
    """The position of a path, with what is needed to continue it accurately."""

    x: KahanSum
    depth: Array | None
    """How far each coordinate has overshot a sticky wall, or None if no wall can be sticky."""


class Brownian(Discretised, Bridged, Pathwise, Reweightable, Tiltable):
    """A stepper that has one Brownian increment for each step of a grid.

    The state of a subclass is a named tuple with a field `location`.
    """

    law: Law
    clock: Grid
    streams: Streams
    method: str = eqx.field(static=True)
    damping: Array | None = None
    """The rate γ at which derivatives of the path are damped. See `move`."""
    tilt: Tilt | None = None
    """The tilted dynamics that the paths follow. See `move`."""

    @classmethod
    def of(cls, law: Law, key: Key, schedule: Schedule, method: str | None) -> Self:
        """Build the stepper.

        The default scheme is Heun's if the noise is additive, since it then has weak order 2.
        Otherwise it is Euler's.
        """
        motion = cast(FokkerPlanck, law.generator)
        method = method or ("heun" if motion.convention is None else "euler")
        streams = noise.streams(key, motion.noise_shape)
        if (D := as_partial(motion.given_diffusion)) is not None:
            law = replace(law, generator=replace(motion, given_diffusion=D))
            streams = streams.only(D.noisy)
        return cls(law, Grid.of(schedule, motion.dtype), streams, method)

    @property
    def motion(self) -> FokkerPlanck:
        """The coefficients of the equation."""
        return cast(FokkerPlanck, self.law.generator)

    @property
    def order(self) -> float:
        """1, or ½ if there are both walls and odd coordinates or parameters.

        A reversible drift produces entropy while a path touches a wall, and the frames do not show
        that.
        """
        return 1 if self.motion.walls is None or self.motion.is_even else 0.5

    def draw(self, path: Array, pair: Array, axis: int = 0) -> Array:
        return self.streams.step_normals(path, pair, self.clock.level, self.motion.dtype, axis)

    def initial_location(self, x: Array) -> tuple[Location, Array | bool]:
        """Return the location of a start, and whether it is within the walls."""
        x, motion = x.astype(self.motion.dtype), self.motion
        location = Location(KahanSum.of(x), jnp.zeros_like(x) if motion.may_stick else None)
        return location, motion.walls is None or motion.walls.holds(x).all()

    def move(
        self,
        motion: FokkerPlanck,
        location: Location,
        t: Array,
        dt: Array,
        dW: Array,
        drift: Drift | None = None,
    ) -> tuple[Location, Step, Array | float]:
        """Return the new location, the step that dW causes, and the action of any shift of dW.

        Euler: Δx = f dt + √(2D) dW. Heun: f is averaged over the two ends of that step.
        `drift` may give f in a cheaper way than `motion` does.

        If the noise is shifted by u dt, then by Girsanov's theorem every mean is kept if the path
        is weighted by exp(−u·dW − u² dt/2). There are two uses for that:

        - Damping gives u the kick −γ δx, where δx is the change of x with the parameters. That
          changes no value, and damps the derivative.
        - A tilt gives u the kick that it adds to the drift, which cancels noise in exp(−s O).
        """
        x, drift = location.x.value, drift or motion.drift
        margin = motion.margin(t, dt)
        f = drift(x, t + margin)
        action: Array | float = 0.0
        if (u := self._shift(motion, x, t, f, dW)) is not None:
            dW, action = dW + u * dt, jnp.sum(u * (dW + u * dt / 2))
        kick = motion.covariance(x, t + (dt / 2 if self.method == "heun" else margin)).kick(dW)
        dx = f * dt + kick
        if self.method == "heun":
            y = x + f * dt + kick
            if motion.walls is not None:
                y = motion.walls.clip(y + walls.reflection(motion, x, y, t))
            dx = (f + drift(y, t + dt - margin)) * (dt / 2) + kick
        if motion.walls is None:
            moved = location.x.plus(dx)
            step = Step(x, moved.value, dx, t, dt, compensation=location.x.compensation)
            return Location(moved, None), step, action
        push, depth = walls.push_back(motion, Step(x, x + dx, dx, t, dt), kick, location.depth)
        moved = location.x.plus(dx + push)
        moved = moved._replace(value=walls.keep_inside(motion, moved.value, depth))
        return Location(moved, depth), Step(x, moved.value, dx + push, t, dt, push=push), action

    def _shift(self, motion: FokkerPlanck, x: Array, t: Array, f: Array, dW: Array) -> Array | None:
        """Return the u of `move`, if there is one."""
        if self.damping is not None:
            fixed_x, D = lax.stop_gradient((x, motion.covariance(x, t)))
            return self.damping * D.noise_for_kick(fixed_x - x, jnp.zeros_like(dW))
        if self.tilt is None:
            return None
        D, dt = motion.covariance(x, t), self.clock.longest
        if self.tilt.observable is not None:
            u = self.tilt.noise_shift(motion.at_rest(x, motion.mode, t, dt), D.kick, dW)
        else:
            if motion.convention is not None:
                f -= motion.diffusion_divergence(x, t)
            if not motion.is_even:  # The reversible part of the drift does not enter S_m.
                f = (f + motion.mirrored_drift(x, t)) / 2
            u = D.noise_for_kick(self.tilt.added_drift(f), jnp.zeros_like(dW))
        # Any u is right. A bound on it keeps the step stable where the forces are steep.
        return jnp.clip(u, -(dt**-0.5), dt**-0.5)

    def tilted(self, tilt: Tilt) -> tuple[Self, Reweighting]:
        return replace(self, tilt=tilt), Reweighting()

    def reversed_where(self, condition: AnyArray) -> Self:
        motion = self.motion
        if (f_R := motion.given_reversed_drift) is None:
            return self
        drift = program_where(condition, f_R, motion.given_drift)
        other = program_where(condition, motion.given_drift, f_R)
        motion = replace(motion, given_drift=drift, given_reversed_drift=other)
        return replace(self, law=replace(self.law, generator=motion))

    def with_position(self, state: State, x: Array) -> State:
        """Return the same state at another position."""
        location = state.location
        return state._replace(location=location._replace(x=location.x._replace(value=x)))

    def crosses(self, stop: Stop, step: Step, exponential: Array) -> Array:
        return bridge.crosses(self.motion.in_mode(step.mode), stop, step, exponential)

    def cut(
        self, stop: Stop, states: tuple[State, State], step: Step, exponential: Array, due: Array
    ) -> tuple[State, Step, Array]:
        step = step._replace(pair_forces=None)
        motion = lax.stop_gradient(self.motion).in_mode(step.mode)
        crossed = due & bridge.crosses(motion, stop, step, exponential)
        part = bridge.cut(motion, stop, step, exponential, crossed)
        there = self.with_position(self._undo_switch(*states), part.x_next)
        return tree_where(crossed, there, states[1]), tree_where(crossed, part, step), crossed

    def _undo_switch(self, before: State, after: State) -> State:
        """Return the state `after` a step, without any switch of mode at its end."""
        return after

    def reweighted_step(self, take: Callable[[Self], tuple[State, Move]]) -> tuple[State, Move]:
        """Take a step whose derivative is all in Girsanov's weight.

        That weight needs noise in every direction, and is NaN otherwise.
        """
        state, move = take(lax.stop_gradient(self))

        def weight() -> Array:
            step = move.step._replace(pair_forces=None)
            step = step._replace(dt=jnp.where(step.dt > 0, step.dt, 1))
            noiseless = self.motion.in_mode(step.mode).covariance(step.x, step.t).noiseless.any()
            return nan_unless(~noiseless, self.law.action(step, "ito"))

        return state, move._replace(action=weight)

    def check_reweighted(self) -> None:
        motion = self.motion
        if any(jax.tree.leaves((motion.given_diffusion, motion.walls, motion.ring))):
            raise TypeError(
                "first_passage has a derivative in a diffusion's drift and rates, but none in D, "
                "the walls or the period. pp.exact.first_passage_time has one."
            )
        if isinstance(motion.given_diffusion, Partial):
            raise TypeError("first_passage has a derivative only if every coordinate has noise.")

    def is_stable(self, state: State, t: Array) -> Array:
        """Return False if the path has overflowed, or is about to."""
        x, mode = self.position(state)
        return self.motion.in_mode(mode).diagnostics.is_stable(x, t, self.clock.longest)

    def check_time_step(self, x: Callable[[], Array]) -> None:
        self.motion.diagnostics.check_time_step(
            x, 0 * self.clock.longest, self.clock.longest, self.method
        )

    def explain_at(self, state: State, t: Array) -> str:
        """Do the work of `explain_failure`, for a path that failed at time t."""
        (x, mode), dt = self.position(state), self.clock.longest
        if np.isfinite(x).all():
            self.motion.check_states("x0", np.asarray(x))
        self.motion.diagnostics.explain(self.motion.at_rest(x, mode, t, dt))
        self.motion.diagnostics.check_time_step(lambda: x, t, dt, self.method)
        return (
            f"blew up at dt = {dt:g}. Try a smaller dt. If that does not help, check that x0 is a "
            "valid state, that the drift confines the paths, and that it is finite wherever they "
            f"go. {self.motion.diagnostics.edge_advice}"
        )

    def path_depends_on_parameters(self, start_varies: bool) -> bool:
        coefficients = replace(self.motion, given_rates=None)
        return start_varies or any(jax.tree.leaves((coefficients, self.clock)))


class DiffusionState(NamedTuple):
    """The state of a `DiffusionStepper`."""

    location: Location
    failed_at: Array | None
    """The time of the first step that was not finite, or inf. The path halts there, so that the
    cause can be found. It is None if D is constant and there are no walls."""
    tables: PyTree = None
    """What a subclass carries from step to step, such as a neighbour list."""


class DiffusionStepper(Brownian, Lockstep):
    """The stepper of a diffusion without modes."""

    has_jumps: ClassVar[bool] = False

    def init(self, path: Array, x: Array, mode: Array | None) -> DiffusionState:
        location, valid = self.initial_location(x)
        can_fail = isinstance(self.motion.given_diffusion, Program) or self.motion.walls is not None
        failed_at = jnp.where(valid, jnp.inf, 0).astype(self.motion.dtype)
        return DiffusionState(location, failed_at if can_fail else None)

    def position(self, state: DiffusionState) -> tuple[Array, None]:
        return state.location.x.value, None

    def step(self, state: DiffusionState, k: Array, normals: Array) -> tuple[DiffusionState, Move]:
        return self.step_with_drift(self.motion.drift, state, k, normals)

    def step_with_drift(
        self, drift: Drift, state: DiffusionState, k: Array, normals: Array
    ) -> tuple[DiffusionState, Move]:
        """Take step k, with the drift computed by this function."""
        t, (dt, root_dt), failed_at = self.clock.time_of(k), self.clock.step(k), state.failed_at
        dW = root_dt * noise.of_step(normals, k)
        location, step, action = self.move(self.motion, state.location, t, dt, dW, drift)
        if failed_at is not None:
            failed_at = jnp.where(jnp.isfinite(step.dx).all(), failed_at, jnp.minimum(failed_at, t))
            running = failed_at == jnp.inf
            location, dx = tree_where(running, (location, step.dx), (state.location, 0))
            step = step._replace(x_next=location.x.value, dx=dx)
        step = step._replace(t_next=self.clock.time_of(k + 1))
        return DiffusionState(location, failed_at), Move(step, True, lambda: action)

    def is_valid(self, state: DiffusionState, mark: Array) -> Array:
        stable = self.is_stable(state, self.clock.time_of(mark))
        return stable if state.failed_at is None else stable & (state.failed_at == jnp.inf)

    def explain_failure(self, state: DiffusionState, mark: Array) -> str:
        t = self.clock.time_of(mark)
        return self.explain_at(
            state, t if state.failed_at is None else jnp.minimum(state.failed_at, t)
        )

    def probability_depends_on_parameters(self, start_varies: bool) -> bool:
        return False
