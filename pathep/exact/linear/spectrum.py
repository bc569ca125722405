"""The spectra of a linear diffusion, from its response R = (−iω − A)⁻¹."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._numerics import lapack
from pathep._numerics.arrays import matmul
from pathep.exact.results import Spectrum


@jax.jit
def spectra(A: Array, irreversible: Array, force: Array, g: Array, omega: Array) -> Spectrum:
    """The noise is g dW, and u and D⁻¹u are the matrices `irreversible` and `force` times x.

    The density is the cross-spectrum of that force with ẋ less the reversible drift, u + g dW/dt.
    """
    kind = jnp.promote_types(A.dtype, np.complex64)
    A, irreversible, force, g = (a.astype(kind) for a in (A, irreversible, force, g))
    one = jnp.eye(len(A), dtype=kind)

    def at(omega: Array) -> Spectrum:
        R = lapack.solve(-1j * omega * one - A, one)
        x = matmul(R, g)
        density = (matmul(force, x).conj() * (matmul(irreversible, x) + g)).real.sum()
        return Spectrum(matmul(x, x.conj().T), R, density)

    return lax.map(at, omega.astype(kind))


def with_poles_at_zero(of: Callable[[Array], Spectrum], omega: Array, slow: Array) -> Spectrum:
    """For a model with a free or conserved direction, where ω = 0 is a limit.

    It is read at the frequency `slow`, and what grows from twice that is infinite.
    """
    found = of(jnp.concatenate([jnp.where(omega == 0, slow, omega), jnp.stack([slow, 2 * slow])]))
    grows = lambda a: abs(a[-2]) > 1.5 * abs(a[-1])
    free, at_zero = jnp.diag(grows(found.power)), (omega == 0)[:, None, None]

    def limit(a: Array, pole: Array) -> Array:
        return jnp.where(
            at_zero, jnp.where(pole[None], jnp.inf, a[:-2].real).astype(a.dtype), a[:-2]
        )

    power = limit(found.power, jnp.outer(free, free) & grows(found.power))
    response = limit(found.response, grows(found.response))
    return Spectrum(power, response, found.entropy_production[:-2])
