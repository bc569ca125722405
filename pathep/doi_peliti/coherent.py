"""The Hamiltonian and the action of the coherent-state fields φ† and φ.

See Doi, J. Phys. A 9, 1465 (1976), and Peliti, J. Physique 46, 1469 (1985). The tilt by s is that
of Lebowitz and Spohn, J. Stat. Phys. 95, 333 (1999).
"""

import jax
import jax.numpy as jnp
from jax import Array

from pathep._checks import fields
from pathep._types import AnyArray, ArrayLike, Scalar
from pathep.doi_peliti import arguments
from pathep.doi_peliti.kinetics import check_rates_if_nan, constants, of_reverse, tilted
from pathep.laws.generators.mass_action import MassAction
from pathep.laws.generators.stoichiometry import power
from pathep.models.base import Model, reversed_model


def hamiltonian(
    model: Model,
    phi_dagger: ArrayLike,
    phi: ArrayLike,
    *,
    s: Scalar = 0.0,
    t: ArrayLike = 0.0,
    shifted: bool = False,
) -> Array:
    """Return H_s(φ†, φ) = Σ_r κ_r [(κ_−r/κ_r)^s φ†^ν′ − φ†^ν] φ^ν, with κ = k V^(1−order).

    This is the normal-ordered generator of the master equation, in which each firing of the channel
    r has the weight (κ_−r/κ_r)^s. ν and ν′ count its reactants and its products.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        phi_dagger: φ†, real or complex, `(..., species)`. A number stands for a uniform field.
        phi: φ, in the same form.
        s: The tilt, one real number. For a reaction with no reverse, ∂H/∂s is infinite at 0.
        t: When to read the rates: one time, or times that broadcast against `...`.
        shifted: Take `phi_dagger` as φ̃, with the Doi shift φ† = 1 + φ̃.

    Returns:
        H_s, with the shape `...`.

    Raises:
        TypeError: If the model is of another kind, or an argument does not hold numbers.
        ValueError: If a shape is wrong, or a rate is negative or not finite.

    >>> pairs = pp.ReactionNetwork({"2 X -> 0": 3.0}, volume=10)
    >>> print(f"{pp.doi_peliti.hamiltonian(pairs, [0.5], [2.0]):.2f}")  # 0.3 (1 − φ†²) φ²
    0.90
    """
    kinetics, (dagger, phi) = arguments.fields(model, phi_dagger=phi_dagger, phi=phi)
    tilt, t = arguments.tilt(s, phi), fields.times(t, phi)
    dagger = 1 + dagger if shifted else dagger
    return check_rates_if_nan(H(kinetics, dagger, phi, tilt, t), kinetics, t)


@jax.jit
def H(kinetics: MassAction, dagger: Array, phi: Array, s: Array | None, t: Array) -> Array:
    """Return H_s(φ†, φ) for arguments that are already checked. `s=None` means no tilt."""
    table, kappa = kinetics.stoichiometry, constants(kinetics, t)
    gain = kappa if s is None else tilted(kappa, of_reverse(kappa, table.reverse), s)
    bracket = gain * power(dagger, table.made) - kappa * power(dagger, table.taken)
    return (bracket * power(phi, table.taken)).sum(axis=-1)


def action(
    model: Model,
    phi_dagger: ArrayLike,
    phi: ArrayLike,
    t: ArrayLike,
    *,
    s: Scalar = 0.0,
    shifted: bool = False,
    start: ArrayLike | None = None,
    poisson: bool = False,
) -> Array:
    """Return S = Σ_k [φ†_k·(φ_k − φ_k−1) − Δt H_s(φ†_k, φ_k−1)], with H at each step's middle time.

    Given `start`, S gains the boundary terms φ†_0·φ_0 − ln G(φ†_0) − Σᵢ φ_M,i, where G is the
    generating function of the first counts. Then ∫ Π d²φ/π e^(−S) = 1 at s = 0, with φ† = φ*.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        phi_dagger: φ†, real or complex, `(..., n_times, species)`.
        phi: φ, real or complex, `(..., n_times, species)`.
        t: The times, `(n_times,)` or one row per history, or the length of one step.
        s: The tilt, one real number. For a reaction with no reverse, ∂H/∂s is infinite at 0.
        shifted: Take `phi_dagger` as φ̃, with the Doi shift φ† = 1 + φ̃.
        start: The first counts n, `(species,)`, for which ln G = n·ln φ†.
        poisson: Take `start` as the means of independent Poisson counts: ln G = n·(φ† − 1).

    Returns:
        S, with the shape `...`.

    Raises:
        TypeError: If the model is of another kind, or an argument does not hold numbers.
        ValueError: If a shape is wrong, the times do not increase, a rate or `start` is invalid, or
            `poisson` is given without `start`.

    >>> decay = pp.ReactionNetwork({"X -> 0": 2.0})
    >>> S = pp.doi_peliti.action(decay, [[1.0], [0.5]], [[3.0], [2.0]], [0.0, 0.1])
    >>> print(f"{S:.2f}")  # 0.5 (2 − 3) − 0.1 · 2 (1 − 0.5) 3
    -0.80
    """
    kinetics, (dagger, phi) = arguments.fields(model, in_time=True, phi_dagger=phi_dagger, phi=phi)
    dagger = 1 + dagger if shifted else dagger
    middle, dt = fields.steps(t, phi)
    S = _bulk(kinetics, dagger, phi, arguments.tilt(s, phi), middle, dt)
    S = check_rates_if_nan(S, kinetics, middle)
    if start is None:
        if poisson:
            raise ValueError("start must give the means of a Poisson start; got None.")
        return S
    _, (n,) = arguments.fields(model, start=start)
    n = arguments.not_negative("start", n) if poisson else arguments.counts("start", n, kinetics)
    n, first = n.astype(dt.dtype), dagger[..., 0, :]
    log_G = n * (first - 1 if poisson else jnp.log(jnp.where(n == 0, 1, first)))
    return S + (first * phi[..., 0, :] - log_G - phi[..., -1, :]).sum(axis=-1)


