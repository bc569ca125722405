"""The saddle point of the action, and the Gaussian fluctuations about it.

At s = 0 the action is stationary on φ† = 1, where H vanishes for every φ. Its Hessian there has no
φφ block, and the other blocks join only neighbouring times:

    ∂²S/∂φ†_k ∂φ_k = 1,    ∂²S/∂φ†_k ∂φ_k−1 = −(1 + Δt J),    ∂²S/∂φ†_k ∂φ†_k = −Δt B,

with J = ∂²H/∂φ†∂φ and B = ∂²H/∂φ†∂φ†. So it is inverted by one forward substitution in time. The
covariance is the linear-noise approximation of van Kampen, Can. J. Phys. 39, 551 (1961).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import fields, nan_unless, positive, real_array
from pathep._jax.tracers import is_traced
from pathep._numerics.summation import KahanSum
from pathep._types import AnyArray, ArrayLike
from pathep.doi_peliti import arguments
from pathep.doi_peliti.coherent import H, velocity
from pathep.doi_peliti.kinetics import check_rates_if_nan
from pathep.laws.generators.mass_action import MassAction
from pathep.laws.generators.stoichiometry import pick
from pathep.models.base import Model

_MAX_STEPS = 2**31 - 1


def saddle_point(
    model: Model, t: ArrayLike, *, dt: float, start: ArrayLike, t0: float = 0.0
) -> Array:
    """Return the φ(t) at which the action is stationary: φ† = 1 and φ_k = φ_k−1 + Δt ∂H/∂φ†.

    This solves the `rate_equations`, with an error of first order in `dt`.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        t: One time or several, not before `t0`. They must not be traced.
        dt: The longest step. Each interval between the times is cut into equal steps.
        start: The mean counts at `t0`, `(species,)`.
        t0: The time at which the history begins.

    Returns:
        φ, with the shape `(*t.shape, species)`.

    Raises:
        TypeError: If the model is of another kind, or if `t` or `t0` is traced.
        ValueError: If an argument or a rate is invalid, or if `dt` is longer than the time in which
            a species turns over. With traced rates the result is NaN instead.

    >>> pairs = pp.ReactionNetwork({"2 X -> 0": 1.0}, volume=100)
    >>> print(pp.doi_peliti.saddle_point(pairs, [0.5, 2.0], dt=1e-4, start=[100]).round(1))
    [[50.]
     [20.]]
    """
    kinetics, phi = _start(model, start)
    return _solve(_no_block, kinetics, phi, np.zeros(0, phi.dtype), t, dt, t0)[0]


def propagator(
    model: Model, t: ArrayLike, *, dt: float, start: ArrayLike | None = None, t0: float = 0.0
) -> Array:
    """Return G[n, m] = ⟨φ_m(t) φ̃_n(t0)⟩, the φφ† block of the inverse Hessian of the action.

    This is the change of the mean count m at t for one more particle of species n at `t0`: G = Π_k
    (1 + Δt J_k)ᵀ. For independent particles on a chain it tends to exp(wt)[n, m], with an error of
    first order in `dt`. The cost is linear in the number of steps.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        t: One time or several, not before `t0`. They must not be traced.
        dt: The longest step. Each interval between the times is cut into equal steps.
        start: The mean counts at `t0`, `(species,)`. They are needed only if a reaction takes more
            than one particle, since only then does G depend on them.
        t0: The time at which the history begins.

    Returns:
        G, with the shape `(*t.shape, species, species)`.

    Raises:
        TypeError: If the model is of another kind, or if `t` or `t0` is traced.
        ValueError: If an argument or a rate is invalid, or if `dt` is longer than the time in which
            a species turns over. With traced rates the result is NaN instead.

    >>> flip = pp.MarkovChain([[0, 3.0], [1.0, 0]])
    >>> print(pp.doi_peliti.propagator(flip, 0.25, dt=1e-4).round(3))
    [[0.526 0.474]
     [0.158 0.842]]
    """
    kinetics, phi = _start(model, 0.0 if start is None else start)
    table = kinetics.stoichiometry
    if start is None and table.order.max() > 1:
        nonlinear = table.channels[table.order.argmax()]
        raise ValueError(
            f"start must give the counts to expand about, since {nonlinear!r} makes the propagator "
            "depend on them; got None."
        )
    return _solve(_propagator_slope, kinetics, phi, np.eye(len(phi), dtype=phi.dtype), t, dt, t0)[1]


def covariance(
    model: Model,
    t: ArrayLike,
    *,
    dt: float,
    start: ArrayLike,
    poisson: bool = False,
    t0: float = 0.0,
) -> Array:
    """Return ⟨δn δnᵀ⟩ = C + diag φ, where C is the φφ block of the inverse Hessian of the action.

        C_k = (1 + Δt J) C_k−1 (1 + Δt J)ᵀ + Δt B,    J = ∂²H/∂φ†∂φ,    B = ∂²H/∂φ†∂φ†.

    This is the linear-noise approximation, the leading order in V. If no reaction takes more than
    one particle, its only error is of first order in `dt`.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        t: One time or several, not before `t0`. They must not be traced.
        dt: The longest step. Each interval between the times is cut into equal steps.
        start: The mean counts at `t0`, `(species,)`.
        poisson: Take the first counts as independent Poisson numbers, C = 0. By default they have
            no variance, C = −diag φ.
        t0: The time at which the history begins.

    Returns:
        The covariance, with the shape `(*t.shape, species, species)`.

    Raises:
        TypeError: If the model is of another kind, or if `t` or `t0` is traced.
        ValueError: If an argument or a rate is invalid, or if `dt` is longer than the time in which
            a species turns over. With traced rates the result is NaN instead.

    >>> bursts = pp.ReactionNetwork({"0 -> 3 X": 2.0, "X -> 0": 1.0})
    >>> print(pp.doi_peliti.covariance(bursts, 20.0, dt=1e-3, start=[0]).round(1))  # twice the mean
    [[12.]]
    """
    kinetics, phi = _start(model, start)
    first = jnp.diag(0 * phi if poisson else -phi)
    phi, C = _solve(_covariance_slope, kinetics, phi, first, t, dt, t0)
    return C + phi[..., None] * jnp.eye(phi.shape[-1], dtype=phi.dtype)


BlockSlope = Callable[[Array, Array, Callable[[], Array], Array], Array]
"""(X, J, B, Δt) ↦ (X_k − X_k−1)/Δt, for a block X of the inverse Hessian.

