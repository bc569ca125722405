"""The Hamiltonian and the action of the coherent-state fields φ† and φ."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pathep.doi_peliti import arguments
from pathep.doi_peliti.kinetics import constants, explained, of_reverse, tilted
from pathep.laws.generators.mass_action import MassAction
from pathep.laws.generators.stoichiometry import power
from pathep.models.base import Model, reversed_model


def hamiltonian(
    model: Model, phi_dagger: Any, phi: Any, *, s: Any = 0.0, t: Any = 0.0, shifted: bool = False
) -> Array:
    """H_s(φ†, φ) = Σ_r κ_r [(κ_−r/κ_r)^s φ†^ν′ − φ†^ν] φ^ν, with κ = k V^(1−order).

    It is the normal-ordered generator of the master equation, in which each firing of the channel
    r has been given the weight (κ_−r/κ_r)^s. ν and ν′ count its reactants and products.

    Args:
        model: A `ReactionNetwork`, or a `MarkovChain` for independent particles on its states.
        phi_dagger: φ†, real or complex, `(..., species)`. A number stands for a uniform field.
        phi: φ, likewise.
        s: The tilt, one real number. For a reaction with no reverse, ∂H/∂s is infinite at 0.
        t: When to read the rates: one time, or times that broadcast against `...`.
        shifted: Take `phi_dagger` as φ̃, with the Doi shift φ† = 1 + φ̃.

    Returns:
        Shape `...`.

    >>> pairs = pp.ReactionNetwork({"2 X -> 0": 3.0}, volume=10)
    >>> print(f"{pp.doi_peliti.hamiltonian(pairs, [0.5], [2.0]):.2f}")  # 0.3 (1 − φ†²) φ²
    0.90
    """
    kinetics, (dagger, phi) = arguments.fields(model, phi_dagger=phi_dagger, phi=phi)
    s, t = arguments.tilt(s, phi), arguments.times(t, phi)
    return explained(H(kinetics, 1 + dagger if shifted else dagger, phi, s, t), kinetics, t)


@jax.jit
def H(kinetics: MassAction, dagger: Array, phi: Array, s: Array | None, t: Array) -> Array:
    table, kappa = kinetics.stoichiometry, constants(kinetics, t)
    gain = kappa if s is None else tilted(kappa, of_reverse(kappa, table.reverse), s)
    bracket = gain * power(dagger, table.made) - kappa * power(dagger, table.taken)
    return (bracket * power(phi, table.taken)).sum(axis=-1)


def action(
    model: Model,
    phi_dagger: Any,
    phi: Any,
    t: Any,
    *,
    s: Any = 0.0,
    shifted: bool = False,
    start: Any = None,
    poisson: bool = False,
) -> Array:
    """S = Σ_k [φ†_k·(φ_k − φ_k−1) − Δt H_s(φ†_k, φ_k−1)], with H at each step's middle time.

    Given `start`, S gains the boundary terms φ†_0·φ_0 − ln G(φ†_0) − Σᵢ φ_M,i, where G is the
    generating function of the first counts. Then ∫ Π d²φ/π e^(−S) = 1 at s = 0, with φ† = φ*.

    Args:
        model, s, shifted: As for `hamiltonian`.
        phi_dagger, phi: Real or complex, `(..., n_times, species)`.
        t: The times, `(n_times,)` or a row a history, or a step.
        start: The first counts n, `(species,)`, for which ln G = n·ln φ†.
        poisson: Take `start` as the means of independent Poisson counts: ln G = n·(φ† − 1).

    Returns:
        Shape `...`.

    >>> decay = pp.ReactionNetwork({"X -> 0": 2.0})
    >>> S = pp.doi_peliti.action(decay, [[1.0], [0.5]], [[3.0], [2.0]], [0.0, 0.1])
    >>> print(f"{S:.2f}")  # 0.5 (2 − 3) − 0.1 · 2 (1 − 0.5) 3
    -0.80
    """
    kinetics, (dagger, phi) = arguments.fields(model, in_time=True, phi_dagger=phi_dagger, phi=phi)
    dagger = 1 + dagger if shifted else dagger
    middle, dt = arguments.steps(t, phi)
    S = explained(
        _bulk(kinetics, dagger, phi, arguments.tilt(s, phi), middle, dt), kinetics, middle
    )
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
    dagger, before, after = dagger[..., 1:, :], phi[..., :-1, :], phi[..., 1:, :]
    kinetic = (dagger * (after - before)).sum(axis=-1)
    return (kinetic - dt * H(kinetics, dagger, before, s, t)).sum(axis=-1)


def reverse(
    model: Model, phi_dagger: Any, phi: Any, t: Any, *, s: Any = 0.0
) -> tuple[Any, Array, Array, Any, Any]:
    """Time reversal: φ and φ† change places and run backwards, and s becomes 1 − s.

    If every reaction has a reverse, H_1−s(φ, φ†) = H_s(φ†, φ), and so the reversed action exceeds
    the forward one by exactly φ†_0·φ_0 − φ†_M·φ_M. The arguments are those of `action`, unshifted.

    Returns:
        `(model, phi_dagger, phi, t, s)`: the times are −t[::-1], and the model is read at −t.

    >>> dp, dimers = pp.doi_peliti, pp.ReactionNetwork({"2 X <-> Y": (2.0, 0.5)})
    >>> forward = (dimers, [[1, 2], [3, 1]], [[2, 2], [1, 1]], [0.0, 0.1])
    >>> *backward, s = dp.reverse(*forward, s=0.3)
    >>> print(f"{dp.action(*backward, s=s) - dp.action(*forward, s=0.3):.6f}")  # 6 − 4
    2.000000
    """
    _, (dagger, phi) = arguments.fields(model, in_time=True, phi_dagger=phi_dagger, phi=phi)
    t = arguments.grid(t, phi)
    return reversed_model(model), jnp.flip(phi, -2), jnp.flip(dagger, -2), -t[..., ::-1], 1 - s


def rate_equations(model: Model, phi: Any, *, t: Any = 0.0) -> Array:
    """dφ/dt = ∂H/∂φ† at φ† = 1, which is Σ_r (ν′ − ν) κ_r φ^ν, with the shape of φ.

    The arguments are those of `hamiltonian`. φ is a number of particles: V times a concentration.

    >>> dimers = pp.ReactionNetwork({"2 X -> Y": 0.5})
    >>> print(pp.doi_peliti.rate_equations(dimers, [4.0, 0.0]))
    [-16.   8.]
    """
    kinetics, (phi,) = arguments.fields(model, phi=phi)
    t = arguments.times(t, phi)
    return explained(velocity(kinetics, phi, t), kinetics, t)


@jax.jit
def velocity(kinetics: MassAction, phi: Array, t: Array) -> Array:
    one = jnp.ones((*jnp.broadcast_shapes(phi.shape[:-1], t.shape), phi.shape[-1]), phi.dtype)
    total = lambda dagger: H(kinetics, dagger, phi, None, t).sum()
    return jax.grad(total, holomorphic=jnp.iscomplexobj(phi))(one)