@jax.jit
def _bulk(
    kinetics: MassAction, dagger: Array, phi: Array, s: Array | None, t: Array, dt: Array
) -> Array:
    """Return the action without its boundary terms."""
    dagger, before, after = dagger[..., 1:, :], phi[..., :-1, :], phi[..., 1:, :]
    kinetic = (dagger * (after - before)).sum(axis=-1)
    return (kinetic - dt * H(kinetics, dagger, before, s, t)).sum(axis=-1)


def reverse(
    model: Model, phi_dagger: ArrayLike, phi: ArrayLike, t: ArrayLike, *, s: Scalar = 0.0
) -> tuple[Model, Array, Array, AnyArray, Scalar]:
    """Reverse time: φ and φ† change places and run backwards, and s becomes 1 − s.

    If every reaction has a reverse, then H_1−s(φ, φ†) = H_s(φ†, φ). So the reversed action exceeds
    the forward one by exactly φ†_0·φ_0 − φ†_M·φ_M.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        phi_dagger: φ† without the Doi shift, real or complex, `(..., n_times, species)`.
        phi: φ, real or complex, `(..., n_times, species)`.
        t: The times, `(n_times,)` or one row per history, or the length of one step.
        s: The tilt, one real number.

    Returns:
        `(model, phi_dagger, phi, t, s)` reversed. The times are −t[::-1], and the model is read at
        −t.

    Raises:
        TypeError: If the model is of another kind, or an argument does not hold numbers.
        ValueError: If the shapes of the fields and of the times do not agree.

    >>> dp, dimers = pp.doi_peliti, pp.ReactionNetwork({"2 X <-> Y": (2.0, 0.5)})
    >>> forward = (dimers, [[1, 2], [3, 1]], [[2, 2], [1, 1]], [0.0, 0.1])
    >>> *backward, s = dp.reverse(*forward, s=0.3)
    >>> print(f"{dp.action(*backward, s=s) - dp.action(*forward, s=0.3):.6f}")  # 6 − 4
    2.000000
    """
    _, (dagger, phi) = arguments.fields(model, in_time=True, phi_dagger=phi_dagger, phi=phi)
    t = fields.grid(t, phi)
    return reversed_model(model), jnp.flip(phi, -2), jnp.flip(dagger, -2), -t[..., ::-1], 1 - s


def rate_equations(model: Model, phi: ArrayLike, *, t: ArrayLike = 0.0) -> Array:
    """Return dφ/dt = ∂H/∂φ† at φ† = 1, which is Σ_r (ν′ − ν) κ_r φ^ν.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        phi: Numbers of particles, `(..., species)`: V times the concentrations.
        t: When to read the rates: one time, or times that broadcast against `...`.

    Returns:
        dφ/dt, with the shape of φ.

    Raises:
        TypeError: If the model is of another kind, or an argument does not hold numbers.
        ValueError: If a shape is wrong, or a rate is negative or not finite.

    >>> dimers = pp.ReactionNetwork({"2 X -> Y": 0.5})
    >>> print(pp.doi_peliti.rate_equations(dimers, [4.0, 0.0]))
    [-16.   8.]
    """
    kinetics, (phi,) = arguments.fields(model, phi=phi)
    t = fields.times(t, phi)
    return check_rates_if_nan(velocity(kinetics, phi, t), kinetics, t)


@jax.jit
def velocity(kinetics: MassAction, phi: Array, t: Array) -> Array:
    """Return the rate equations ∂H/∂φ† at φ† = 1, for arguments that are already checked."""
    one = jnp.ones((*jnp.broadcast_shapes(phi.shape[:-1], t.shape), phi.shape[-1]), phi.dtype)
    total = lambda dagger: H(kinetics, dagger, phi, None, t).sum()
    return jax.grad(total, holomorphic=jnp.iscomplexobj(phi))(one)
