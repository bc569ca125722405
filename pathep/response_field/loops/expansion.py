"""`loop_expansion`: the steady state of a Langevin equation as a series in its noise."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._jax.devices import jit_unoptimised
from pathep._jax.tracers import concrete_or_none, is_traced
from pathep._numerics.arrays import zero_if_below
from pathep._numerics.derivatives import with_nan_derivative
from pathep._types import ArrayLike, Shape
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.loops.expansion import MAX_ENTRIES, most_legs
from pathep.loops.tree import TreeLevel, describe_instability, tree_level
from pathep.models.base import Model, law_of, states_of
from pathep.models.diffusion import Diffusion
from pathep.models.dimension import law_of_any_size
from pathep.models.field import Field
from pathep.response_field.loops.assumptions import (
    MESSAGES,
    Assumptions,
    assumptions,
    has_true_derivatives,
)
from pathep.response_field.loops.series import NoiseExpansion, warn_of_large_terms
from pathep.response_field.loops.terms import Terms, terms
from pathep.response_field.loops.theory import Theory

_MAX_ROUNDING = 1e-3
"""The relative error from rounding that is allowed without a warning."""


def loop_expansion(
    model: Model, *, start: ArrayLike, order: int = 1, resolve: str | None = None
) -> NoiseExpansion:
    """Return the steady mean, covariance and Ṡ_i of a Langevin equation, in powers of its noise.

    Term k is the coefficient of εᵏ when D is replaced by εD, so ε = 1 is the model as written. The
    series describes the fluctuations about one stable state, and not the rare escapes from it. All
    terms can be differentiated with respect to the model's parameters.

    Args:
        model: A `Diffusion` or a `Field` that does not depend on time. A field must be the same
            at every site. Its results are per site, and the covariance is that within one site.
        start: A guess at the stable state to expand about. It also fixes any conserved totals. For
            a field it is uniform: one number, or one per component.
        order: The highest power of ε, which is the number of loops in Ṡ_i.
        resolve: With `"wavevector"`, split each term of a field's Ṡ_i into the shares of its
            Fourier modes, as `pp.entropy_production` does.

    Returns:
        The three series. Ṡ_i is infinite if the reverse of a path is impossible.

    Raises:
        TypeError: If `model` is of another kind.
        ValueError: If the model depends on time or has walls, an argument is invalid, or `order`
            needs too much memory. Also if there is no stable state near `start`, if the model is
            not smooth there, or if Ṡ_i is not a power series. Under `jit` and `vmap`, these three
            give NaN instead.

    Warns:
        AccuracyWarning: If the last loop changes Ṡ_i or a variance by more than a tenth, or if
            rounding has spoiled a term.

    >>> swirl = pp.Diffusion(lambda x, t: jnp.array([x[1], -x[0]]) * (1 + x @ x) - x, 0.005)
    >>> series = pp.response_field.loop_expansion(swirl, start=[0.0, 0.0])
    >>> print(series.entropy_production.round(4))
    [2.   0.08]
    """
    order = _checks.count("order", order, minimum=0)
    _checks.choice(
        "resolve", resolve, (None, "wavevector") if isinstance(model, Field) else (None,)
    )
    generator, c = _generator_and_start(model, _checks.real_array("start", start))
    space = Theory(generator, c, None).space
    in_pieces = order == 1 and space.sites > 1
    entries = space.n**3 * space.sites if in_pieces else space.entries(most_legs(order))
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"order must be lower for a state of shape {generator.shape}: {order} loops need "
            f"arrays of {entries:.3g} numbers, and the most is {MAX_ENTRIES:.3g}."
        )
    theory, tree, assumed = _tree_level(generator, c, order)
    if concrete := concrete_or_none((theory, tree, assumed, c)):
        _raise_unless_valid(*concrete)
    found = terms(theory, tree, order)
    shapes = generator.shape[:1] if space.grid else generator.shape, space.grid if resolve else None
    series = _series(found, tree, assumed, *shapes)
    if concrete := concrete_or_none((series, found, tree.c)):
        if (
            not all(np.isfinite(a).all() for a in concrete[1][:2])
            or np.isnan(concrete[0].entropy_production).any()
        ):
            raise ValueError(MESSAGES["smooth"].format(state=_named(np.asarray(concrete[2]))))
        _warn_of_rounding(concrete[1])
        warn_of_large_terms(concrete[0], 1.0)
    if is_traced(generator) and space.grid:
        wrong = ~has_true_derivatives(theory, tree.c)
        series = jax.tree.map(lambda a: with_nan_derivative(a, generator, wrong), series)
    return series


def _generator_and_start(model: Model, start: Array) -> tuple[FokkerPlanck, Array]:
    """Check the model, and return its generator and the components of the start at one site."""
    states, dtype = states_of(model), _checks.default_float()
    if not isinstance(model, Diffusion | Field):
        raise TypeError(f"model must be a Diffusion or a Field; got {_checks.describe(model)}.")
    if states.shape is None and start.ndim == 0:
        law = law_of_any_size(model, dtype, states.dim or 1, None)
    else:
        law = law_of(model, states.shape or start.shape[-1:], dtype)
    generator = cast(FokkerPlanck, law.generator)
    if generator.time_dependent:
        raise ValueError("The model depends on time, so it has no steady state to expand about.")
    if generator.has_walls:
        raise ValueError("model must have no walls, since their effect is not a power series.")
    shape = generator.shape[:1] if generator.grid else generator.shape
    start = _checks.checked(
        start, abs(start) < np.inf, lambda: f"start must be finite; got {start}."
    )
    if generator.grid and start.shape == generator.shape:
        sites = start.reshape(*shape, -1)
        error = lambda: "start must be uniform, since the loops are sums over wavevectors."
        start = _checks.checked(sites[:, 0], (sites == sites[:, :1]).all(), error)
    if start.shape not in ((), shape):
        raise ValueError(f"start must be a number, or have shape {shape}; got shape {start.shape}.")
    return generator, jnp.broadcast_to(start.astype(dtype), shape).ravel()


@functools.partial(jit_unoptimised, static_argnums=2)
def _tree_level(
    generator: FokkerPlanck, start: Array, order: int
) -> tuple[Theory, TreeLevel, Assumptions]:
    theory, rate = Theory.near(generator, start)
    tree = tree_level(theory, start, rate)
    return theory, tree, assumptions(theory, jnp.where(tree.found, tree.c, start), 2 * order + 1)


def _named(c: np.ndarray) -> str:
    return "x = [" + ", ".join([*(f"{a:.4g}" for a in c[:8]), *["…"] * (len(c) > 8)]) + "]"


def _raise_unless_valid(
    theory: Theory, tree: TreeLevel, assumed: Assumptions, start: Array
) -> None:
    state = _named(np.asarray(tree.c))
    if assumed.homogeneous and not tree.found:
        raise ValueError(
            f"The drift has no zero near start ({_named(np.asarray(start))}): the search ended at "
            f"{state}. Give a state near a stable one. A coordinate that drifts for ever has none."
        )
    hint = f" If rounding is to blame, use {_checks.X64_SWITCH}." * (start.dtype != np.float64)
    if assumed.homogeneous and assumed.smooth and not tree.is_valid:
        raise ValueError(describe_instability(theory, tree, "the noise", _named) + hint)
    for name, message in MESSAGES.items():
        if not getattr(assumed, name):
            raise ValueError(message.format(state=state) + hint * (name == "smooth"))


@functools.partial(jax.jit, static_argnums=(3, 4))
def _series(
    found: Terms, tree: TreeLevel, assumed: Assumptions, state: Shape, grid: Shape | None
) -> NoiseExpansion:
    """Shape the terms. A term of Ṡ_i within its rounding becomes zero, but keeps its derivative."""
    rate = whole = zero_if_below(found.shares.sum(axis=1), found.rounding)
    if grid is not None:
        rounding = jnp.where(whole == 0, found.rounding, 0)[:, None]
        rate = zero_if_below(found.shares, rounding).reshape(-1, *grid)
    rate, whole = (jnp.where(assumed.reversible, a, jnp.inf) for a in (rate, whole))
    mean, covariance = found.mean.reshape(-1, *state), found.covariance
    series = NoiseExpansion(mean, covariance[:-1], rate, jnp.diag(covariance[-1]), whole)
    return jax.tree.map(lambda a: _checks.nan_unless(tree.is_valid & assumed.hold, a), series)


def _warn_of_rounding(found: Terms) -> None:
    rate, rounding = abs(np.sum(found.shares, axis=1)), np.asarray(found.rounding)
    error = max([float(found.stiffness), *(rounding / 8 / np.where(rate > rounding, rate, np.inf))])
    if error > _MAX_ROUNDING:
        wider = "" if rate.dtype == np.float64 else f" Use {_checks.X64_SWITCH}."
        _checks.warn(
            f"Rounding in {rate.dtype} may have changed a term by {error:.1%}, since the model's "
            f"fastest rate is so far above its slowest, or above Ṡ_i.{wider}"
        )
