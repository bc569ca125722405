"""The tree level: a uniform steady state of the equations without noise, and its stability."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._numerics import lapack
from pathep._numerics.arrays import matmul
from pathep.loops.tensors import Space

_ITERATIONS = 300


class MeanField(Protocol):
    """The equations dc/dt = f(c) of a uniform state, as a pytree."""

    is_positive: ClassVar[bool]
    """Whether c cannot be negative."""

    @property
    def space(self) -> Space: ...

    @property
    def conserved(self) -> Array | None:
        """For each wavevector, a projector on the conserved totals. None if there are none."""

    def velocity(self, c: Array) -> Array:
        """Return f(c)."""

    def gross(self, c: Array) -> Array:
        """Return roughly what f(c) would be if none of its terms cancelled."""

    def jacobians(self, c: Array, decay_rate: Array) -> Array:
        """Return J(q), `(sites, n, n)`. Conserved totals decay at `decay_rate`."""

    def rounding(self, J: Array, eigenvalues: Array) -> Array:
        """Return the size of the numbers whose rounding moves the eigenvalues of each J(q)."""


class TreeLevel(NamedTuple):
    """A steady state c, and whether one can expand about it."""

    c: Array
    decay_rate: Array
    """The rate at which a conserved total is made to decay. No result depends on it."""
    found: Array
    """Whether c is a root of f."""
    eigenvalues: Array
    """The eigenvalues of J at each wavevector, `(sites, n)`."""
    growth_error: Array
    """How far the rounding of c and J may have moved `growth`."""

    @property
    def growth(self) -> Array:
        """Return the largest real part of an eigenvalue, at each wavevector."""
        return self.eigenvalues.real.max(axis=-1)

    @property
    def is_valid(self) -> Array:
        """Return whether c is a steady state about which every mode clearly decays."""
        return self.found & (self.growth < -self.growth_error).all()


def tree_level(theory: MeanField, start: Array, decay_rate: Array) -> TreeLevel:
    """Find the steady state near `start`, with the conserved totals of `start`.

    The search takes implicit Euler steps along f. They grow longer as the residual falls, and so
    become Newton's steps (pseudo-transient continuation).
    """
    eps, fixed = float(jnp.finfo(start.dtype).eps), lax.stop_gradient(theory)
    decay_rate = jnp.where(decay_rate > 0, decay_rate, 1)
    identity = jnp.eye(len(start), dtype=start.dtype)
    totals = 0 * identity if theory.conserved is None else theory.conserved[0]
    residual = lambda c: theory.velocity(c) - decay_rate * matmul(totals, c - start)

    def search(residual: Callable[[Array], Array], first: Array) -> Array:
        def improve(_: Array, c: Array) -> Array:
            f, size = residual(c), jnp.maximum(abs(c), abs(first)).max()
            inverse_step = jnp.where(
                size > 0, abs(f).max() / size, abs(f).max() if theory.is_positive else decay_rate
            )
            new = c + lapack.solve(inverse_step * identity - jax.jacfwd(residual)(c), f)
            new = jnp.maximum(new, c / 10) if theory.is_positive else new
            return jnp.where(jnp.isfinite(new).all(), new, c)

        c = lax.fori_loop(0, _ITERATIONS, improve, first)
        # A concentration falls at most tenfold per step, so one that tends to zero is set to zero.
        return (
            jnp.where(abs(c) > eps**1.5 * jnp.maximum(abs(c), abs(first)).max(), c, 0)
            if theory.is_positive
            else c
        )

    c = lax.custom_root(residual, start, search, lambda g, y: lapack.solve(jax.jacfwd(g)(y), y))
    at, f, J = lax.stop_gradient((c, residual(c), jax.jacfwd(residual)(c)))
    gross = fixed.gross(at) + decay_rate * matmul(abs(lax.stop_gradient(totals)), abs(at))
    left = jnp.maximum(abs(f), abs(fixed.velocity(at)))
    found = (left <= eps**0.5 * gross + eps * gross.max()).all() & jnp.isfinite(gross).all()

    # A degenerate root is found only roughly, and then its slowest rate is mostly error. So the
    # growth rates are computed again at a point that is shifted by the error of the root.
    shift = matmul(abs(lapack.solve(J, identity)), abs(f) + 8 * eps * gross)
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    both = jax.vmap(fixed.jacobians, (0, None))(jnp.stack([at, at + shift]), decay_rate)
    eigenvalues = lapack.sequential_under_vmap(jnp.linalg.eigvals)(jnp.nan_to_num(both))
    growth = eigenvalues.real.max(axis=-1)
    growth_error = 8 * abs(growth[1] - growth[0]) + 64 * eps * fixed.rounding(
        both[0], eigenvalues[0]
    )
    return TreeLevel(c, decay_rate, found, eigenvalues[0], growth_error)


def describe_instability(
    theory: MeanField, tree: TreeLevel, parameter: str, named: Callable[[np.ndarray], str]
) -> str:
    """Name the mode that does not decay. `named` writes a state. No argument may be traced."""
    space = theory.space
    mode = int(np.argmax(np.where(tree.growth < -tree.growth_error, -np.inf, tree.growth)))
    values, vectors = np.linalg.eig(np.nan_to_num(theory.jacobians(tree.c, tree.decay_rate)[mode]))
    worst = values.real.argmax()
    direction = vectors[:, worst] / vectors[abs(vectors[:, worst]).argmax(), worst]
    q = ", ".join(f"{a:.4g}" for a in space.wavevectors()[mode])
    index = ", ".join(map(str, np.unravel_index(mode, space.grid))) if space.grid else ""
    where = f" at the wavevector q = ({q}), index ({index})," if space.grid else ""
    kind = "unstable" if tree.growth[mode] > tree.growth_error[mode] else "marginal"
    return (
        f"The state {named(np.asarray(tree.c))} is {kind}, so it has no expansion in {parameter}: "
        f"the mode{where} along ({named(np.real_if_close(direction.round(4)))}) has the eigenvalue "
        f"{np.real_if_close(values[worst]):.4g}. If there is a stable state, start near it."
    )
