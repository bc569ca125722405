"""The action of a path, its time reversal, and the log-ratio of the two.

Nothing here depends on the kind of model: each model gives its own law, one step at a time. That
the log-ratio is the entropy given to the medium: Seifert, Phys. Rev. Lett. 95, 040602 (2005).
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._jax import devices
from pathep._jax.programs import Program
from pathep._jax.pytrees import replace
from pathep._jax.tracers import is_traced, under_trace
from pathep._jax.unroll import unrolled_for
from pathep._numerics.batches import map_batch
from pathep._numerics.derivatives import with_derivative
from pathep._types import UserFunction
from pathep.laws.base import BothWays, Law
from pathep.models.base import Model, law_of, reversed_model, states_of
from pathep.paths import (
    NO_JUMP,
    JumpPath,
    Path,
    common_step,
    ends,
    extent,
    is_unwrapped,
    precision,
    split,
    with_state_ndim,
)
from pathep.steps import Step

_AnyPath: TypeAlias = Path | JumpPath
_M = TypeVar("_M", bound=Model)
_P = TypeVar("_P", bound=_AnyPath)


def action(model: Model, path: Path | JumpPath, *, scheme: str = "midpoint") -> Array:
    """Return the action A[x] = −ln p[x | first state] of each path.

    It is normalised, so the actions of different models can be compared. For an `Observed`, the
    path holds only what is seen, and p is summed over the hidden part.

    Args:
        model: Any model.
        path: One path or a batch.
        scheme: Where a diffusion's step reads its coefficients: at its `"midpoint"`, with the
            Jacobian term, or at its start (`"ito"`), which is the density of an Euler step.

    Returns:
        One value per path, with shape `batch`. It is +inf for a path that the model cannot make.

    Raises:
        TypeError: If `model` is not a model, or `path` is not a path of a kind that it can make.
        ValueError: If the path does not fit the model, or the model's functions give NaN along it.
            Under `jit` the result is then NaN.

    Warns:
        AccuracyWarning: If the path looks transposed, if its steps span half a ring, or if the
            drift or D jumps along it, so that the midpoint action is not normalised.

    >>> free = pp.Diffusion(lambda x, t: 0 * x, 1.0)
    >>> print(f"{pp.action(free, pp.Path([0.0, 2.0], 1.0)):.4f}")  # Δx²/4 + ½ ln 4π
    2.2655
    """
    _checks.choice("scheme", scheme, ("midpoint", "ito"))
    law, path = law_and_path(model, path)
    if scheme == "midpoint":
        law.generator.diagnostics.check_midpoints(path)
    return _evaluate(_Score(scheme, None, devices.targets_cpu()), law, None, path)


def reverse(model: _M, path: _P) -> tuple[_M, _P]:
    """Return the time-reversed model and path.

    The path runs backwards on the times −t[::-1], with its odd coordinates and modes flipped, and
    the model reads its protocol at −t. A `reversed_drift` changes places with the drift.

    Args:
        model: Any model.
        path: One path or a batch.

    Returns:
        The reversed model and the reversed path.

    Raises:
        TypeError: If `model` is not a model, or `path` is not a path of a kind that it can make.
        ValueError: If the path does not fit the model.

    Warns:
        AccuracyWarning: If the path looks transposed, or its steps span half a ring.

    >>> trap = pp.Diffusion(lambda x, t: t - x, 1.0)
    >>> _, back = pp.reverse(trap, pp.Path([0.0, 0.5, 0.7], [1.0, 2.0, 4.0]))
    >>> print(back.x[:, 0], back.t)
    [0.7 0.5 0. ] [-4. -2. -1.]
    """
    law, prepared = law_and_path(model, path)
    return cast(tuple[_M, _P], (reversed_model(model), law.reverse(prepared)))


def log_ratio(
    model: Model,
    path: Path | JumpPath,
    *,
    log_density: UserFunction | None = None,
    resolve: str | None = None,
) -> Array:
    """Return ln p[x]/p[x^R] = A_R[x^R] − A[x], the entropy S_m that a path gives to the medium.

    For an `Observed`, it is the irreversibility of what is seen, which is not a heat.

    Args:
        model: Any model.
        path: One path or a batch.
        log_density: ln P, as `log_density(x, t)`, or `(x, mode, t)` with modes. The result then
            gains ln P(first) − ln P(last) and is the total entropy S_tot. Where frames are masked,
            each unbroken stretch has its own first and last.
        resolve: Split the result into shares that sum to it. `"time"` gives one share per step;
            `"space"` one per coordinate, particle or cell; `"wavevector"` one per Fourier mode of a
            field, in the order of the FFT; and `"channel"` one per channel. For a chain that is
            `[n, m]` for the jumps from n to m, or `[channel, n, m]`. With `log_density`, a channel
            also gets the fall of ln P in its jumps. The fall while the path waits has mean zero,
            and is divided equally among the channels, or among the `[n, n]` of a chain.

    Returns:
        Shape `batch`, followed by that of the shares. A step with no reverse gives +inf. If the
        drift of noiseless coordinates has a divergence, its integral is subtracted too.

    Raises:
        TypeError: If `model` is not a model, or `path` is not a path of a kind that it can make.
        ValueError: If the path does not fit the model, if `resolve` has no meaning for it, or if
            its functions give NaN along the path. Under `jit` the result is then NaN.

    Warns:
        AccuracyWarning: If the path looks transposed, if its steps span half a ring, or if D jumps
            along it in a convention that needs ∇·D.

    >>> pushed = pp.Diffusion(lambda x, t: 3.0, 0.5)
    >>> print(pp.log_ratio(pushed, pp.Path([0.0, 0.5, 0.25], 0.1), resolve="time").round(6))
    [ 3.  -1.5]
    """
    law, path = law_and_path(model, path)
    density = checked_density(law, log_density, resolve, "time")
    law.generator.diagnostics.check_log_ratio(path)
    return _evaluate(_Score(None, resolve, devices.targets_cpu()), law, density, path)


def step_log_ratio(actions: BothWays) -> Array:
    """Return A_R − A of one step. A step with no reverse gives +inf, even if it is impossible."""
    forward, backward = actions
    return backward - jnp.where((backward == jnp.inf) & (forward == jnp.inf), 0, forward)


class Shares(NamedTuple):
    """What one step adds to a result that may be split into shares."""

    value: Array
    """All the shares, or the only one to which the step adds."""
    flat_index: Array | None = None
    """The index of that one share."""
    held: Array | None = None
    """−∫ ∂ₜ ln P dt while the path waits for a jump. `with_held` adds its sum to the shares."""


def step_shares(law: Law, density: Program | None, step: Step, resolve: str) -> Shares:
    """Return the shares of a step's log-ratio. A jump's share gains ln P(x) − ln P(x_next)."""
    actions, index = law.shares(step, resolve)
    value = step_log_ratio(actions)
    if density is None:
        return Shares(value, index)
    first, last = density(step.x, None, step.t), density(step.x_next, None, step.end)
    gained = lambda fall: jnp.where(value == jnp.inf, value, value + fall)
    if law.generator.is_discrete:  # The jump takes the whole step.
        return Shares(gained(first - last), index)
    before = density(step.x, None, step.end)
    held = jnp.where(step.dt > 0, first - before, 0) if density.uses(-1) else None
    return Shares(gained(jnp.where(step.channel == NO_JUMP, 0, before - last)), index, held)


def with_held(law: Law, shares: Array, held: Array | None) -> Array:
    """Add equal parts of `held` to the shares that take it, which changes the mean of none."""
    if held is None:
        return shares
    takes = law.shares_of_holds
    part = held / takes.sum(dtype=held.dtype)
    return jnp.where(takes & (shares != jnp.inf), shares + part, shares)


def checked_density(
    law: Law, log_density: UserFunction | None, resolve: str | None, *others: str
) -> Program | None:
    """Check `resolve`, and return `log_density` traced. The verb itself handles the `others`."""
    _checks.choice("resolve", resolve, (None, *others, "space", "wavevector", "channel"))
    if resolve not in (None, *others, *law.resolves):
        raise ValueError(f"resolve={resolve!r} has no meaning for this kind of model.")
    if log_density is not None and resolve not in (None, *others, "channel"):
        raise ValueError(
            f"log_density must be None with resolve={resolve!r}: ln P belongs to the whole "
            "state and has no such shares."
        )
    return None if log_density is None else law.generator.of_state("log_density", log_density, "t")


def law_and_path(model: Model, path: _AnyPath) -> tuple[Law, Any]:
    """Return the model's law for this path, and the path checked against it."""
    states = states_of(model)
    if not isinstance(path, Path | JumpPath):
        raise TypeError(
            f"path must be a pp.Path(x, t) or a pp.JumpPath(x, t); got {_checks.describe(path)}."
        )
    if isinstance(path, Path):
        path = with_state_ndim(path, states.ndim)
        if states.shape is None:
            _warn_if_transposed(path)
    return law_of(model, extent(path).state, precision(path)).prepare(path)


