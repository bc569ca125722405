"""From the arguments that all ensemble verbs share to a checked `Run`."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pathep import _checks
from pathep._checks import describe, is_traced
from pathep._numerics import devices
from pathep._numerics.arrays import replaced
from pathep._tracing.programs import Program, function, shaped, trace
from pathep.ensemble import noise
from pathep.ensemble.kernel import Job, Layout, state_size
from pathep.ensemble.observers import Observer
from pathep.ensemble.walkers import Diffusing, Jumping, OnGrid, Switching, Walker
from pathep.models.base import Law, Model, require_model
from pathep.models.flow import DiffusionLaw
from pathep.models.jumps import JumpLaw
from pathep.models.switching import SwitchingDiffusion, SwitchingLaw

_MOST_STEPS = 2**31 - 2**10
_MOST_PATHS = 2**31


@dataclasses.dataclass(frozen=True)
class Run:
    """Which paths to simulate, and for how long."""

    job: Job
    given: Any
    """The starts `(x, mode)`, each with a first axis of length 1 or `n_paths`; None if drawn."""
    n_paths: int
    burn_in: float
    duration: float
    dt: float | None
    progress: bool | None

    @property
    def law(self) -> Any:
        return self.job.walker.law

    @property
    def on_grid(self) -> bool:
        return isinstance(self.job.walker, OnGrid)

    @property
    def traced(self) -> bool:
        return _checks.under_trace(self.job, self.given)

    def observing(self, observer: Observer) -> "Run":
        return dataclasses.replace(self, job=replaced(self.job, observer=observer))

    def held_fixed(self) -> "Run":
        """The same run, with no derivative."""
        fix = lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf
        job, given = jax.tree.map(fix, (self.job, self.given))
        return dataclasses.replace(self, job=job, given=given)

    def refined(self, level: int, n_paths: int) -> "Run":
        """Some of the Brownian paths again, from starts all over the batch, with the step halved
        `level` times."""
        assert self.dt is not None
        dt = self.dt / 2**level
        _steps_in("duration + burn_in", self.burn_in + self.duration, dt)
        walker = replaced(self.job.walker, **_grid(dt, level, self.law.dtype))
        spread = np.linspace(0, self.n_paths - 1, n_paths).astype(int)
        given = jax.tree.map(lambda a: a[spread] if len(a) > 1 else a, self.given)
        job = replaced(self.job, walker=walker)
        return dataclasses.replace(self, job=job, given=given, n_paths=n_paths, dt=dt)

    def marks(self, times: np.ndarray) -> np.ndarray:
        """These times as the walker counts them."""
        if self.on_grid:
            return np.rint(np.asarray(times) / self.dt).astype(np.int32)
        return np.asarray(times, self.law.dtype)

    def time_of(self, marks: Any) -> Any:
        return marks * self.dt if self.on_grid else marks

    @property
    def window(self) -> np.ndarray:
        return np.array([self.burn_in, self.burn_in + self.duration])

    def starts(self, paths: Any) -> Any:
        """The given starts of these paths. Those past the last, which fill a block, repeat it."""
        return jax.tree.map(lambda a: a[paths.clip(0, len(a) - 1)], self.given)

    def layout(self, n_devices: int = 1) -> Layout:
        """One width for any number of paths, so that no other is compiled, unless a block would
        be nearly empty for a long time."""
        size = state_size(self.job)
        if not devices.on_cpu():
            zero = jax.eval_shape(lambda: self.job.observer.zero(self.law))
            lane_bytes = sum(8 * leaf.size for leaf in jax.tree.leaves(zero))
            return Layout.wide(size, -(-self.n_paths // n_devices), lane_bytes)
        long = not self.on_grid or self.marks(self.window)[1] >= 100_000
        few = self.n_paths == 1 or (long and 32 * self.n_paths <= Layout.cache_width(size))
        if few:
            return Layout.blocked(size, 1)
        # A step of one coordinate is so quick that it takes more paths to pay for starting it.
        light = size == 1 and self.job.walker.lockstep
        return Layout.blocked(size, Layout.cache_width(size) * (2 if light else 1))


def plan(
    model: Model,
    x0: Any,
    key: Any,
    duration: Any,
    n_paths: Any,
    dt: Any,
    burn_in: Any,
    method: str | None,
    progress: bool | None,
) -> Run:
    """Check the arguments of an ensemble verb. The run observes nothing yet."""
    require_model(model)
    key, n_paths = _checks.random_key(key), _checks.count("n_paths", n_paths)
    if n_paths > _MOST_PATHS:
        raise ValueError(f"n_paths must be at most {_MOST_PATHS}, a stream each; got {n_paths}.")
    duration = _checks.positive("duration", duration)
    burn_in = _checks.positive("burn_in", burn_in, or_zero=True)
    dt = None if dt is None else _checks.positive("dt", dt)
    _checks.choice("method", method, (None, "euler", "heun"))
    if callable(x0):
        draw, given = _drawn_start(model, x0), None
        like = draw.output[0]
    else:
        draw, given = None, _given_start(model, x0, n_paths)
        like = shaped(given[0].shape[1:], given[0].dtype)
    law = model._law(like.shape, _checks.float_for(like))
    if isinstance(law, JumpLaw) and law.dtype != _checks.default_float():
        law = model._law(like.shape, _checks.default_float())  # Counts have no precision to follow.
    if given is not None:
        given = _checked_start(law, *given)
    walker = _walker(law, key, burn_in, duration, dt, method)
    run = Run(Job(walker, Observer(), draw), given, n_paths, burn_in, duration, dt, progress)
    if isinstance(law, DiffusionLaw) and law.stiff and not run.traced:
        _check_first_step(run)
    return run


def _check_first_step(run: Run) -> None:
    walker, draw = run.job.walker, run.job.draw_start
    x = run.given[0][0] if draw is None else draw(walker.streams.start_key(np.uint32(0)))[0]
    run.law.check_step(x.astype(run.law.dtype), 0 * walker.dt, walker.dt, walker.method)


def _walker(
    law: Law, key: Any, burn_in: float, duration: float, dt: float | None, method: str | None
) -> Walker:
    if isinstance(law, JumpLaw):
        if method is not None:
            raise ValueError(
                f"method must be None for a jump model, which is exact; got {method!r}."
            )
        end = np.asarray(burn_in + duration, law.dtype)
        return Jumping(law.over_times(np.array([0 * end, end])), noise.streams(key, (1,)), end)  # type: ignore[arg-type]
    if not isinstance(law, DiffusionLaw | SwitchingLaw):
        raise TypeError(
            "model must say how to draw a step, and a Lagrangian only says what one costs. Write "
            "it as a pp.Diffusion to simulate it."
        )
    if dt is None:
        raise ValueError("dt must be given for a diffusion: it is the time step. Got None.")
    _steps_in("duration", duration, dt)
    _steps_in("burn_in", burn_in, dt)
    _steps_in("duration + burn_in", burn_in + duration, dt)
    kind, flow = (Switching, law.flow) if isinstance(law, SwitchingLaw) else (Diffusing, law)
    streams = noise.streams(key, flow.noise_shape)
    return kind(law, streams, method=method or flow.default_method, **_grid(dt, 0, law.dtype))


def _grid(dt: float, level: int, dtype: Any) -> dict[str, Any]:
    step, root = np.asarray(dt, dtype), np.asarray(math.sqrt(dt), dtype)
    return {"dt": step, "root_dt": root, "level": np.asarray(level, np.int32)}


def _steps_in(name: str, span: float, dt: float) -> None:
    if steps_in(name, span, dt) > _MOST_STEPS:
        raise ValueError(
            f"{name} must be at most {_MOST_STEPS} steps; got {span / dt:.3g} steps of {dt:g}. "
            "Take more paths, and shorter ones."
        )


def steps_in(name: str, span: float, dt: float) -> int:
    """span/dt, which must be a whole number but for rounding."""
    steps = round(span / dt)
    if abs(span / dt - steps) > min(1e-6 * steps, 1e-2):
        raise ValueError(
            f"dt must divide {name}; got {name} = {span:g}, which is {span / dt:.9g} steps of "
            f"dt = {dt:g}. {name} = {max(steps, 1) * dt:.12g} would do."
        )
    return steps


def _parts(model: Model, x0: Any, name: str) -> tuple[Any, Any]:
    if not isinstance(model, SwitchingDiffusion):
        return x0, None
    # A list of two numbers could as well be a position that lacks its mode.
    nested = isinstance(x0, list) and len(x0) == 2 and np.ndim(x0[0]) > 0
    if not (isinstance(x0, tuple) or nested) or len(x0) != 2:
        raise TypeError(f"{name} must be a tuple (x, mode) for this model; got {describe(x0)}.")
    return x0[0], x0[1]


def _as_state(model: Model, x: Any) -> Any:
    """A scalar stands for a state of one coordinate, or for a uniform one if the shape is set."""
    shape = getattr(model, "shape", None) or (1,)
    return (jnp if is_traced(x) else np).broadcast_to(x, shape) if x.ndim == 0 else x


def _drawn_start(model: Model, x0: Any) -> Program:
    def tidy(value: Any) -> tuple[Any, Any]:
        x, mode = _parts(model, value, "What x0 returns")
        x = jnp.asarray(_as_state(model, jnp.asarray(x)))
        if x.ndim != model._state_ndim or (mode is not None and jnp.size(mode) != 1):
            raise ValueError(f"x0 must return one state for one key; got shape {x.shape}.")
        return x, None if mode is None else jnp.reshape(jnp.asarray(mode), ())

    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    return trace("x0", function("x0", x0, "key"), [key], tidy)


def _given_start(model: Model, x0: Any, n_paths: int) -> tuple[Any, Any]:
    x, mode = _parts(model, x0, "x0")
    x = _as_state(model, _checks.real_array("x0", x))
    x = x[None] if x.ndim == model._state_ndim else x
    if x.ndim != model._state_ndim + 1 or len(x) not in (1, n_paths) or x.size == 0:
        raise ValueError(
            f"x0 must be one state, or a batch of n_paths = {n_paths} states along its first axis; "
            f"got shape {x.shape}."
        )
    if mode is not None:
        mode = _checks.real_array("x0's mode", mode).reshape(-1)
        if len(mode) not in (1, n_paths):
            raise ValueError(
                f"x0's mode must be one number, or n_paths = {n_paths} of them; got {len(mode)}."
            )
    return x, mode


def _checked_start(law: Any, x: Any, mode: Any) -> tuple[Any, Any]:
    if not is_traced(x):
        if isinstance(law, JumpLaw):
            law.check_states("x0", _checks.whole_numbers("x0", x))
        elif not np.isfinite(x).all():
            raise ValueError(f"x0 must be finite; got {x[~np.isfinite(x)][0]}.")
        x = x.astype(law.state_dtype)
    if mode is not None and not is_traced(mode):
        mode = _checks.whole_numbers("x0's mode", mode)
        law.check_modes("x0's mode", mode)
    return x, mode
