"""Simulated paths that are kept."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pathep import _checks
from pathep._numerics import devices
from pathep.ensemble import driver, kernel, traced
from pathep.ensemble.groups import Group
from pathep.ensemble.kernel import Reading
from pathep.ensemble.run import Run, plan, steps_in
from pathep.ensemble.walkers import Leg
from pathep.models.base import Model
from pathep.paths import NO_JUMP, JumpPath, Path, assembled

_SHARE_OF_MEMORY = 0.3
"""A path exists up to three times over while it is put together."""

_ENTRIES_A_CALL = 2**19
_EVENTS_BEFORE_FORECAST = 2**22


def simulate(
    model: Model,
    x0: Any,
    *,
    key: Any,
    duration: float,
    n_paths: int | None = None,
    dt: float | None = None,
    burn_in: float = 0.0,
    method: str | None = None,
    progress: bool | None = None,
    save_every: int = 1,
) -> Any:
    """Draw paths of a model and keep them.

    Args:
        model: Any model but a `Lagrangian`.
        x0: One state, a batch of `n_paths` states, or a function `key -> state`. A 1-D array is
            always one state. With modes a state is the tuple `(x, mode)`.
        key: A JAX key. Path i is the same whatever `n_paths` is.
        duration: How long to measure, after `burn_in`.
        n_paths: The size of the batch. Without it there is one path, with no batch axis.
        dt: The time step of a diffusion. Jump models are simulated exactly, event by event; their
            `dt` only says where to sample.
        burn_in: The clock starts at 0, and the path at this time.
        method: `"euler"` or `"heun"`. The default is Heun's, which has weak order 2, unless D
            depends on x.
        progress: Whether to show a bar. By default long runs do, on a terminal or in a notebook.
        save_every: Keep every so many steps.

    Returns:
        A `Path`, with positions on a ring unwrapped, or for a jump model without `dt` a `JumpPath`.
        With `save_every=1` a switching diffusion also keeps a frame at each switch, so its paths
        have a row of times each, and masked frames at the end to make up the length.

    >>> trap = pp.Diffusion(lambda x, t: -x, 1.0)
    >>> pp.simulate(trap, [0.0, 1.0], key=jax.random.key(0), duration=2, dt=0.01, n_paths=3)
    Path(batch (3,), 201 frames, state (2,), float64, t from 0 to 2)
    """
    size = 1 if n_paths is None else n_paths
    run = plan(model, x0, key, duration, size, dt, burn_in, method, progress)
    save_every = _checks.count("save_every", save_every)
    if run.dt is None and save_every != 1:
        raise ValueError(
            f"save_every must be 1 when every jump is kept; got {save_every}. To thin a jump "
            "model's path, give dt, the time between samples."
        )
    every_event = run.dt is None or (run.law.has_modes and save_every == 1)
    pick = (lambda a: a[0]) if n_paths is None else (lambda a: a)
    return _events(run, pick) if every_event else _frames(run, save_every, pick)


def _require_room(run: Run, frames: float, frame_bytes: int, basis: str = "") -> None:
    needed, room = run.n_paths * frames * frame_bytes, _SHARE_OF_MEMORY * devices.memory()
    if needed > room:
        raise ValueError(
            f"{run.n_paths} paths of {frames:.3g} frames{basis} need {needed / 1e9:.3g} GB of "
            f"memory, and there is room for {room / 1e9:.3g} GB. Keep fewer frames with save_every "
            "(for jumps, with dt), or keep none, with accumulate or medium_entropy."
        )


def _state_bytes(run: Run) -> int:
    return math.prod(run.law.shape) * np.dtype(run.law.state_dtype).itemsize + 8 * run.law.has_modes


def _frames(run: Run, save_every: int, pick: Any) -> Path:
    assert run.dt is not None
    n_steps = steps_in("duration", run.duration, run.dt)
    if n_steps % save_every:
        raise ValueError(f"save_every must divide the {n_steps} steps; got {save_every}.")
    _require_room(run, n_steps // save_every + 1, _state_bytes(run))
    times = np.linspace(run.window[0], run.window[1], n_steps // save_every + 1)
    reading = states_at(run, times, save_every)
    put = lambda a: None if a is None else jnp.asarray(pick(a))
    dtype = run.law.dtype
    return _path(
        run,
        put(reading.x),
        times.astype(dtype),
        np.asarray(run.dt * save_every, dtype),
        put(reading.mode),
    )


def states_at(run: Run, times: np.ndarray, steps_apart: int) -> Reading:
    """The states of all paths at these times, `(paths, times, ...)`."""
    marks = run.marks(times)
    if run.traced:
        return traced.readings(run, marks, states=True)
    work = functools.partial(_sample, marks=marks, steps_apart=steps_apart)
    whole, done = None, 0
    for reading in driver.sweep(run, work, repack=False):
        if whole is None:
            whole = jax.tree.map(lambda a: np.empty((run.n_paths, *a.shape[1:]), a.dtype), reading)
        for into, part in zip(jax.tree.leaves(whole), jax.tree.leaves(reading), strict=True):
            into[done : done + len(part)] = part
        done += len(reading.x)
    assert whole is not None
    return whole


def _sample(group: Group, marks: np.ndarray, steps_apart: int) -> Reading:
    """Close frames are taken many to a call, and distant ones one by one."""
    engine = group.engine
    entries = engine.layout.width * kernel.state_size(engine.run.job)
    at_once = min(_ENTRIES_A_CALL // entries, 4096, 4096 * 512 // (entries * steps_apart))
    at_once = min(at_once, 1 << (len(marks) - 2).bit_length())
    if at_once < 4 or (not engine.run.on_grid and len(marks) < 32):
        return group.visit(marks, states=True)
    parts = [group.visit(marks[:1], states=True)]
    for first in range(1, len(marks), at_once):
        engine.check_stop()
        some = marks[first : first + at_once]
        padded = np.pad(some, (0, at_once - len(some)), "edge")
        group.blocks[0], part = engine.call(
            _close_frames, group.blocks[0], group.mark, padded, static=(steps_apart < 8,)
        )
        kept = np.s_[: group.count, : len(some)]
        parts.append(jax.tree.map(lambda a, kept=kept: np.asarray(a)[kept], part))
        group.mark = some[-1]
        group.clock[:] = engine.run.window[1] * group.mark / marks[-1]
    group.read(marks[-1])()
    return jax.tree.map(lambda *a: np.concatenate(a, axis=1), *parts)


def _close_frames(job: Any, layout: Any, lanes: Any, since: Any, marks: Any, dense: bool) -> Any:
    return kernel.sample(job, layout.drawing_less() if dense else layout, lanes, since, marks)


def _path(run: Run, x: Any, t: Any, dt: Any, mode: Any, mask: Any = None) -> Path:
    return assembled(Path, x, t, dt, len(run.law.shape), mode=mode, mask=mask)


def _events(run: Run, pick: Any) -> Path | JumpPath:
    if run.traced:
        raise TypeError(
            "simulate cannot keep every jump or switch under jit, vmap or grad, because their "
            "number depends on the draw. Call it eagerly, sample on a grid (with dt for jumps, "
            "save_every > 1 for modes), or use accumulate or medium_entropy."
        )
    if run.on_grid:
        _require_room(run, run.duration / run.dt, _event_bytes(run))  # type: ignore[operator]
    parts = list(driver.sweep(run, _record, repack=False, shared=False))
    counts = np.concatenate([part["live"].sum(axis=1) for part in parts])
    frames = np.arange(counts.max())

    def whole(name: str) -> np.ndarray:
        """Each path's events, with its last one repeated to the end."""
        first = parts[0][name]
        out = np.empty((run.n_paths, len(frames), *first.shape[2:]), first.dtype)
        done = 0
        for part in parts:
            rows = np.arange(len(part[name]))
            last = np.minimum(frames[None], counts[done + rows, None] - 1)
            out[done + rows] = part[name][rows[:, None], last]
            done += len(rows)
        return out

    live, t = frames[None] < counts[:, None], whole("t")
    t[frames[None] >= counts[:, None] - 1] = run.window[1]
    # Differences of float32 times would not give back the lengths of the steps.
    dt = pick(np.where(live, whole("dt"), 0)[:, 1:]) if t.dtype == np.float32 else None
    if run.on_grid:
        return _path(run, pick(whole("x")), pick(t), dt, pick(whole("mode")), pick(live))
    channel = np.where(live, whole("channel"), NO_JUMP)[:, 1:-1].astype(_checks.default_int())
    return assembled(JumpPath, pick(whole("x")[:, :-1]), pick(t), dt, 1, channel=pick(channel))


