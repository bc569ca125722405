"""The generator of a model: the expected change of anything, per unit time, from a given state.

    Lφ = ∂φ/∂(dt) + f·∇φ + D:∇∇φ + Σ_c w_c φ(jump c)

for a function φ of a step that vanishes when nothing happens. With φ = g(x_next) − g(x) this is the
usual Lg, and with φ the log-ratio it is the local rate at which the medium gains entropy.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep.models.base import Step
from pathep.models.diffusion import DiffusionLaw
from pathep.models.jumps import JumpLaw


def expected_rate(law: Any, phi: Callable[[Step], Array], x: Array, mode: Any, t: Array) -> Array:
    """lim ⟨φ(step)⟩/dt, for a φ that returns a vector."""
    rest = Step(x, x, jnp.zeros_like(x), t, jnp.zeros_like(t), mode=mode, mode_next=mode)
    if isinstance(law, DiffusionLaw):
        return _by_diffusion(law, phi, rest)
    if isinstance(law, JumpLaw):

        def jump(channel: Array) -> Step:
            after = law.after(x, channel)
            return rest._replace(x_next=after, dx=after - x, channel=channel)

        return _by_jumps(law.rates(x, t), lambda channel: phi(jump(channel)))
    switch = lambda new: phi(rest._replace(mode_next=new.astype(mode.dtype)))
    return _by_diffusion(law.in_mode(mode), phi, rest) + _by_jumps(law.rates(x, mode, t), switch)


def _by_jumps(rates: Array, change: Callable[[Array], Array]) -> Array:
    weights = rates[:, None]
    changes = _for_each(change, np.arange(len(rates), dtype=np.int32))
    return (weights * jnp.where(weights == 0, 0, changes)).sum(axis=0)


def _by_diffusion(law: DiffusionLaw, phi: Callable[[Step], Array], rest: Step) -> Array:
    def moved(dx: Array, dt: Array = rest.dt) -> Array:
        return phi(rest._replace(x_next=rest.x + dx, dx=dx, dt=dt))

    def curvature(dW: Array) -> Array:
        """The second derivative along one column of √(2D)."""
        kick = law.covariance(rest.x, rest.t).kick(dW)
        slope = lambda dx: jax.jvp(moved, (dx,), (kick,))[1]
        return jax.jvp(slope, (rest.dx,), (kick,))[1]

    drift = jax.jvp(moved, (rest.dx, rest.dt), (law.drift(rest.x, rest.t), jnp.ones_like(rest.t)))
    units = np.eye(math.prod(law.noise_shape), dtype=law.dtype).reshape(-1, *law.noise_shape)
    return drift[1] + _for_each(curvature, units).sum(axis=0) / 2


def _for_each(function: Callable[[Any], Array], items: np.ndarray) -> Array:
    """A few items are written out, which leaves arrays small enough to be unrolled."""
    if len(items) > 4:
        return jax.vmap(function)(items)
    return jnp.stack([function(jnp.asarray(item)) for item in items])