def _warn_if_transposed(path: Path) -> None:
    """Warn of few frames with many coordinates. With a scalar step no shape check can see this."""
    _, n_times, state = extent(path)
    unchecked = common_step(path) is not None and not is_unwrapped(path)
    if unchecked and n_times <= 6 and state[0] >= 100 * n_times:
        _checks.warn(
            f"path.x is read as {n_times} frames of {state[0]} coordinates. If it is "
            "(dim, n_times), transpose it; if not, pass t as an array of times to say so."
        )


@dataclasses.dataclass(frozen=True)
class _Score:
    """The function that gives the action of one path, or with `scheme=None` its log-ratio.

    It is a frozen dataclass, and not a closure, so that equal ones share compiled code.
    """

    scheme: str | None
    resolve: str | None
    unroll: bool

    def __call__(
        self, shared: tuple[Law, Program | None, _AnyPath], own: dict[str, Array]
    ) -> Array:
        law, density, common = shared
        # The unrolled form is faster on a CPU, but it drops custom derivative rules.
        fast = functools.partial(self.of_path, unroll=self.unroll)
        return with_derivative(fast, self.of_path)((law, density, replace(common, **own)))

    def of_path(self, args: tuple[Law, Program | None, _AnyPath], unroll: bool = False) -> Array:
        law, density, path = args
        steps, valid = law.steps(path)
        of_step = functools.partial(self.of_step, law, density)
        fast = unrolled_for(law.generator.shape, of_step) if unroll else of_step
        values, index, held = law.map_steps(fast, steps, self.scheme)
        if valid is not None:
            values = jnp.where(valid.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
        if self.resolve == "time":
            if density is None:
                return values
            return values + _system_entropy(law, density, steps, valid)
        if index is not None:
            shape = law.resolves["channel"]
            by_channel = lambda v: jax.ops.segment_sum(v, index, math.prod(shape))
            shares = _total(values, by_channel).reshape(shape)
            return with_held(law, shares, None if held is None else held.sum())
        total = _total(values, lambda v: v.sum(axis=0))
        if density is None:
            return total
        system = _system_entropy(law, density, steps, valid, ends(path))
        return _total(jnp.stack([total, system]), jnp.sum)

    def of_step(self, law: Law, density: Program | None, step: Step) -> Shares:
        """Return what one step adds. Only shares by channel read the density here."""
        if self.scheme is not None:
            shares = Shares(law.action(step, self.scheme))
        elif self.resolve in law.resolves:
            shares = step_shares(law, density, step, str(self.resolve))
        else:
            shares = Shares(step_log_ratio(law.both_ways(step)))
        admits = law.generator.diagnostics.admits
        admitted = admits(step.x, step.t) & admits(step.x_next, step.end)
        value = _checks.nan_unless(admitted, shares.value)
        return shares._replace(value=jnp.where(step.dt >= 0, value, jnp.nan))


def _total(values: Array, add_up: Callable[[Array], Array]) -> Array:
    """Sum the values so that +inf (a step with no reverse) plus −inf is +inf, and not NaN."""
    huge = jnp.finfo(values.dtype).max * 2.0**-32
    total = add_up(jnp.where(values == -jnp.inf, -huge, values))
    return jnp.where(total <= -huge / 2, -jnp.inf, total)


def _system_entropy(
    law: Law,
    density: Program,
    steps: Step,
    valid: Array | None,
    ends: tuple[Array, Array] | None = None,
) -> Array:
    """Return ln P(x) − ln P(x_next) for each step, or their sum if the path's `ends` are given.

    The sum telescopes, so it needs only the first and the last state of each unbroken stretch.
    """

    def before(step: Step) -> Array:
        return density(law.generator.wrap(step.x), step.mode_before, step.t)

    def after(step: Step) -> Array:
        return density(law.generator.wrap(step.x_next), step.mode_next, step.t + step.dt)

    if ends is not None and valid is None:
        first, last = (jax.tree.map(lambda a, i=i: a[i], steps) for i in (0, -1))
        return before(first._replace(x=ends[0])) - after(last._replace(x_next=ends[1]))
    opens = closes = jnp.ones(len(steps.dt), bool) if valid is None else valid
    if ends is not None:
        padded = jnp.pad(opens, 1)
        opens, closes = opens & ~padded[:-2], closes & ~padded[2:]
    at_start, at_end = jax.vmap(before)(steps), jax.vmap(after)(steps)
    terms = jnp.where(opens, at_start, 0) - jnp.where(closes, at_end, 0)
    return terms if ends is None else terms.sum()


def _evaluate(score: _Score, law: Law, density: Program | None, path: _AnyPath) -> Array:
    """Score every path of the batch. A NaN may mean a table overflowed, which is then enlarged."""
    common, own = split(path)
    if under_trace(law, density):  # A traced result cannot be inspected, so enlarge it beforehand.
        law = law.with_more_capacity(path, score.scheme) or law
    result = map_batch(score, (law, density, common), own, law.min_block)
    if not is_traced(result) and result.is_fully_addressable:
        if np.isnan(result).any() and (larger := law.with_more_capacity(path, score.scheme)):
            return _evaluate(score, larger, density, path)
        _raise_if_invalid(score, law, common, own, np.asarray(result))
    return result.reshape(extent(path).batch + result.shape[1:])


@jax.jit
def _irreversibility_flags(law: Law, path: _AnyPath) -> Array | None:
    """Return the flags for faults in the model that any step of one path sets."""
    steps, valid = law.steps(path)
    if (flags := law.map_steps(law.generator.irreversibility_flags, steps, None)) is None:
        return None
    counted = True if valid is None else valid.reshape(-1, *[1] * (flags.ndim - 1))
    return (flags & counted).any(axis=0)


def _raise_if_invalid(
    score: _Score, law: Law, common: _AnyPath, own: dict[str, Array], result: np.ndarray
) -> None:
    """Raise an error that names the cause of a NaN, or of an infinity that is a mistake."""
    flat = result.reshape(len(result), math.prod(result.shape[1:]))
    undefined = np.isnan(flat).any(axis=1)
    suspect = undefined if undefined.any() or score.scheme else (flat == np.inf).any(axis=1)
    if not suspect.any():
        return
    path = replace(common, **{name: rows[int(np.argmax(suspect))] for name, rows in own.items()})
    diagnostics = law.generator.diagnostics
    if not undefined.any():
        return diagnostics.raise_if_irreversible(jax.device_get(_irreversibility_flags(law, path)))
    steps, valid = law.steps(path)
    counted = np.ones(len(steps.dt), bool) if valid is None else np.asarray(valid)
    values = np.asarray(
        law.map_steps(functools.partial(score.of_step, law, None), steps, score.scheme)[0]
    )
    bad = counted & np.isnan(values).reshape(len(values), -1).any(axis=1)
    if not bad.any():
        raise ValueError(
            "log_density must be a number at the path's states; got NaN, or inf − inf."
        )
    step = jax.tree.map(lambda a: a[int(np.argmax(bad))], steps)
    diagnostics.explain(step)
    raise ValueError(
        f"The model's functions must be finite along the path; got NaN in {undefined.sum()} of "
        f"{len(result)} paths, first in the step from x = {np.asarray(step.x)} at t = {step.t:g}."
    )
