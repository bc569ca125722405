"""The sum of an increment along stored paths."""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._jax.programs import shaped
from pathep._jax.pytrees import replace
from pathep._jax.tracers import is_traced
from pathep._numerics.batches import map_batch
from pathep._types import AnyArray, ArrayLike, PyTree, UserFunction
from pathep.actions import law_and_path
from pathep.laws.generators.base import Generator
from pathep.models.base import Model
from pathep.observables import ChannelWeights, Increment, map_observables
from pathep.paths import (
    NO_JUMP,
    JumpPath,
    Path,
    durations,
    extent,
    precision,
    split,
    with_all_states,
)
from pathep.steps import Step, between_frames


def total(
    increment: UserFunction | PyTree,
    path: Path | JumpPath,
    *,
    period: ArrayLike | None = None,
    model: Model | None = None,
) -> PyTree:
    """Sum `increment(x, x_next, t, dt)` along each stored path, as `pp.accumulate` does in a run.

    Steps that touch a masked frame are left out. A `Path` of whole numbers whose frames are one
    unit of time apart is read as one in discrete time.

    Args:
        increment: What one step adds: a number, an array or a pytree of arrays. With modes, `x` and
            `x_next` are pairs `(x, mode)`. It can also be an observable, or a dict or a tuple of
            increments.
        path: One path or a batch.
        period: For positions that are wrapped on a ring: one number, or one per coordinate, with 0
            for none. They are unwrapped, with each step taken the short way round.
        model: The model, if a current names its channels or an occupation lies on its ring.

    Returns:
        The sums, with the structure that `increment` returns, and the axes of the batch first.

    Raises:
        TypeError: If `path` is not a path, or `increment` takes other arguments.
        ValueError: If a sum is NaN, or `period` or the weights of a current do not fit the path.

    >>> in_1 = lambda x, x_next, t, dt: (x[0] == 1) * dt
    >>> print(pp.thermo.total(in_1, pp.JumpPath([0, 1, 0], [0.0, 0.5, 2.0, 3.0])))
    1.5
    """
    if not isinstance(path, Path | JumpPath):
        raise TypeError(
            f"path must be a pp.Path(x, t) or a pp.JumpPath(x, t); got {_checks.describe(path)}."
        )
    generator, wrap = None, lambda x: x
    if model is not None:
        law, prepared = law_and_path(model, path)
        generator, wrap = law.generator, law.generator.wrap
        path = replace(path, channel=prepared.channel) if isinstance(path, JumpPath) else path
    path = path if isinstance(path, Path) else with_all_states(path)
    if period is not None:
        path, wrap = _unwrapped(path, period)
    (batch, _, shape), dtype = extent(path), precision(path)
    counts, mode = path.x.dtype.kind != "f", getattr(path, "mode", None)
    x = shaped(shape, _checks.default_int() if counts else dtype)
    like = x, None if mode is None else shaped((), _checks.default_int())
    weights = functools.partial(_checked_weights, generator, path)

    def traced(discrete: bool, observable: UserFunction) -> Increment:
        found = Increment.of("increment", observable, like, dtype, discrete, wrap, weights)
        return found.over_times(path.t)

    # Whether dt = 1 may be known only at run time, so the increment is traced in both ways.
    clocks = (False, True) if counts and isinstance(path, Path) else (False,)
    increments = [map_observables(functools.partial(traced, a), increment) for a in clocks]
    common, own = split(replace(path, x=path.x.astype(x.dtype)))
    sums = map_batch(_sum_along_path, (increments, common), own)
    if not is_traced(sums) and any(np.isnan(a).any() for a in jax.tree.leaves(sums)):
        raise ValueError(Increment.nan_message)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), sums)


