"""Calculus on a periodic grid, with operators that are exact adjoints of each other."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep import _checks
from pathep._jax.tracers import is_traced
from pathep._types import AnyArray, ArrayLike, Shape, UserFunction


class Lattice(eqx.Module):
    """A periodic grid in one to three dimensions, and the derivatives of fields on it.

    The gradient lives on the links, the divergence brings it back to the sites, and the Laplacian
    is the one after the other. So ∫ J·∇φ = −∫ φ ∇·J holds to rounding, and a drift that comes
    from a free energy is in equilibrium on the lattice itself. Every method acts on the last axes
    of its argument, which must be the grid: it takes one component or several alike.

    Args:
        grid: The number of sites along each axis.
        spacing: The distance between neighbours, h: one number, or one per axis.

    Attributes:
        grid: The number of sites along each axis, as a tuple.
        spacing: h for each axis, as an array.

    Raises:
        ValueError: If the grid has more than three axes, or a spacing is not finite and positive.

    >>> line = pp.Lattice(4, 0.5)
    >>> print(line.laplacian(jnp.array([0.0, 1.0, 0.0, 0.0])))
    [ 4. -8.  4.  0.]
    """

    grid: Shape = eqx.field(static=True)
    spacing: AnyArray

    def __init__(self, grid: int | Sequence[int], spacing: ArrayLike):
        self.grid = tuple(_checks.count("grid", n) for n in np.atleast_1d(grid).tolist())
        if not 1 <= len(self.grid) <= 3:
            raise ValueError(f"grid must have one to three axes; got {self.grid}.")
        h = _checks.parameter("spacing", spacing)
        if h.shape not in ((), (len(self.grid),)):
            raise ValueError(
                f"spacing must be one number, or one for each axis of the grid {self.grid}; got "
                f"shape {h.shape}."
            )
        error = lambda: f"spacing must be finite and positive; got {h}."
        h = _checks.checked(h, (h > 0) & (h < np.inf), error)
        self.spacing = h * np.ones(len(self.grid), h.dtype)

    @property
    def cell_volume(self) -> np.floating | Array:
        """ΔV, the product of the spacings.

        >>> print(pp.Lattice((8, 8), 0.5).cell_volume)
        0.25
        """
        return self.spacing.prod()

    def gradient(self, phi: ArrayLike, *, centred: bool = False) -> Array:
        """Return (∇φ)ₐ(r) = [φ(r + hₐ) − φ(r)]/hₐ, which lives on the links.

        Args:
            phi: A field, with the grid on its last axes.
            centred: Return [φ(r + hₐ) − φ(r − hₐ)]/2hₐ instead, on the sites. That suits advection
                and |∇φ|² in a drift, but not a free energy: it is zero for a checkerboard.

        Returns:
            The gradient, with the direction a on a new first axis.

        Raises:
            ValueError: If the last axes of `phi` are not the grid.

        >>> print(pp.Lattice(4, 0.5).gradient(jnp.array([0.0, 1.0, 0.0, 0.0])))
        [[ 2. -2.  0.  0.]]
        """
        phi = self._on_grid("phi", phi)
        return jnp.stack([self._difference(phi, a, 1, int(centred)) for a in self._axes])

    def on_links(self, phi: ArrayLike) -> Array:
        """Return [φ(r) + φ(r + hₐ)]/2, the mean of the two ends of each link.

        Conserved noise has this mean of D. So write a mobility in the same way, as in
        `divergence(on_links(D) * gradient(mu))`, for a model that is in equilibrium on the lattice.

        Args:
            phi: A field, with the grid on its last axes.

        Returns:
            The means, with the direction a on a new first axis, as a gradient has it.

        Raises:
            ValueError: If the last axes of `phi` are not the grid.

        >>> print(pp.Lattice(4, 0.5).on_links(jnp.array([0.0, 1.0, 0.0, 0.0])))
        [[0.5 0.5 0.  0. ]]
        """
        phi = self._on_grid("phi", phi)
        return jnp.stack([(phi + _rolled(phi, -1, a)) / 2 for a in self._axes])

    def divergence(self, current: ArrayLike, *, centred: bool = False) -> Array:
        """Return ∇·J(r) = Σₐ [Jₐ(r) − Jₐ(r − hₐ)]/hₐ, which is minus the adjoint of `gradient`.

        Args:
            current: J, with the direction a on its first axis and the grid on its last axes.
            centred: Return minus the adjoint of the centred gradient instead.

        Returns:
            The divergence, with the shape of `current[0]`.

        Raises:
            ValueError: If `current` lacks the axis of directions or the grid.

        >>> print(pp.Lattice(4, 0.5).divergence(jnp.array([[2.0, -2.0, 0.0, 0.0]])))
        [ 4. -8.  4.  0.]
        """
        current, dim = self._on_grid("current", current), len(self.grid)
        if current.ndim == dim or len(current) != dim:
            raise ValueError(
                f"current must have the {dim} directions on its first axis, as a gradient has, "
                f"and the grid {self.grid} on its last; got shape {current.shape}."
            )
        return _sum(self._difference(current[a], a, int(centred), 1) for a in self._axes)

    def laplacian(self, phi: ArrayLike) -> Array:
        """Return ∇²φ = ∇·∇φ = Σₐ [φ(r + hₐ) − 2φ(r) + φ(r − hₐ)]/hₐ².

        Args:
            phi: A field, with the grid on its last axes.

        Returns:
            The Laplacian, with the shape of `phi`.

        Raises:
            ValueError: If the last axes of `phi` are not the grid.

        >>> print(pp.Lattice(4, 1.0).laplacian(jnp.array([1.0, -1.0, 1.0, -1.0])))
        [-4.  4. -4.  4.]
        """
        phi = self._on_grid("phi", phi)
        links = lambda a: self._difference(phi, a, 1, 0)
        return _sum(self._difference(links(a), a, 0, 1) for a in self._axes)

    def integral(self, density: ArrayLike) -> Array:
        """Return ∫ density = ΔV Σ density.

        Args:
            density: A field, with the grid on its last axes.

        Returns:
            One number. The sum runs over the grid and over any axes before it.

        Raises:
            ValueError: If the last axes of `density` are not the grid.

        >>> print(pp.Lattice((8, 8), 0.5).integral(jnp.ones((8, 8))))
        16.0
        """
        density = self._on_grid("density", density)
        return density.sum() * self.cell_volume.astype(density.real.dtype)

    def functional_derivative(self, functional: UserFunction) -> Callable[..., Array]:
        """Return the function δF/δφ(r) = (∂F/∂φ(r))/ΔV.

        Args:
            functional: F, as `functional(phi, ...)`. It returns one number, not a density.

        Returns:
            A function with the same arguments, whose result has the shape of `phi`.

        Raises:
            TypeError: If `functional` is not a function.

        >>> line = pp.Lattice(4, 0.5)
        >>> mu = line.functional_derivative(lambda phi: line.integral(line.gradient(phi) ** 2 / 2))
        >>> print(mu(jnp.array([0.0, 1.0, 0.0, 0.0])))  # −∇²φ
        [-4.  8. -4.  0.]
        """
        if not callable(functional):
            raise TypeError(
                f"functional must be a function of the field; got {_checks.describe(functional)}."
            )
        # Unlike a closure, a partial can be pickled.
        return functools.partial(_functional_derivative, self, functional)

    @property
    def _axes(self) -> range:
        """The axes of the grid, counted from the end."""
        return range(-len(self.grid), 0)

    def _difference(self, phi: Array, axis: int, ahead: int, behind: int) -> Array:
        """Return [φ(r + ahead·h) − φ(r − behind·h)] / [(ahead + behind) h] along one axis."""
        span = ((ahead + behind) * self.spacing[axis]).astype(phi.real.dtype)
        return (_rolled(phi, -ahead, axis) - _rolled(phi, behind, axis)) * (1 / span)

    def _on_grid(self, name: str, value: ArrayLike) -> Array:
        """Return `value` as a floating-point array, after checking that it ends in the grid."""
        array = jnp.asarray(value)
        if array.shape[-len(self.grid) :] != self.grid:
            raise ValueError(
                f"{name} must have the grid {self.grid} on its last axes; got shape {array.shape}."
            )
        return array if jnp.iscomplexobj(array) else array.astype(_checks.float_for(array))

    def __repr__(self) -> str:
        spacing = "<traced>" if is_traced(self.spacing) else self.spacing.tolist()
        return f"Lattice(grid={self.grid}, spacing={spacing})"


def _functional_derivative(
    lattice: Lattice, functional: UserFunction, /, phi: ArrayLike, *args: object, **kwargs: object
) -> Array:
    phi = lattice._on_grid("phi", phi)
    slope = jax.grad(functional)(phi, *args, **kwargs)
    return slope / lattice.cell_volume.astype(phi.real.dtype)


def _rolled(phi: Array, shift: int, axis: int) -> Array:
    """Return `jnp.roll(phi, shift, axis)`, written into an array of its own.

    XLA would fuse a chain of rolls, and so compute the innermost again for each site of the whole
    stencil. With JAX 0.10 on a CPU that makes a fourth derivative ten times slower.
    """
    n = phi.shape[axis]
    if shift % n == 0:
        return phi
    head, tail = jnp.split(phi, [-shift % n], axis)
    rolled = lax.dynamic_update_slice_in_dim(jnp.zeros_like(phi), head, shift % n, phi.ndim + axis)
    return lax.dynamic_update_slice_in_dim(rolled, tail, 0, phi.ndim + axis)


def _sum(terms: Iterable[Array]) -> Array:
    """Return the sum. The built-in `sum` would add one more operation, 0 + the first term."""
    return functools.reduce(operator.add, terms)
