"""The entropy flow, from the dependence of the Hamiltonian on the tilt s."""

import jax
import jax.numpy as jnp
from jax import Array

from pathep._checks import fields
from pathep._types import ArrayLike, Scalar
from pathep.doi_peliti import arguments
from pathep.doi_peliti.kinetics import check_rates_if_nan, constants, of_reverse, tilted
from pathep.laws.generators.mass_action import MassAction
from pathep.laws.generators.stoichiometry import pick
from pathep.models.base import Model


def mean_hamiltonian(model: Model, n: ArrayLike, *, s: Scalar = 0.0, t: ArrayLike = 0.0) -> Array:
    """Return H_s at φ† = 1, with each power φ^ν replaced by Π n(n − 1)…(n − ν + 1).

    Moments of φ are factorial moments of the counts, so the mean of this over the distribution of n
    is ⟨H_s⟩. In a steady state Ṡ_i = −⟨∂H/∂s⟩ at s = 0.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        n: Counts, `(..., species)`.
        s: The tilt, one real number. For a reaction with no reverse, ∂H/∂s is infinite at 0.
        t: When to read the rates: one time, or times that broadcast against `...`.

    Returns:
        One value per state, with the shape `...`.

    Raises:
        TypeError: If the model is of another kind, or an argument does not hold numbers.
        ValueError: If a shape is wrong, a count is negative or not whole, or a rate is invalid.

    >>> cycle = pp.MarkovChain([[0, 2, 1], [1, 0, 2], [2, 1, 0]])
    >>> slope = jax.grad(lambda s: pp.doi_peliti.mean_hamiltonian(cycle, [1, 0, 0], s=s))(0.0)
    >>> print(f"{-slope:.4f}")  # ln 2
    0.6931
    """
    kinetics, n, t = _states(model, n, t)
    tilt = arguments.tilt(s, n)
    mean = _mean(kinetics, n, jnp.zeros((), n.dtype) if tilt is None else tilt, t)
    return check_rates_if_nan(mean, kinetics, t)


@jax.jit
def _mean(kinetics: MassAction, n: Array, s: Array, t: Array) -> Array:
    kappa, moments = constants(kinetics, t), kinetics.falling_powers(n)
    back = of_reverse(kappa, kinetics.stoichiometry.reverse)
    # With the moments inside the tilt, a one-way reaction that cannot fire adds 0, not 0 · inf.
    return (tilted(kappa * moments, back * moments, s) - kappa * moments).sum(axis=-1)


def entropy_flow(model: Model, n: ArrayLike, *, t: ArrayLike = 0.0) -> Array:
    """Return a function of the state whose mean is Ṡ_e = ⟨∂H/∂s⟩ + d⟨Σᵢ ln nᵢ!⟩/dt, at s = 0.

    The first term is the derivative of `mean_hamiltonian`. The second counts the ways to label the
    particles, and vanishes in a steady state.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        n: Counts, `(..., species)`.
        t: When to read the rates: one time, or times that broadcast against `...`.

    Returns:
        One value per state, with the shape `...`. It is −inf where a reaction that has no reverse
        can fire.

    Raises:
        TypeError: If the model is of another kind, or an argument does not hold numbers.
        ValueError: If a shape is wrong, a count is negative or not whole, or a rate is invalid.

    >>> flip = pp.MarkovChain([[0, 2.0], [1.0, 0]])
    >>> print(f"{pp.doi_peliti.entropy_flow(flip, [3, 0]):.4f}")  # −6 ln 2 − 6 ln 3
    -10.7506
    """
    kinetics, n, t = _states(model, n, t)
    return check_rates_if_nan(_flow(kinetics, n, t), kinetics, t)


@jax.jit
def _flow(kinetics: MassAction, n: Array, t: Array) -> Array:
    zero = jnp.zeros((), n.dtype)
    _, slope = jax.jvp(lambda s: _mean(kinetics, n, s, t), (zero,), (zero + 1,))
    rates = constants(kinetics, t) * kinetics.falling_powers(n)
    return slope + (rates * _log_factorial_steps(kinetics, n)).sum(axis=-1)


def _log_factorial_steps(kinetics: MassAction, n: Array) -> Array:
    """Return what each channel adds to Σ ln nᵢ!.

    It is summed one particle at a time, since a difference of two large ln n! would lose precision.
    """
    species, amounts = kinetics.stoichiometry.changes
    lower = pick(n, species) + jnp.minimum(amounts, 0).astype(n.dtype)

    def add(total: Array, k: Array) -> tuple[Array, None]:
        logs = jnp.log(jnp.maximum(lower + k, 1))
        return total + jnp.where(k <= abs(amounts), jnp.where(amounts > 0, logs, -logs), 0), None

    particles = jnp.arange(1, abs(amounts).max() + 1, dtype=n.dtype)
    return jax.lax.scan(add, jnp.zeros_like(lower), particles)[0].sum(axis=-1)


def _states(model: Model, n: ArrayLike, t: ArrayLike) -> tuple[MassAction, Array, Array]:
    """Return the kinetics, and n and t after checking them."""
    kinetics, (n,) = arguments.fields(model, n=n)
    return kinetics, arguments.counts("n", n, kinetics), fields.times(t, n)