def _checked_weights(
    generator: Generator | None, path: Path | JumpPath, weights: ChannelWeights
) -> AnyArray:
    """Return the array of weights, after checking that it has an entry for each jump."""
    weights = weights if generator is None else generator.channel_weights(weights)
    if isinstance(weights, Mapping):
        raise TypeError("model must be given, since a path does not hold the names of channels.")
    of_chain = path.x.dtype.kind != "f" and extent(path).state == (1,)
    channel, n = getattr(path, "channel", None), path.x
    indices = (n, n) if weights.ndim == 2 else (channel, n, n, None)
    fits = lambda i, size: i is not None and (is_traced(i) or np.max(i, initial=0) < size)
    if not ((of_chain or weights.ndim == 1) and all(map(fits, indices, weights.shape))):
        raise ValueError(
            f"The weights, of shape {weights.shape}, must have an entry for each jump of the path, "
            "and the path must show its channels. Give model= too, and a JumpPath."
        )
    return weights


def _sum_along_path(shared: tuple[list[PyTree], Path | JumpPath], own: dict[str, Array]) -> PyTree:
    (increment, *discrete), path = shared[0], replace(shared[1], **own)
    steps, valid = _steps(path, dtype := precision(path))
    where = lambda flags, a, b: jnp.where(flags.reshape(-1, *[1] * (a.ndim - 1)), a, b)
    t = path.t.astype(dtype)
    if isinstance(path, Path) and path.mask is not None:
        t = jnp.where(path.mask, t, jnp.nan)
    edges = jnp.stack([jnp.nanmin(t), jnp.nanmax(t)])
    of_steps = lambda part: jax.vmap(part, (0, None))(steps, edges)
    terms = map_observables(of_steps, increment)
    for other in discrete:
        whole = map_observables(of_steps, other)
        terms = jax.tree.map(lambda *a: where(steps.dt == 1, *a), whole, terms)
    return jax.tree.map(lambda a: (a if valid is None else where(valid, a, 0)).sum(axis=0), terms)


def _steps(path: Path | JumpPath, dtype: np.dtype) -> tuple[Step, Array | None]:
    """Return the steps of one path, and which of them are valid (None if all are)."""
    t = path.t.astype(dtype)
    if isinstance(path, JumpPath):
        x, x_next = path.x, jnp.concatenate([path.x[1:], path.x[-1:]])
        dt = jnp.asarray(durations(path), dtype)
        padding = (dt == 0) & (x == x_next).all(axis=1)
        if (channel := path.channel) is not None:
            channel = jnp.pad(channel, (0, 1), constant_values=NO_JUMP)
            padding &= channel < 0
        return Step(x, x_next, x_next - x, t[:-1], dt, channel, t_next=t[1:]), ~padding
    steps, valid = between_frames(path, dtype)
    steps = steps._replace(t_next=t[1:] if valid is None else jnp.where(valid, t[1:], steps.t))
    if path.mode is not None:
        steps = steps._replace(mode=path.mode[:-1], mode_next=path.mode[1:])
    return steps, valid


def _unwrapped(path: Path | JumpPath, period: ArrayLike) -> tuple[Path, Callable[[Array], Array]]:
    """Make each step go the short way round the ring. Also return the function that wraps x."""
    batch, _, shape = extent(path)
    if not isinstance(path, Path) or path.x.dtype.kind != "f":
        raise ValueError("period must be None unless the path holds real positions.")
    period = jnp.asarray(_checks.parameter("period", period), path.x.dtype)
    if period.shape not in ((), shape[-1:], shape):
        raise ValueError(f"period must be one number or of shape {shape}; got {period.shape}.")
    sizes = jnp.broadcast_to(period, shape)
    wrap = lambda x: jnp.where(sizes > 0, x % jnp.where(sizes > 0, sizes, 1), x)
    period, axis = jnp.broadcast_to(period, path.x.shape), len(batch)
    steps = jnp.diff(path.x, axis=axis, prepend=jnp.take(path.x, np.array([0]), axis))
    turns = jnp.where(period > 0, jnp.round(jnp.nan_to_num(steps) / period), 0)
    return replace(path, x=path.x - period * jax.lax.stop_gradient(turns.cumsum(axis))), wrap