def _event_bytes(run: Run) -> int:
    return _state_bytes(run) + 24


def _record(group: Group) -> dict[str, np.ndarray]:
    """The state at the start of the window, and after each event in it."""
    engine, run = group.engine, group.engine.run
    leg = Leg(*run.marks(run.window))
    opening = group.visit(run.marks(run.window[:1]), states=True)
    n = int(
        np.clip(_ENTRIES_A_CALL // (8 * engine.layout.width * kernel.state_size(run.job)), 4, 4096)
    )
    parts: list[Any] = []
    while not parts or parts[-1]["live"][:, -1].any():
        engine.check_stop()
        group.blocks[0], events = engine.call(kernel.record, group.blocks[0], leg, static=(n,))
        parts.append(
            {name: np.asarray(a)[: group.count] for name, a in events.items() if a is not None}
        )
        going, now = parts[-1]["live"][:, -1], parts[-1]["t"][:, -1]
        group.clock[:] = np.where(going, now, run.window[1]).mean()
        frames = (len(parts) - 1) * n + parts[-1]["live"].sum(axis=1).max()
        _require_room(run, frames, _event_bytes(run), " or more")
        if frames * engine.width > _EVENTS_BEFORE_FORECAST:
            covered = max((group.clock[0] - run.burn_in) / run.duration, 1e-300)
            _require_room(run, frames / covered, _event_bytes(run), ", at the pace so far,")
    group.mark = leg.until
    group.read(leg.until)()
    first = {name: np.ones_like(a[:, :1]) for name, a in parts[0].items()}
    first |= {"x": opening.x, "t": first["t"] * run.burn_in}
    if opening.mode is not None:
        first["mode"] = opening.mode
    return {name: np.concatenate([p[name] for p in (first, *parts)], axis=1) for name in first}
