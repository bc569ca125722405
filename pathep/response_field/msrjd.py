"""The action of Martin, Siggia, Rose, Janssen and De Dominicis."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import describe, fields, first_index, nan_unless
from pathep._jax.continuation import continued
from pathep._jax.tracers import is_traced
from pathep._types import ArrayLike
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.models.base import Model, law_of, states_of
from pathep.models.diffusion import Langevin
from pathep.paths import Path, with_state_ndim

_NOT_ANALYTIC = (
    "x must be real for this model: its Itô drift or its D applies `{}` to x, which has no "
    "continuation to complex numbers here. x_tilde may still be complex."
)


def action(model: Model, x_tilde: ArrayLike, x: ArrayLike, t: ArrayLike) -> Array:
    """Return S = Σ_k [x̃_k·(x_k − x_k−1 − f Δt) − x̃_k·D x̃_k Δt], with f and D at x_k−1 and t_k−1.

    f is the Itô drift, whatever the model's convention. Then ∫ Π dx̃/2πi e^(−S), along the imaginary
    axis, is the density of the Euler steps. D may be singular. For a `Field` it is D/ΔV, or
    −∇·D∇/ΔV if the noise is conserved, and the dot is a plain sum over sites.

    Args:
        model: A `Diffusion` without walls, a `Field` or `Particles`.
        x_tilde: x̃, real or complex, `(..., n_times, *state)`. Its first frame is not used. A number
            stands for a uniform field.
        x: The states, in the same form. If they are complex, f and D are continued analytically.
            On a ring, each step is taken the short way round.
        t: The times, `(n_times,)` or one row per history, or the length of one step.

    Returns:
        S, with the shape `...`.

    Raises:
        TypeError: If the model is of another kind, if an argument does not hold numbers, or if x is
            complex and f or D is not analytic.
        ValueError: If a shape is wrong, the times do not increase, the model has walls, D is
            negative at a real x, or the model's functions give NaN.

    >>> trap = pp.Diffusion(lambda x, t: -x, 0.5)
    >>> S = pp.response_field.action(trap, [0.0, 2.0], [1.0, 1.5], 0.1)
    >>> print(f"{S:.2f}")  # 2 (0.5 + 0.1) − 2² · 0.5 · 0.1
    1.00
    """
    states = states_of(model)
    if not isinstance(model, Langevin) or states.has_modes:
        raise TypeError(f"model must be a Diffusion, a Field or Particles; got {describe(model)}.")
    if model.walls is not None:
        raise ValueError("model must have no walls, since this action has no term for them.")
    given, dtype = fields.numbers(x=x, x_tilde=x_tilde)
    state = states.shape or max(map(np.shape, given.values()), key=len)[1:][-1:] or (1,)
    x, x_tilde = fields.broadcast(given, dtype, state, True, "coordinate")
    x = x if jnp.iscomplexobj(given["x"]) else x.real
    path = with_state_ndim(Path(x.real, 1.0), len(state))
    law, _ = law_of(model, state, x.real.dtype).prepare(path)
    motion = cast(FokkerPlanck, (law.with_more_capacity(path, "ito") or law).generator)
    x_tilde, x = (a.reshape(*a.shape[: -len(state)], np.prod(state)) for a in (x_tilde, x))
    t, dt = fields.steps(t, x, at=0)
    steps = x_tilde[..., 1:, :], x[..., :-1, :], x[..., 1:, :], t[..., None], dt[..., None]
    terms = _terms(motion, *steps)
    if not is_traced(terms) and np.isnan(terms).any():
        _, x, x_next, t, dt = (a[first_index(np.isnan(terms))] for a in np.broadcast_arrays(*steps))
        for y, s in ((x, t[0]), (x_next, t[0] + dt[0])) if np.isrealobj(x) else ():
            motion.diagnostics.explain(motion.at_rest(y.reshape(state), None, s, 0 * s))
        raise ValueError(f"The fields, f and D must be finite; got NaN at x = {x}, t = {t[0]:g}.")
    return terms.sum(axis=-1)


@jax.jit
def _terms(motion: FokkerPlanck, *steps: Array) -> Array:
    """Return the term of each step, from arrays that broadcast to `(..., n_steps, coordinates)`."""

    def term(x_tilde: Array, x: Array, x_next: Array, t: Array, dt: Array) -> Array:
        dx = x_next - x if motion.ring is None else motion.ring.shortest(x_next - x)
        f, D_x_tilde = motion.drift(x, t), motion.diffusion_times(x, t, x_tilde)
        return (x_tilde * (dx - f * dt - D_x_tilde * dt)).sum()

    def of_step(*flat: Array) -> Array:
        (x_tilde, x, x_next), t, dt = (a.reshape(motion.shape) for a in flat[:3]), *flat[3:]
        t, end = t[0] + motion.margin(t[0], dt[0]), t[0] + dt[0]
        valid = jnp.iscomplexobj(x) or (
            (motion.variances(x, t) >= 0).all() & motion.diagnostics.admits(x_next, end)
        )
        return nan_unless(valid, continued(term, _NOT_ANALYTIC, x_tilde, x, x_next, t, dt[0]))

    over_steps = jnp.vectorize(of_step, signature="(n),(n),(n),(n),(n)->()")
    return over_steps(*jnp.broadcast_arrays(*steps))
