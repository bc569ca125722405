"""`loop_expansion`: the steady state of a network as a series in 1/V.

The order in loops is the order in van Kampen's system-size expansion.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from pathep import _checks
from pathep._jax.tracers import concrete_or_none
from pathep._types import ArrayLike
from pathep.doi_peliti import arguments
from pathep.doi_peliti.kinetics import check_rates_if_nan, of_reverse
from pathep.doi_peliti.loops.series import LoopExpansion
from pathep.doi_peliti.loops.theory import Theory
from pathep.doi_peliti.loops.tree import Usable, failure_message, network_tree_level
from pathep.doi_peliti.loops.vertices import NetworkVertices, gaussian_moments
from pathep.loops.expansion import MAX_ENTRIES, Expansion, moment_exists, most_legs
from pathep.loops.tree import TreeLevel
from pathep.models.base import Model

_CHEAP_ENTRIES = 2**23
"""The last term of the covariance is left out if it needs a larger array than this."""
_CHEAP_PIECES = 2**28
"""It is also left out if n⁴ sites², the cost of one loop summed in pieces, exceeds this."""


def loop_expansion(
    network: Model, *, start: ArrayLike, order: int = 1, last_covariance: bool = False
) -> LoopExpansion:
    """Return the steady mean, covariance and Ṡ_i of a network, to `order` loops.

    Term k is the coefficient of V^(1−k), whatever the network's own volume. All terms can be
    differentiated with respect to the rates and to `start`.

    Args:
        network: A `pp.ReactionNetwork` with constant rates. On a lattice the results are per site,
            and the covariance is that within one site.
        start: Concentrations near the stable state to expand about, one per species. They also fix
            any conserved totals, which have no variance.
        order: The number of loops, which is the number of terms beyond the rate equations.
        last_covariance: Compute the last term of the covariance even if it is expensive. At one
            loop its time grows as the square of the number of sites.

    Returns:
        The three series. Ṡ_i is infinite if a reaction has no reverse.

    Raises:
        TypeError: If `network` is of another kind.
        ValueError: If the rates depend on time, an argument is invalid, or `order` needs too much
            memory. Also if there is no stable state near `start`, or the powers of its
            concentrations do not fit in the precision. Under `jit` and `vmap` the result is
            then NaN.

    >>> pairs = pp.ReactionNetwork({"0 -> X": 1.0, "2 X -> 0": 0.5}).on_lattice(64, {"X": 1.0})
    >>> print(pp.doi_peliti.loop_expansion(pairs, start=[1.0]).mean[:, 0].round(6))
    [1.       0.072169]
    """
    order, start = _checks.count("order", order, minimum=0), _checks.real_array("start", start)
    dtype = _checks.default_float()
    theory = Theory.of(network, dtype)
    n = len(theory.species)
    if start.shape not in ((), (n,)):
        raise ValueError(
            f"start must have shape ({n},), a concentration for each species at one site; got "
            f"{start.shape}."
        )
    start = jnp.broadcast_to(arguments.not_negative("start", start).astype(dtype), (n,))
    check_rates_if_nan(theory.rates(dtype), theory.kinetics, 0 * start[0])
    space, nonlinear = theory.space, theory.degrees[1] > 1
    in_pieces = order == 1 and space.sites > 1 and nonlinear
    top = _largest_array(theory, 2 * order + 2, 2 if in_pieces else most_legs(order))
    is_slow = in_pieces and n**4 * space.sites**2 > _CHEAP_PIECES
    has_top = bool(last_covariance) or order == 0 or (top <= _CHEAP_ENTRIES and not is_slow)
    entries = (
        top if has_top and order else _largest_array(theory, 2 * order + 1, 3 * order // 2 + 1)
    )
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"order must be lower for {n} species on {space.sites} sites: {order} loops need "
            f"arrays of {entries:.3g} numbers, and the most is {MAX_ENTRIES:.3g}."
        )
    # A moment of degree 2k is near cᵏ.
    tree, usable = network_tree_level(theory, start, order + has_top if nonlinear else 1)
    if (concrete := concrete_or_none((theory, tree, usable, start))) and not all(
        [concrete[1].is_valid, *concrete[2]]
    ):
        raise ValueError(failure_message(*concrete))
    return _series(theory, tree, usable, order, order + has_top, in_pieces)


def _largest_array(theory: Theory, derivatives: int, legs: int) -> int:
    """Return the largest size of a derivative of H of this order, or a tensor with these legs."""
    legs = max(legs, 2) if theory.degrees[1] > 1 else 2
    return max(theory.space.entries(legs), theory.space.n ** min(derivatives, sum(theory.degrees)))


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _series(
    theory: Theory,
    tree: TreeLevel,
    usable: Usable,
    order: int,
    covariance_terms: int,
    in_pieces: bool,
) -> LoopExpansion:
    """Return the series. Moments of φ are factorial moments, so ⟨δn δn⟩ = ⟨δφ δφ⟩ + diag ⟨φ⟩."""
    c = tree.c
    loops = Expansion(theory.space, NetworkVertices(theory, tree), c.dtype, in_pieces)
    mean = [c, *map(loops.mean, range(1, order + 1))]
    covariance = [loops.covariance(k) + jnp.diag(mean[k]) for k in range(covariance_terms)]

    def fluxes(k: int) -> Array:
        """Return term k of the mean of each flux, from its Taylor series about c."""
        terms = [
            theory.flux_response(c, d + degree, jnp.outer(loops.at_one_site(d, m), weight).ravel())
            / math.factorial(d)
            for inner in range(k + 1)
            for degree, weight in gaussian_moments(loops.gaussian, inner)
            for d in range(theory.degrees[1] - degree + 1)
            if moment_exists(d, m := 2 * (k - inner) - d)
        ]
        return sum(terms, 0 * theory.fluxes(c)) if k else theory.fluxes(c)

    production = _production(theory, c, jnp.stack([*map(fluxes, range(order + 1))]))
    series = LoopExpansion(jnp.stack(mean), jnp.stack(covariance), production, theory.species)
    valid = tree.is_valid & usable.resolved & usable.in_range
    return jax.tree.map(lambda a: _checks.nan_unless(valid, a), series)


def _production(theory: Theory, c: Array, fluxes: Array) -> Array:
    """Return the terms of Ṡ_i = Σ ⟨w⟩ ln(k/k_back), given those of the mean fluxes ⟨w⟩.

    The rest of a jump's log-ratio is the change of a function of the state, which has mean zero. So
    is (ν − ν′)·ln c. Adding that gives a sum of net currents times affinities, in which no large
    terms cancel.
    """
    table, k = theory.table, theory.rates(c.dtype)
    back, log = of_reverse(k, table.reverse), lambda a: jnp.log(jnp.where(a > 0, a, 1))
    steps = (table.reactants - table.products).astype(c.dtype)
    parts = jnp.column_stack([log(k), -log(back), steps * log(c)[None]])
    affinity = parts.sum(axis=1)
    # An affinity within rounding of zero is set to zero, but keeps its derivative.
    rounding = abs(affinity) < 8 * jnp.finfo(c.dtype).eps * (1 + abs(parts).sum(axis=1))
    affinity -= jnp.where(rounding, lax.stop_gradient(affinity), 0)
    total = ((fluxes - of_reverse(fluxes, table.reverse)) * affinity[None]).sum(axis=1) / 2
    return jnp.where(((fluxes[0] > 0) & (back == 0)).any(), jnp.inf, total)