B is passed as a function, so that it is computed only where it is used.
"""


def _no_block(X: Array, J: Array, B: Callable[[], Array], dt: Array) -> Array:
    return X


def _propagator_slope(G: Array, J: Array, B: Callable[[], Array], dt: Array) -> Array:
    return jnp.matmul(G, J.T, precision="highest")


def _covariance_slope(C: Array, J: Array, B: Callable[[], Array], dt: Array) -> Array:
    JC = jnp.matmul(J, C, precision="highest")
    half = JC + (dt * jnp.matmul(JC, J.T, precision="highest") + B()) / 2
    # Adding the transpose keeps C exactly symmetric, in spite of rounding.
    return half + half.T


class _Grid(NamedTuple):
    """The intervals between the requested times: the start, step and number of steps of each."""

    starts: AnyArray
    dt: AnyArray
    steps: AnyArray


class _Carry(NamedTuple):
    """The state of the forward substitution."""

    interval: Array
    step: Array  # within the interval
    phi: KahanSum  # A plain sum of many small steps would lose precision in float32.
    block: KahanSum
    saved: list[Array]  # φ and the block at the end of each interval
    max_turnover: Array


def _start(model: Model, start: ArrayLike) -> tuple[MassAction, Array]:
    """Return the kinetics, and the first φ after checking it."""
    kinetics, (phi,) = arguments.fields(model, start=start)
    if phi.ndim != 1:
        raise ValueError(f"start must be one state; got shape {phi.shape}. Use jax.vmap for many.")
    return kinetics, arguments.not_negative("start", phi)


def _grid(t: ArrayLike, dt: float, t0: ArrayLike) -> tuple[_Grid, np.ndarray]:
    """Return the grid through the distinct times, and the interval that ends at each of `t`."""
    if is_traced(t, t0):
        raise TypeError("t and t0 set the number of steps, so they must be known; got tracers.")
    t, t0 = real_array("t", t).astype(float), real_array("t0", t0).astype(float)
    if t0.shape != () or not np.isfinite(t0) or t.size == 0:
        raise ValueError(f"t0 must be one finite time, and t not empty; got {t0} and {t.shape}.")
    fields.require("t", t, (t >= t0) & (t < np.inf), f"be finite and not before t0 = {t0:g}")
    ends, place = np.unique(t, return_inverse=True)
    spans = np.diff(ends, prepend=t0)
    # The margins keep rounding from adding a step to a span that is a multiple of dt.
    steps = np.maximum(np.ceil(spans / dt * (1 - 1e-7) - 1e-6), 1)
    if steps.sum() > _MAX_STEPS:
        raise ValueError(f"t must be at most {_MAX_STEPS} steps of dt; got {steps.sum():.3g}.")
    return _Grid(ends - spans, spans / steps, steps.astype(np.int32)), place.reshape(t.shape)


def _solve(
    block_slope: BlockSlope,
    kinetics: MassAction,
    phi: Array,
    block: AnyArray,
    t: ArrayLike,
    dt: float,
    t0: float,
) -> tuple[Array, Array]:
    """Return φ and one block of the inverse Hessian at the times `t`."""
    grid, place = _grid(t, positive("dt", dt), t0)
    grid = _Grid(grid.starts.astype(phi.dtype), grid.dt.astype(phi.dtype), grid.steps)
    length = int(grid.steps.sum())
    *history, max_turnover = _forward_substitution(
        block_slope, length, kinetics, phi, block, grid, place
    )
    if not is_traced(max_turnover) and not max_turnover <= 1:
        middles = [a + h * (np.arange(n) + 0.5) for a, h, n in zip(*grid, strict=True)]
        check_rates_if_nan(max_turnover, kinetics, np.concatenate(middles).astype(phi.dtype))
        raise ValueError(
            f"dt must be shorter than the time in which a species turns over; got {dt:g}, which is "
            f"{max_turnover:.3g} times too long or more. If a shorter one fails too, the counts "
            "diverge."
        )
    return history[0], history[1]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _forward_substitution(
    block_slope: BlockSlope,
    length: int,
    kinetics: MassAction,
    phi: Array,
    block: Array,
    grid: _Grid,
    at: Array,
) -> tuple[Array, Array, Array]:
    """Return φ and the block at the ends of the intervals `at`, and the largest Δt |Jᵢᵢ|.

    If that exceeds 1, the step is too long. Its first such value is returned, and the rest is NaN.
    """

    def step(carry: _Carry, _: None) -> tuple[_Carry, None]:
        i, k, phi, block, saved, max_turnover = carry
        dt = grid.dt[i]
        t = grid.starts[i] + (k.astype(dt.dtype) + 0.5) * dt
        v, (J, diagonal) = velocity(kinetics, phi.value, t), _jacobian(kinetics, phi.value, t)
        energy = lambda dagger: H(kinetics, dagger, phi.value, None, t)
        B = lambda: jax.hessian(energy)(jnp.ones_like(v))
        slope = block_slope(block.value, J, B, dt)
        turnover = lax.stop_gradient(dt * jnp.abs(diagonal).max())
        max_turnover = jnp.where(
            max_turnover > 1, max_turnover, jnp.maximum(max_turnover, turnover)
        )
        sums = phi.plus(dt * v), block.plus(dt * slope)
        saved = [rows.at[i].set(new.value) for rows, new in zip(saved, sums, strict=True)]
        is_last = k + 1 == grid.steps[i]
        return _Carry(i + is_last, jnp.where(is_last, 0, k + 1), *sums, saved, max_turnover), None

    zero = jnp.zeros((), np.int32)
    saved = [jnp.zeros((len(grid.dt), *a.shape), a.dtype) for a in (phi, block)]
    sums = KahanSum.of(phi), KahanSum.of(block)
    first = _Carry(zero, zero, *sums, saved, jnp.zeros((), phi.dtype))
    *_, saved, max_turnover = lax.scan(step, first, length=length)[0]
    one_or_nan = nan_unless(max_turnover <= 1, jnp.ones((), phi.dtype))
    return saved[0][at] * one_or_nan, saved[1][at] * one_or_nan, max_turnover


def _jacobian(kinetics: MassAction, phi: Array, t: Array) -> tuple[Array, Array]:
    """Return J = ∂²H/∂φ†∂φ and its diagonal.

    Each channel adds only a few entries, so this is cheaper than a dense `jax.jacfwd`.
    """
    table, kappa = kinetics.stoichiometry, kinetics.constants(t)
    species, amounts = table.changes
    slopes = jax.grad(lambda factors: (kappa * factors.prod(axis=1)).sum())(pick(phi, table.taken))
    entries = amounts.astype(phi.dtype)[:, :, None] * slopes[:, None, :]
    rows, columns = np.broadcast_arrays(species[:, :, None], table.taken[:, None, :])
    J = jnp.zeros((len(phi), len(phi)), phi.dtype).at[rows, columns].add(entries, mode="drop")
    on_diagonal = rows == columns
    return J, jnp.zeros_like(phi).at[rows[on_diagonal]].add(entries[on_diagonal])
