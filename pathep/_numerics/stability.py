"""How long a step an explicit scheme can take, from the fastest modes of a linearised drift."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.devices import jit_unoptimised
from pathep._numerics.jacobians import hashed_weights

_MAX_DENSE_SIZE = 64
_POWER_ITERATIONS = 6
_ROUGH = 0.03
_MIN_DAMPING = 0.01
"""An undamped wave grows at any step. It gets the limit of a wave with this −Re λ/|λ|."""


def checkerboard(like: Array) -> Array:
    """Return a first guess of the fastest mode: a checkerboard, with some of every other mode."""
    signs = 1 - 2 * (jnp.indices(like.shape[1:]).sum(axis=0) % 2)
    return (hashed_weights(like) - 1.5) + signs[None].astype(like.dtype)


_compiled_checkerboard = jit_unoptimised(checkerboard)


def spectral_radius(along: Callable[[Array], Array], like: Array) -> Array:
    """Estimate max |λ| of a linear map by power iteration, mostly from below. It can be traced."""

    def power(v: Array, _: None) -> tuple[Array, Array]:
        w = along(v)
        size = jnp.sqrt(jnp.mean(w * w))
        return w / jnp.where(size == 0, 1, size), size

    sizes = lax.scan(power, checkerboard(like), length=2 * _POWER_ITERATIONS)[1]
    return jnp.exp(jnp.log(sizes[_POWER_ITERATIONS:]).mean())


def fastest_modes(along: Callable[[np.ndarray], Array], like: Array, dt: Array) -> np.ndarray:
    """Return eigenvalues of a linear map that include the one of largest modulus.

    It is right to 0.1%, which takes hundreds of iterations on a large grid, unless a rough value
    shows that even Euler's step dt is stable. The result is empty if they cannot be found.
    """
    from scipy.sparse import linalg

    def apply(v: np.ndarray) -> np.ndarray:
        result = np.array(along(v.reshape(like.shape).astype(like.dtype)), np.float64).ravel()
        if not np.isfinite(result).all():
            raise FloatingPointError
        return result

    try:
        if like.size <= _MAX_DENSE_SIZE:
            return np.linalg.eigvals(np.stack([apply(unit) for unit in np.eye(like.size)]))
        operator = linalg.LinearOperator((like.size, like.size), apply, dtype=np.float64)
        start = np.array(_compiled_checkerboard(like), np.float64).ravel()
        find = functools.partial(linalg.eigs, operator, 1, v0=start, return_eigenvectors=False)
        [rate] = rough = find(tol=_ROUGH, maxiter=30)
        if abs(1 + rate * float(dt)) + 3 * _ROUGH * abs(rate * float(dt)) < 1:
            return rough
        return find(tol=1e-3, maxiter=30)
    except (FloatingPointError, linalg.ArpackError):
        return np.zeros(0)


def longest_step(rate: complex, method: str) -> float:
    """Return the longest stable dt for ẋ = λx, where λ is `rate`: the last with |R(λ dt)| ≤ 1.

    R(z) is 1 + z for Euler's scheme, and 1 + z + z²/2 for Heun's. A growing mode has no limit.
    """
    if rate == 0 or rate.real > _MIN_DAMPING * abs(rate):
        return math.inf
    c = max(-rate.real / abs(rate), _MIN_DAMPING)
    if method == "euler":
        return 2 * c / abs(rate)
    # (|R|² − 1)/|z| is this cubic in |z|, which has one real root.
    roots = np.roots([1 / 4, -c, 2 * c**2, -2 * c])
    return float(roots[np.argmin(np.abs(roots.imag))].real) / abs(rate)
