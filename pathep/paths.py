"""Paths: states at given times, and states held between jumps."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._checks import first_index, is_traced, real_array, whole_numbers

NO_JUMP = -1
"""The channel of a hold that ends in no jump: the last one, or padding."""

_TOLERATED_ROUNDING = 0.01
"""How much of a typical increment may be lost in a cast to float32."""


class _Record(eqx.Module):
    """What both kinds of path share. Actions see a path only through this."""

    x: Array
    _times: Array | None
    # Lengths of the steps, where they are known better than the differences of the times.
    _dt: Array | None
    _state_ndim: int = eqx.field(static=True)

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """A path from fields that are known to be valid."""
        path = object.__new__(cls)
        for name, value in fields.items():
            object.__setattr__(path, name, value)
        return path

    def _with(self, **changes: Any) -> Self:
        return self._of(**(vars(self) | changes))

    @property
    def _axis(self) -> int:
        return self.x.ndim - 1 - self._state_ndim

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.x.shape[: self._axis]

    @property
    def _state_shape(self) -> tuple[int, ...]:
        return self.x.shape[self._axis + 1 :]

    @property
    def _n_times(self) -> int:
        return self.x.shape[self._axis]

    @property
    def t(self) -> Array:
        """The times: shared, or a row a path."""
        if self._times is not None:
            return self._times
        assert self._dt is not None
        return jnp.arange(self._n_times, dtype=self._dt.dtype) * self._dt

    def _durations(self) -> Array:
        """The length of each step, with shape `(n_steps,)` or `(*batch, n_steps)`."""
        if self._dt is None:
            return jnp.diff(self.t, axis=-1)
        return self._dt if self._dt.ndim else jnp.broadcast_to(self._dt, (self._n_times - 1,))

    def _backwards(self, **changes: Any) -> Self:
        """The same states in the opposite order, on the times −t[::-1]."""
        dt = self._dt if self._dt is None or self._dt.ndim == 0 else self._dt[..., ::-1]
        x = jnp.flip(self.x, self._axis)
        return self._with(x=x, _times=-self.t[..., ::-1], _dt=dt, **changes)

    def _split(self) -> tuple[Self, dict[str, Array]]:
        """What the paths share, and what each has of its own, with one batch axis."""
        rank, n = len(self._batch), math.prod(self._batch)
        own = {
            name: array.reshape(n, *array.shape[rank:])
            for name, array in vars(self).items()
            if hasattr(array, "shape") and (name == "x" or array.ndim == rank + 1 > 1)
        }
        return self._with(**dict.fromkeys(own)), own

    def _summary(self, unit: str) -> str:
        parts = [f"{self._n_times} {unit}", f"state {self._state_shape}", str(self.x.dtype)]
        if self._batch:
            parts.insert(0, f"batch {self._batch}")
        if not is_traced(self) and self.x.size:
            t = np.asarray(self.t)
            parts.append(f"t from {np.nanmin(t):g} to {np.nanmax(t):g}")
        return f"{type(self).__name__}({', '.join(parts)})"


class Path(_Record):
    """States at given times: one path, or a batch.

    Args:
        x: The states, `(*batch, n_times, *state)`. A 1-D array counts as `(n_times, 1)`.
        t: The times, `(n_times,)` or `(*batch, n_times)`, or a scalar step from t = 0.
        mode: For a switching diffusion, `(*batch, n_times)`. `mode[i]` is held from `t[i]` to
            `t[i+1]`, so a change between two frames is a switch at the later one.
        mask: True at the valid frames, `(*batch, n_times)`. Steps that touch a masked frame count
            nothing, and such a frame may hold NaN.

    >>> pp.Path([0.0, 0.3, 0.1], 0.5)
    Path(3 frames, state (1,), float64, t from 0 to 1)
    """

    mode: Array | None
    mask: Array | None
    # The mode in which each frame is reached. Reversal needs it to keep a switch at the last
    # frame, which becomes a switch at the first.
    _arrival: Array | None
    # Whether positions on a ring are known to be unwrapped, as those of `simulate` are.
    _unwrapped: bool = eqx.field(static=True)

    def __init__(self, x: Any, t: Any, *, mode: Any = None, mask: Any = None):
        x, t = _states(x), real_array("t", t)
        mask = None if mask is None else _mask(mask)
        mode = None if mode is None else real_array("mode", mode)
        rows = {"t": t if t.ndim else None, "mode": mode, "mask": mask}
        axis = _time_axis(x.shape, rows)
        if x.shape[axis] < 2:
            raise ValueError(
                f"x must hold at least two frames, as (*batch, n_times, dim); got shape {x.shape}. "
                "If that is (dim, n_times), transpose it."
            )
        if not is_traced(mask):
            valid = np.broadcast_to(True if mask is None else mask, x.shape[: axis + 1])
            _check_frames(x, t, valid, masked=mask is not None)
            if mode is not None and not is_traced(mode):
                mode = whole_numbers("mode", mode if mask is None else np.where(mask, mode, 0))
        self.x = jnp.array(x) if isinstance(x, np.ndarray) else x
        self._times, self._dt = _clock(t) if t.ndim else (None, _floats(t))
        self._state_ndim = x.ndim - 1 - axis
        self.mode = None if mode is None else jnp.array(mode)
        self.mask = None if mask is None else jnp.array(mask)
        self._arrival = None
        self._unwrapped = False

    def __repr__(self) -> str:
        return self._summary("frames")

    def _with_state_ndim(self, ndim: int) -> Self:
        """The same path, with its last `ndim` axes read as one state."""
        if ndim == self._state_ndim:
            return self
        rows = {"t": self._times, "mode": self.mode, "mask": self.mask}
        axis = self.x.ndim - 1 - ndim
        if not _fits(self.x.shape, axis, rows) or self.x.shape[axis] < 2:
            raise ValueError(
                f"path.x must be (*batch, n_times, *state), with {ndim} state axes for this model; "
                f"got shape {self.x.shape}, with time along axis {self._axis}."
            )
        return self._with(_state_ndim=ndim)

    def _arrivals(self) -> Array:
        """The mode in which each frame is reached."""
        assert self.mode is not None
        if self._arrival is not None:
            return self._arrival
        before = jnp.concatenate([self.mode[..., :1], self.mode[..., :-1]], axis=-1)
        if self.mask is None:
            return before
        return jnp.where(jnp.roll(self.mask, 1, axis=-1), before, self.mode)

    def _reversed(self) -> Self:
        mask = None if self.mask is None else self.mask[..., ::-1]
        if self.mode is None:
            return self._backwards(mask=mask)
        mode, arrival = self._arrivals()[..., ::-1], self.mode[..., ::-1]
        return self._backwards(mask=mask, mode=mode, _arrival=arrival)


class JumpPath(_Record):
    """States held between jumps: `x[i]` is held from `t[i]` to `t[i+1]`.

    Args:
        x: The n states, `(*batch, n, dim)`. A 1-D array counts as `(n, 1)`.
        t: The n + 1 times: the start, the n − 1 jumps, and the end of the observation.
        channel: The channel of each jump, `(*batch, n − 1)`. It is needed only where two channels
            make the same step.

    Paths of unequal length form a batch when padded with their last state, their last time and
    channel −1.

    >>> pp.JumpPath([0, 1, 0], [0.0, 0.4, 1.1, 2.0])
    JumpPath(3 holds, state (1,), int64, t from 0 to 2)
    """

    channel: Array | None

    def __init__(self, x: Any, t: Any, *, channel: Any = None):
        x, t = whole_numbers("x", _states(x)), real_array("t", t)
        *batch, n, _ = x.shape
        if n == 0 or t.shape not in ((n + 1,), (*batch, n + 1)):
            raise ValueError(
                f"t must hold one time more than x holds states (the start, each jump, the end): "
                f"shape {(*batch, n + 1)} for x of shape {x.shape}, read as (*batch, n, dim); got "
                f"{t.shape}. If x is (dim, n), transpose it."
            )
        if channel is not None:
            channel = whole_numbers("channel", channel)
            if channel.shape != (*batch, n - 1):
                raise ValueError(
                    f"channel must hold one entry a jump, shape {(*batch, n - 1)}; "
                    f"got {channel.shape}."
                )
        if not is_traced(t):
            _check_times(t, np.ones(t.shape, bool))
        self.x = jnp.asarray(x)
        self._times, self._dt = _clock(t)
        self._state_ndim = 1
        self.channel = None if channel is None else jnp.asarray(channel)

    def __repr__(self) -> str:
        return self._summary("holds")


def _states(x: Any) -> Any:
    array = x if isinstance(x, jax.Array) and x.dtype.kind == "f" else real_array("x", x)
    if array.ndim == 0:
        raise ValueError(f"x must be an array of shape (*batch, n_times, dim); got the scalar {x}.")
    return array[:, None] if array.ndim == 1 else array


def _mask(mask: Any) -> Any:
    mask = real_array("mask", mask)
    if not is_traced(mask) and mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must be True at valid frames and False elsewhere; got other values.")
    return mask.astype(bool)


def _floats(t: Any) -> Array:
    return jnp.array(t, _checks.float_for(t))


def _clock(t: Any) -> tuple[Array, Array | None]:
    """The times, and their differences too if a cast to float32 would blur those."""
    blurred = isinstance(t, np.ndarray) and t.dtype.itemsize > _checks.float_for(t).itemsize
    return _floats(t), _floats(np.diff(t)) if blurred else None


def _fits(shape: tuple[int, ...], axis: int, rows: dict[str, Any]) -> bool:
    """Whether each of the rows has one entry a frame, if time runs along `axis`."""
    allowed = (shape[axis : axis + 1], shape[: axis + 1])
    return axis >= 0 and all(row is None or row.shape in allowed for row in rows.values())


def _time_axis(shape: tuple[int, ...], rows: dict[str, Any]) -> int:
    """The last axis of x along which time can run. A model with `shape=` may pick an earlier."""
    fitting = [axis for axis in range(len(shape) - 1) if _fits(shape, axis, rows)]
    if fitting:
        # An axis of length 1, such as the components of a scalar field, is not time.
        return max(fitting, key=lambda axis: (shape[axis] > 1, axis))
    name = next(name for name in rows if not _fits(shape, len(shape) - 2, {name: rows[name]}))
    hint = ""
    if rows[name].shape[-1:] == shape[-1:]:
        hint = (
            " If x is (dim, n_times), transpose it; if it is (n_paths, n_times), pass x[..., None]."
        )
    raise ValueError(
        f"{name} must have one entry a frame: shape {shape[:-1]} for x of shape {shape}, read as "
        f"(*batch, n_times, dim); got {rows[name].shape}.{hint}"
    )


def _check_frames(x: Any, t: Any, valid: np.ndarray, masked: bool) -> None:
    if not is_traced(t):
        if t.ndim == 0:
            _checks.positive("t, as a step,", t)
        elif t.ndim == 1 and not masked:
            _check_times(t, np.ones(t.shape, bool))
        else:
            _check_times(np.broadcast_to(t, valid.shape), valid)
    if is_traced(x):
        return
    frames = np.asarray(x).reshape(*valid.shape, -1 if x.size else 0)
    if not np.isfinite(frames).all():
        bad = valid & ~np.isfinite(frames).all(axis=-1)
        if bad.any():
            raise ValueError(
                f"x must be finite; got NaN or inf in {bad.sum()} frames, first at index "
                f"{first_index(bad)}. Mark missing frames with mask=."
            )
    _check_precision("x", frames, valid)
    if not is_traced(t) and t.ndim and (np.diff(t) == 0).any():
        moves = (frames[..., 1:, :] != frames[..., :-1, :]).any(axis=-1)
        bad = (np.diff(t) == 0) & moves & valid[..., 1:] & valid[..., :-1]
        if bad.any():
            raise ValueError(
                f"t must increase; got two different states at one time, at index "
                f"{first_index(bad)}. Mask one, or if the times are rounded pass their step as t."
            )


def _check_times(t: np.ndarray, valid: np.ndarray) -> None:
    bad = valid & ~np.isfinite(t)
    if bad.any():
        raise ValueError(f"t must be finite; got {t[bad][0]} at index {first_index(bad)}.")
    latest = np.maximum.accumulate(np.where(valid, t, -np.inf), axis=-1)
    bad = valid & (t < latest)
    if bad.any():
        raise ValueError(
            f"t must increase; it goes backwards at index {first_index(bad)}, from "
            f"{latest[bad][0]} to {t[bad][0]}."
        )
    _check_precision("t", t[..., None], valid)


def _check_precision(name: str, frames: np.ndarray, valid: np.ndarray) -> None:
    """Refuse 64-bit frames whose increments would not survive the cast to 32 bits."""
    if frames.dtype.itemsize <= 4 or _checks.default_float() == np.float64:
        return
    if name == "x" and frames.dtype.kind != "f":
        whole_numbers(name, frames)
        return
    steps = valid[..., 1:] & valid[..., :-1]
    with np.errstate(invalid="ignore", over="ignore"):
        exact = np.diff(frames.astype(np.float64), axis=-2)[steps]
        lost = np.diff(frames.astype(np.float32), axis=-2)[steps] - exact
    if not (np.abs(lost).sum(axis=0) <= _TOLERATED_ROUNDING * np.abs(exact).sum(axis=0)).all():
        raise ValueError(
            f"{name} loses its increments in float32: its values reach "
            f"{np.abs(frames[valid]).max():.3g}, and a typical step is {np.abs(exact).mean():.3g}. "
            f"Call {_checks.X64_SWITCH} first, or subtract the offset."
        )
