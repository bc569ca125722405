"""Checks of how a diffusion behaves under time reversal."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pathep._jax.tracers import concrete_or_none
from pathep._types import AnyArray
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.steps import Step

_SHORT_TIME = 2.0**-40


def is_irreversible(
    generator: FokkerPlanck, states: AnyArray, modes: AnyArray | None, times: AnyArray
) -> Array:
    """Return whether the reversed paths are impossible at each time, so that Ṡ_i is infinite.

    That happens if time reversal changes the noise, or fails to reverse the drift of a coordinate
    without noise. It is tested at `states`, of shape `(times, probes, *shape)`. If the answer is
    yes and is not traced, this raises the same error as the path ensembles do.
    """
    flags = _flags(*lax.stop_gradient((generator, states, modes, times)))
    if flags is None:
        return jnp.zeros(len(times), bool)
    if (concrete := concrete_or_none(flags)) is not None:
        generator.diagnostics.raise_if_irreversible(jax.device_get(concrete).any(axis=0))
    return flags.reshape(len(times), -1).any(axis=1)


@jax.jit
def _flags(
    generator: FokkerPlanck, states: Array, modes: Array | None, times: Array
) -> Array | None:
    def at_rest(x: Array, mode: Array | None, t: Array) -> Array | None:
        begin, dt = t - 0.5 * _SHORT_TIME, jnp.full_like(t, _SHORT_TIME)
        return generator.irreversibility_flags(Step(x, x, jnp.zeros_like(x), begin, dt, mode=mode))

    flags = jax.vmap(jax.vmap(at_rest, (0, 0, None)), (0, None, 0))(states, modes, times)
    return None if flags is None else flags.any(axis=1)


def check_housekeeping_is_defined(generator: FokkerPlanck) -> None:
    """Raise an error for a model with odd variables or parameters."""
    if not generator.is_even:
        raise ValueError(
            "housekeeping at a finite t needs a model with no parity and no reversed_drift: with "
            "either, Ṡ_i does not split into two parts that are never negative."
        )
