"""Stochastic fields on a periodic grid."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._jax.programs import Program, shaped
from pathep._jax.pytrees import replace
from pathep._types import AnyArray, ArrayLike, Shape, UserFunction
from pathep.lattice import Lattice
from pathep.laws import covariance
from pathep.laws.base import Law
from pathep.laws.field import FieldLaw
from pathep.laws.generators.field import FieldFokkerPlanck
from pathep.models.base import summarise
from pathep.models.diffusion import Langevin


class Field(Langevin):
    """∂φ/∂t = f[φ] + √(2D) η, or + ∇·(√(2D) η) if `conserved`, on a periodic grid.

    η is white in space and time, so a cell of volume ΔV gets noise of strength D/ΔV. The action is
    that of a `Diffusion` with the matrix D/ΔV, or −∇·D∇/ΔV. Conserved noise lives on the links,
    and each link has the mean of D at its two ends. With D = φ this is Dean's equation.

    Args:
        drift: f, as `drift(phi, t)` for one field of this `shape`. It is the whole drift, so for a
            conserved field it is itself a divergence. `Lattice` has the operators.
        diffusion: D: a scalar, one value per component, an array that broadcasts against the
            field, or a function `(phi, t)` that gives one of them.
        shape: `(components, *grid)`, for a grid in one to three dimensions.
        spacing: The distance between neighbouring sites: one number, or one per axis.
        conserved: Whether the noise is the divergence of a current: one flag, or one per component.
        reach: The radius of the stencil of the drift (and of D), in sites along any axis. The
            Jacobian term then costs a fixed number of derivatives of the drift, not one per site.
        parity: For each component, +1 if it is even under time reversal and −1 if it is odd.
        convention: How f is meant when D depends on φ: `"ito"`, `"stratonovich"` or
            `"isothermal"`. `Diffusion` gives the Itô drift of each. For conserved noise, its g has
            one column per link, and is not the symmetric root.
        reversed_drift: `drift` with its odd parameters flipped, as for a `Diffusion`. It must have
            no greater `reach`.

    Attributes:
        lattice: The `Lattice` with this grid and spacing.
        conserved: One flag per component.
        reach: As given.

    Raises:
        TypeError: If a function does not take `(phi, t)`, or an array does not hold real numbers.
        ValueError: If an argument does not fit `shape`, or if D is negative.

    >>> line = pp.Lattice(16, 0.5)
    >>> spreading = lambda phi, t: line.laplacian(phi)
    >>> gas = pp.Field(spreading, 0.1, shape=(1, 16), spacing=0.5, conserved=True, reach=1)
    >>> path = pp.simulate(gas, 1.0, key=jax.random.key(0), duration=1, dt=0.05)
    >>> print(path.x.shape, f"{line.integral(path.x[-1]):.6f}")
    (21, 1, 16) 8.000000
    """

    lattice: Lattice
    conserved: tuple[bool, ...] = eqx.field(static=True)
    reach: int | None = eqx.field(static=True)

    def __init__(
        self,
        drift: UserFunction,
        diffusion: ArrayLike | UserFunction,
        *,
        shape: Sequence[int],
        spacing: ArrayLike,
        conserved: bool | Sequence[bool] = False,
        reach: int | None = None,
        parity: ArrayLike | None = None,
        convention: str | None = None,
        reversed_drift: UserFunction | None = None,
    ):
        if np.ndim(shape) != 1 or not 2 <= len(shape) <= 4:
            raise ValueError(
                "shape must be (components, *grid), with one to three axes in the grid, such as "
                f"(1, 64) for one field on a line; got {shape}."
            )
        shape = tuple(_checks.count("shape", n) for n in shape)
        self.lattice = Lattice(shape[1:], spacing)
        self.reach = None if reach is None else _checks.count("reach", reach, minimum=0)
        flags = np.asarray(conserved)
        if flags.dtype != bool or flags.shape not in ((), shape[:1]):
            raise ValueError(
                f"conserved must be True or False, or one of them for each of the {shape[0]} "
                f"components; got {_checks.describe(conserved)}."
            )
        self.conserved = tuple(np.broadcast_to(flags, shape[:1]).tolist())
        if not callable(diffusion):
            diffusion = self._by_component(_checks.real_array("diffusion", diffusion), shape)
        if parity is not None:
            signs = _checks.real_array("parity", parity)
            if signs.shape not in ((), shape[:1]):
                raise ValueError(
                    f"parity must have one entry for each of the {shape[0]} components; got shape "
                    f"{signs.shape}."
                )
            parity = signs.reshape(-1, *[1] * len(shape[1:]))
        super().__init__(
            ("phi", "t"), drift, diffusion, convention, parity, None, shape, None, reversed_drift
        )

    @property
    def spacing(self) -> AnyArray:
        """The distance between neighbouring sites, along each axis."""
        return self.lattice.spacing

    def _by_component(self, D: AnyArray, shape: Shape) -> AnyArray:
        """Check D. If it has one value per component, reshape it to broadcast against the field."""
        column = (shape[0], *[1] * len(shape[1:]))
        if D.shape == shape[:1]:
            if shape[0] == shape[-1] > 1:
                raise ValueError(
                    f"diffusion of shape {D.shape} could run over the components or along the grid "
                    f"of a field of shape {shape}. Give it all the axes, such as {column}."
                )
            D = D.reshape(column)
        # This raises if D does not broadcast against the field.
        jax.eval_shape(lambda D: covariance.conform(D, shape, elementwise=True), D)
        return D

    def _conform(self, D: Array, shape: Shape) -> Array:
        return super()._conform(jnp.asarray(self._by_component(D, shape)), shape)

    def _law(self, shape: Shape, dtype: np.dtype) -> Law:
        generator = self._generator(shape, dtype)
        D = self.diffusion
        if callable(D):  # The program's result has been broadcast, so it no longer shows its shape.
            given = lambda *args, D=D: self._by_component(jnp.asarray(D(*args)), shape)
            D = jax.eval_shape(given, shaped(shape, dtype), shaped((), dtype))
        field = FieldFokkerPlanck(
            **vars(generator),
            lattice=self.lattice,
            conserved=self.conserved,
            reach=self.reach,
            uniform_noise=math.prod(np.shape(D)[1 - len(shape) :]) == 1,
        )
        if isinstance(field.given_diffusion, Program):
            return FieldLaw(field)
        noise = replace(field, given_drift=None, given_reversed_drift=None).constant_noise()
        return FieldLaw(replace(field, given_diffusion=noise))

    def _summary(self) -> list[str]:
        options = [f"conserved={self.conserved}"] if any(self.conserved) else []
        options += [] if self.reach is None else [f"reach={self.reach}"]
        return [*super()._summary(), summarise("spacing", self.spacing), *options]
