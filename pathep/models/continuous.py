"""What all models with a continuous state share: rings, parity, and the steps of a `Path`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import describe, is_traced, parameter, real_array, warn
from pathep._numerics.arrays import replaced
from pathep.models.base import Law, Step
from pathep.paths import Path, backwards, durations, extent, is_unwrapped


class Ring(eqx.Module):
    """The periods of the coordinates, and their inverses. Both are 0 where there is none."""

    period: Array
    inverse: Array

    def wrap(self, x: Array) -> Array:
        """x in [0, period)."""
        return x - self.period * jnp.floor(x * self.inverse)

    def shortest(self, dx: Array) -> Array:
        """dx, the short way round."""
        return dx - self.period * jnp.round(dx * self.inverse)


class ContinuousLaw(Law):
    """A law for a `Path` of real positions."""

    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    time_dependent: bool = eqx.field(static=True)
    parity: Array | None
    ring: Ring | None

    def wrap(self, x: Array) -> Array:
        return x if self.ring is None else self.ring.wrap(x)

    def mirror(self, x: Array) -> Array:
        """εx, for one state or for many."""
        if self.parity is None:
            return x
        return x * jnp.broadcast_to(self.parity, x.shape)

    def prepare(self, path: Any) -> Path:
        if not isinstance(path, Path):
            raise TypeError(f"path must be a pp.Path for this model; got {describe(path)}.")
        if self.has_modes != (path.mode is not None):
            raise ValueError(
                "path must have mode= for a switching diffusion; got none."
                if self.has_modes
                else "path has modes, but the model has none: use pp.SwitchingDiffusion."
            )
        if self.ring is not None and not is_unwrapped(path) and not is_traced(path, self.ring):
            _warn_of_long_steps(path, self.ring)
        return path if path.x.dtype == self.dtype else replaced(path, x=path.x.astype(self.dtype))

    def steps(self, path: Path) -> tuple[Step, Array | None]:
        step, valid = frames_to_steps(path, self.dtype)
        if self.ring is not None and not is_unwrapped(path):
            ring = Ring(self.ring.period[None], self.ring.inverse[None])
            step = step._replace(dx=ring.shortest(step.dx))
        return step, valid

    def reverse(self, path: Path) -> Path:
        back = backwards(path, self.mirror_mode)
        return replaced(back, x=self.mirror(back.x))

    def mirror_mode(self, mode: Array) -> Array:
        return mode


def frames_to_steps(path: Path, dtype: Any) -> tuple[Step, Array | None]:
    """The steps between the frames of one path, and which of them are valid.

    A masked frame takes the values of a valid one, so that no NaN reaches a gradient.
    """
    x, t, dt, valid = path.x, path.t.astype(dtype), durations(path).astype(dtype), None
    if path.mask is not None:
        valid, spare = path.mask[:-1] & path.mask[1:], jnp.argmax(path.mask)
        x = jnp.where(path.mask.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.nan_to_num(x[spare])[None])
        t = jnp.where(path.mask, t, jnp.nan_to_num(t[spare]))
        dt = jnp.where(valid, dt, 0)
        x_next = jnp.where(valid.reshape(-1, *[1] * (x.ndim - 1)), x[1:], x[:-1])
    else:
        x_next = x[1:]
    return Step(x[:-1], x_next, x_next - x[:-1], t[:-1], dt), valid


def over_time(dt: Array, dx: Array, cost: Any) -> Array:
    """`cost(dt)` of a step. One that takes no time is free if it stays put, else impossible."""
    instant = jnp.where((dx == 0).all(), 0, jnp.inf).astype(dt.dtype)
    return jnp.where(dt == 0, instant, cost(jnp.where(dt == 0, 1, dt)))


def checked_parity(parity: Any) -> Any:
    """The signs as nested tuples, or None if all are even."""
    if parity is None:
        return None
    signs = real_array("parity", parity)
    if is_traced(signs) or not np.isin(signs, (1, -1)).all():
        raise ValueError(f"parity must be +1 or −1 for each coordinate; got {describe(parity)}.")
    return signs.shape, tuple(signs.astype(int).ravel().tolist())


def checked_period(period: Any) -> Any:
    """The periods as an array, with inf for a coordinate that has none."""
    if period is None:
        return None
    if isinstance(period, list | tuple):
        period = [np.inf if length is None else length for length in period]
    period = parameter("period", period)
    if not is_traced(period) and not (period > 0).all():
        raise ValueError(
            f"period must be positive, or None or inf for a coordinate on the line; got {period}."
        )
    return period


def parity_for(parity: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    if parity is None:
        return None
    signs = _one_a_coordinate("parity", np.reshape(parity[1], parity[0]), shape)
    return None if (signs == 1).all() else signs.astype(dtype)


def ring_for(period: Any, shape: tuple[int, ...], dtype: Any) -> Ring | None:
    if period is None:
        return None
    xp: Any = jnp if is_traced(period) else np
    period = _one_a_coordinate("period", period if xp is jnp else np.asarray(period), shape)
    period = xp.where(period > 0, period, np.nan)
    return Ring(xp.where(xp.isinf(period), 0, period).astype(dtype), (1 / period).astype(dtype))


def _one_a_coordinate(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    try:
        if len(shape) > 1 or value.shape in ((), shape):
            return (jnp if is_traced(value) else np).broadcast_to(value, shape)
    except ValueError:
        pass
    raise ValueError(
        f"{name} must have one entry for each coordinate of a state of shape {shape}; got shape "
        f"{value.shape}. If a path is (dim, n_times), transpose it."
    )


def _warn_of_long_steps(path: Path, ring: Ring) -> None:
    """Steps of nearly half a period mean that others were longer. Unwrapped paths show those."""
    frames = np.moveaxis(np.asarray(path.x), len(extent(path).batch), 0)[:1000]
    if len(frames) <= 10:
        return
    valid = np.broadcast_to(
        True if path.mask is None else path.mask, (*extent(path).batch, extent(path).n_times)
    )
    valid = np.moveaxis(valid, -1, 0)[:1000].reshape(
        frames.shape[: -len(extent(path).state)] + (1,) * len(extent(path).state)
    )
    turns = np.where(valid, frames, np.nan) * np.asarray(ring.inverse)
    unwrapped = np.fmax.reduce(turns) - np.fmin.reduce(turns) > 1.5
    steps = np.diff(turns, axis=0)
    doubtful = np.abs(steps - np.round(steps)) > 0.4
    folded = unwrapped & (np.abs(steps) > 0.5) & (np.abs(steps - np.round(steps)) > 0.2)
    share = (doubtful | folded).sum() / max(np.isfinite(steps).sum(), 1)
    if share > 0.01:
        warn(
            f"{share:.0%} of the steps span nearly half the period or more. Each is taken the "
            "short way round the ring, so windings are probably lost. Sample more finely or, if "
            "the positions are unwrapped and the drift is periodic, leave period out."
        )
