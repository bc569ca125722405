"""The checks of a Langevin equation: its D, its smoothness, its parity and its time step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import first_index, tolerance, warn
from pathep._jax.programs import Program
from pathep._types import AnyArray
from pathep.diagnostics.base import Diagnostics, GetStates
from pathep.diagnostics.coefficients import Coefficients
from pathep.diagnostics.smoothness import (
    has_kink,
    is_discontinuous_between,
    is_discontinuous_on,
    may_be_discontinuous,
    warn_of_jumps_in_D,
    warn_of_jumps_in_r,
)
from pathep.paths import Path, extent
from pathep.steps import Step

_INFINITE = (
    "The entropy production is infinite: {}. If some coordinates are odd under time reversal, as "
    "velocities are, say so with parity= (or mode_parity=). If a parameter is, as a magnetic "
    "field is, flip it in reversed_drift=, and change nothing else there."
)
_CAUSES = (
    "Paths give no log-ratio here: a wall has caught {}, since the noise vanishes there and the "
    "drift is too weak to keep them away. pp.simulate and pp.accumulate still follow them.",
    _INFINITE.format("{} has no noise of its own, and its drift does not reverse"),
    _INFINITE.format("the noise on {} is not the same after time reversal"),
)


def at_sticky_wall(motion: Coefficients, x: Array, t: Array, dt: Array) -> Array:
    """Return, for each coordinate, whether x is at a wall that holds paths and does not reflect.

    Such a wall has no noise, and f − ∇·D points into it (Feller, Ann. Math. 54, 173, 1951).
    """
    assert motion.walls is not None
    inward = (x == motion.walls.low).astype(x.dtype) - (x == motion.walls.high).astype(x.dtype)
    D, slope = jax.jvp(lambda x: motion.variances(x, t), (x,), (inward,))
    # The zero of D may lie behind the wall by less than a step resolves, or by rounding.
    unresolved = jnp.abs(slope) * dt / 100 + 8 * jnp.finfo(x.dtype).eps * jnp.abs(x)
    noiseless = jnp.abs(slope) * unresolved >= D
    slack = tolerance(x.dtype) * jnp.abs(motion.written_drift(x, t))
    return noiseless & (inward * motion.midpoint_drift(x, t) < -slack)


class DiffusionDiagnostics(Diagnostics):
    """The checks of a diffusion, with or without modes."""

    def __init__(self, motion: Coefficients):
        self.motion = motion

    def check_midpoints(self, path: Path) -> None:
        if is_discontinuous_on(self.motion, path):
            warn(
                "The drift or D jumps along the path, and the midpoint action lacks the δ-function "
                "that this puts into ∇·f, so it is not normalised. Use scheme='ito', or smooth it."
            )

    def check_log_ratio(self, path: Path) -> None:
        jumps = lambda motion, field: is_discontinuous_on(motion, path, divergence=field)
        warn_of_jumps_in_D(self.motion, "isothermal", jumps)
        warn_of_jumps_in_r(self.motion, jumps)

    def check_smoothness(self, states: GetStates, t: float, scored: bool) -> None:
        jumps = lambda motion, f: is_discontinuous_between(motion, *states(), t, divergence=f)
        warn_of_jumps_in_D(self.motion, None if scored else "ito", jumps)
        if scored:
            warn_of_jumps_in_r(self.motion, jumps)

    def has_discontinuity(self, states: GetStates) -> Array | bool:
        return may_be_discontinuous(self.motion) and is_discontinuous_between(
            self.motion, *states(), 0.0
        )

    def has_kink(self, g: Program, states: GetStates) -> Array | bool:
        return has_kink(g, states)

    def coefficient_function(self) -> Callable[..., Array]:
        return lambda x, mode, t: self.motion.in_mode(mode).drift(x, t)

    def explain(self, step: Step) -> None:
        for x, t in ((step.x, step.t), step.middle, (step.x_next, step.t + step.dt)):
            if np.isfinite(x).all():
                self.motion.in_mode(step.mode).check_at(x, t)

    @property
    def edge_advice(self) -> str:
        """What to do about paths that leave the states at which the model is defined."""
        return "If it is defined only up to an edge, put walls= there."

    def explain_start(self, x: Array, mode: Array | None) -> None:
        drift = np.asarray(self.motion.in_mode(mode).written_drift(x, jnp.zeros((), x.dtype)))
        if np.isfinite(x).all() and not np.isfinite(drift).all():
            where = first_index(~np.isfinite(drift))
            raise ValueError(
                f"The drift must be finite at x0 and t = 0; got {drift[where]} for the entry "
                f"{list(where)}, which starts at {x[where]:g}."
            )

    def irreversibility_flags(self, step: Step) -> Array | None:
        """Return three rows of flags, in the order of `_CAUSES`.

        The step ends on a sticky wall; or the drift of a noiseless coordinate does not reverse; or
        D(x) differs from εD(εx)ε. If only the second can happen, there is only its row.
        """
        motion = self.motion
        if motion.has_regular_noise and (motion.is_even or not motion.correlated):
            return None
        here, (x, t) = motion.in_mode(step.mode), step.middle
        D, f = here.covariance(x, t), here.midpoint_drift(x, t)
        mirrored, differs, held = f, None, None
        if not motion.is_even:
            mirrored = here.mirrored_drift(x, t)
            if motion.correlated or isinstance(motion.given_diffusion, Program):
                differs = D.differs(here.image.covariance(motion.mirror(x), t), motion.parity)
        one_way = D.lacks_noise((f + mirrored) * step.dt, jnp.abs(f * step.dt) + jnp.abs(step.dx))
        if motion.may_stick and motion.convention is not None:
            held = at_sticky_wall(here, step.x_next, t, step.dt)
        rows = jax.tree.map(self._group_flags, [held, one_way, differs])
        if held is None and differs is None:
            return rows[1][None]
        return jnp.stack([jnp.zeros_like(rows[1]) if row is None else row for row in rows])

    def _group_flags(self, flags: Array) -> Array:
        """Turn one flag per coordinate into one per thing that `_name_of` can name."""
        return flags

    def raise_if_irreversible(self, flags: AnyArray | np.bool_ | None) -> None:
        if flags is not None and flags.any():
            cause, *index = first_index(flags)
            raise ValueError(
                _CAUSES[1 if flags.shape[0] == 1 else cause].format(self._name_of(*index))
            )

    def _name_of(self, *index: int) -> str:
        return f"coordinate {index[0] if len(index) == 1 else index}"

    def check_time_step(self, start: Callable[[], Array], t: Array, dt: Array, method: str) -> None:
        """Refuse a `dt` that is known to be unstable at the state `start()`."""

    def is_stable(self, x: Array, t: Array, dt: Array) -> Array:
        """Return False for a path that has overflowed, or is about to.

        An unstable step drives a path back and forth, further each time, and far beyond the noise.
        So this follows the drift alone for three steps.
        """
        kick = jnp.abs(self.motion.covariance(x, t).root).max() * jnp.sqrt(dt)

        def follow(
            before: tuple[Array, Array], _: None
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            x, dx = before
            new = self.motion.drift(x + dx, t) * dt
            size = jnp.abs(dx).max()
            overshoots = -jnp.sum((new / size) * (dx / size)) > 1.001 * jnp.sum((dx / size) ** 2)
            infinite = (jnp.abs(dx) == jnp.inf).any()
            return (x + dx, new), ((overshoots & (size > 100 * kick)) | infinite, infinite)

        # The first iteration only finds the first step. In the loop, the drift is compiled once.
        _, (overshoots, infinite) = lax.scan(follow, (x, jnp.zeros_like(x)), length=4)
        return jnp.isfinite(x).all() & ~overshoots[1:].all() & ~infinite[1]


def warn_of_long_steps(path: Path, inverse_period: Array) -> None:
    """Warn if so many steps span about half a period that others probably spanned more.

    In positions that are not wrapped, the longer steps can be seen directly.
    """
    batch, n_times, state = extent(path)
    frames = np.moveaxis(np.asarray(path.x), len(batch), 0)[:1000]
    if len(frames) <= 10:
        return
    valid = np.broadcast_to(True if path.mask is None else path.mask, (*batch, n_times))
    valid = np.moveaxis(valid, -1, 0)[:1000].reshape(len(frames), *batch, *[1] * len(state))
    turns = np.where(valid, frames, np.nan) * np.asarray(inverse_period)
    unwrapped = np.fmax.reduce(turns) - np.fmin.reduce(turns) > 1.5
    steps = np.diff(turns, axis=0)
    near_half = np.abs(steps - np.round(steps)) > 0.4
    folded = unwrapped & (np.abs(steps) > 0.5) & (np.abs(steps - np.round(steps)) > 0.2)
    fraction = (near_half | folded).sum() / max(np.isfinite(steps).sum(), 1)
    if fraction > 0.01:
        warn(
            f"{fraction:.0%} of the steps span nearly half the period or more. Each is taken the "
            "short way round the ring, so windings are probably lost. Sample more finely or, if "
            "the positions are unwrapped and the drift is periodic, leave period out."
        )
