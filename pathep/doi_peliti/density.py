"""The field theory in densities, φ† = e^p and φ = n e^(−p), and the Lagrangian of the fluxes.

For this Hamiltonian see Dykman, Mori, Ross and Hunt (1994).
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import kl_div

from pathep._checks import fields, real_array
from pathep._types import ArrayLike, Scalar
from pathep.doi_peliti import arguments
from pathep.doi_peliti.kinetics import (
    ChainKinetics,
    check_rates_if_nan,
    constants,
    of_reverse,
    tilted,
)
from pathep.laws.generators.mass_action import MassAction
from pathep.laws.generators.stoichiometry import power
from pathep.models.base import Model


def density_hamiltonian(
    model: Model, p: ArrayLike, n: ArrayLike, *, s: Scalar = 0.0, t: ArrayLike = 0.0
) -> Array:
    """Return H_s(p, n) = Σ_r κ_r n^ν [(κ_−r/κ_r)^s e^(p·(ν′ − ν)) − 1].

    This is `hamiltonian` at φ† = e^p and φ = n e^(−p). At the concentration c, the Hamiltonian per
    volume is H(p, Vc)/V, which does not depend on V.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        p: The momenta, real or complex, `(..., species)`. A number stands for a uniform field.
        n: The numbers of particles, in the same form.
        s: The tilt, one real number. For a reaction with no reverse, ∂H/∂s is infinite at 0.
        t: When to read the rates: one time, or times that broadcast against `...`.

    Returns:
        H_s, with the shape `...`.

    Raises:
        TypeError: If the model is of another kind, or an argument does not hold numbers.
        ValueError: If a shape is wrong, or a rate is negative or not finite.

    >>> births = pp.ReactionNetwork({"0 -> X": 2.0}, volume=10)
    >>> print(f"{pp.doi_peliti.density_hamiltonian(births, [np.log(3)], [7.0]):.2f}")
    40.00
    """
    kinetics, (p, n) = arguments.fields(model, p=p, n=n)
    tilt, t = arguments.tilt(s, n), fields.times(t, n)
    return check_rates_if_nan(H(kinetics, p, n, tilt, t), kinetics, t)


@jax.jit
def H(kinetics: MassAction, p: Array, n: Array, s: Array | None, t: Array) -> Array:
    """Return H_s(p, n) for arguments that are already checked. `s=None` means no tilt."""
    table, kappa = kinetics.stoichiometry, constants(kinetics, t)
    species, amounts = table.changes
    along = (p[..., species] * amounts.astype(t.dtype)).sum(axis=-1)
    if s is None:
        bracket = kappa * jnp.expm1(along)
    else:
        bracket = tilted(kappa, of_reverse(kappa, table.reverse), s) * jnp.exp(along) - kappa
    return (bracket * power(n, table.taken)).sum(axis=-1)


def density_action(
    model: Model, p: ArrayLike, n: ArrayLike, t: ArrayLike, *, s: Scalar = 0.0
) -> Array:
    """Return S = Σ_k [p_k·(n_k − n_k−1) − Δt H_s(p_k, n_k−1)], with H at each step's middle time.

    For smooth fields, and to first order in Δt, it differs from `action` by a boundary term:
    `action` is this plus the change of Σᵢ nᵢ(1 − pᵢ) from the first time to the last.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        p: The momenta, real or complex, `(..., n_times, species)`.
        n: The numbers of particles, `(..., n_times, species)`.
        t: The times, `(n_times,)` or one row per history, or the length of one step.
        s: The tilt, one real number. For a reaction with no reverse, ∂H/∂s is infinite at 0.

    Returns:
        S, with the shape `...`.

    Raises:
        TypeError: If the model is of another kind, or an argument does not hold numbers.
        ValueError: If a shape is wrong, the times do not increase, or a rate is invalid.

    >>> births = pp.ReactionNetwork({"0 -> X": 1.0})
    >>> S = pp.doi_peliti.density_action(births, np.log(3), [[0.0], [3.0]], [0.0, 1.0])
    >>> print(f"{S:.4f}")  # three births where one is expected: 3 ln 3 − 3 + 1
    1.2958
    """
    kinetics, (p, n) = arguments.fields(model, in_time=True, p=p, n=n)
    middle, dt = fields.steps(t, n)
    p, before, after = p[..., 1:, :], n[..., :-1, :], n[..., 1:, :]
    energy = H(kinetics, p, before, arguments.tilt(s, n), middle)
    energy = check_rates_if_nan(energy, kinetics, middle)
    return ((p * (after - before)).sum(axis=-1) - dt * energy).sum(axis=-1)


def lagrangian(model: Model, n: ArrayLike, flux: ArrayLike, *, t: ArrayLike = 0.0) -> Array:
    """Return L(n, j) = Σ_r [j_r ln(j_r/w_r) − j_r + w_r], with w_r = κ_r n^ν.

    This is the action per unit time when each channel fires at the rate j_r. Its minimum at a given
    dn/dt = Σ_r j_r (ν′ − ν) is the Legendre transform of `density_hamiltonian` in p.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        n: Numbers of particles, not negative, `(..., species)`.
        flux: j ≥ 0, `(..., channels)`. For a chain it is `(..., n, m)`, like the rates.
        t: When to read the rates: one time, or times that broadcast against `...`.

    Returns:
        L, with the shape `...`.

    Raises:
        TypeError: If the model is of another kind, or an argument does not hold numbers.
        ValueError: If a shape is wrong, `n` or `flux` is negative, or a rate is invalid.

    >>> births = pp.ReactionNetwork({"0 -> X": 1.0})
    >>> print(f"{pp.doi_peliti.lagrangian(births, [5.0], [3.0]):.4f}")  # 3 ln 3 − 3 + 1
    1.2958
    """
    kinetics, n, t = _densities(model, n, t)
    return check_rates_if_nan(_lagrangian(kinetics, n, _fluxes(kinetics, flux, n), t), kinetics, t)


@jax.jit
def _lagrangian(kinetics: MassAction, n: Array, j: Array, t: Array) -> Array:
    w = _typical_fluxes(kinetics, n, t)
    return _unless_nan(kl_div(j, w), j + w).sum(axis=-1)


def macroscopic_entropy_production(
    model: Model, n: ArrayLike, flux: ArrayLike | None = None, *, t: ArrayLike = 0.0
) -> Array:
    """Return L(n, j^R) − L(n, j) = Σ_r j_r ln(w_r/w_−r), the time-odd part of the `lagrangian`.

    j^R gives each channel the flux of its reverse. On a solution of the rate equations j = w, and
    the result is not negative. It is then the leading order in V of Ṡ_i about that solution. It is
    exact, with n the mean counts, for independent particles that start from a Poisson or a
    multinomial distribution.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        n: Numbers of particles, not negative, `(..., species)`.
        flux: j ≥ 0, `(..., channels)`, or for a chain `(..., n, m)`. The default is j = w.
        t: When to read the rates: one time, or times that broadcast against `...`.

    Returns:
        The rate, with the shape `...`. It is +inf if a flux has no reverse.

    Raises:
        TypeError: If the model is of another kind, or an argument does not hold numbers.
        ValueError: If a shape is wrong, `n` or `flux` is negative, or a rate is invalid.

    >>> cycle = pp.MarkovChain([[0, 2, 1], [1, 0, 2], [2, 1, 0]])
    >>> print(f"{pp.doi_peliti.macroscopic_entropy_production(cycle, [5, 5, 5]):.3f}")  # 15 ln 2
    10.397
    """
    kinetics, n, t = _densities(model, n, t)
    j = None if flux is None else _fluxes(kinetics, flux, n)
    return check_rates_if_nan(_time_odd(kinetics, n, j, t), kinetics, t)


@jax.jit
def _time_odd(kinetics: MassAction, n: Array, j: Array | None, t: Array) -> Array:
    reverse, w = kinetics.stoichiometry.reverse, _typical_fluxes(kinetics, n, t)
    j, w_back = w if j is None else j, of_reverse(w, reverse)
    both = (w > 0) & (w_back > 0)
    affinity = jnp.log(jnp.where(both, w, 1)) - jnp.log(jnp.where(both, w_back, 1))
    # A sum over net currents does not lose precision near equilibrium.
    total = _unless_nan((j - of_reverse(j, reverse)) * affinity / 2, j + w).sum(axis=-1)
    impossible, no_way_back = (((j > 0) & (rate == 0)).any(axis=-1) for rate in (w, w_back))
    return total + jnp.where(no_way_back, jnp.inf, jnp.where(impossible, -jnp.inf, 0))


def _typical_fluxes(kinetics: MassAction, n: Array, t: Array) -> Array:
    return constants(kinetics, t) * power(n, kinetics.stoichiometry.taken)


def _unless_nan(value: Array, source: Array) -> Array:
    """Return `value`, or NaN where `source` is NaN, which a `where` in `value` may have hidden."""
    return jnp.where(jnp.isnan(source), jnp.nan, value)


def _densities(model: Model, n: ArrayLike, t: ArrayLike) -> tuple[MassAction, Array, Array]:
    """Return the kinetics, and n and t after checking them."""
    kinetics, (n,) = arguments.fields(model, n=n)
    return kinetics, arguments.not_negative("n", n), fields.times(t, n)


def _fluxes(kinetics: MassAction, flux: ArrayLike, n: Array) -> Array:
    """Return the fluxes, `(..., channels)`, after checking them."""
    j, table = real_array("flux", flux), kinetics.stoichiometry
    shape = (
        kinetics.chain.share_shape
        if isinstance(kinetics, ChainKinetics)
        else (len(table.channels),)
    )
    if j.shape[-len(shape) :] != shape:
        raise ValueError(f"flux must end in the shape {shape}, one per channel; got {j.shape}.")
    j = jnp.asarray(j, n.dtype).reshape(*j.shape[: -len(shape)], len(table.channels))
    fields.common_shape(**{"The leading axes of n": n.shape[:-1], "flux": j.shape[:-1]})
    return arguments.not_negative("flux", j)
