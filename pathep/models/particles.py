"""Particles in a periodic box, which interact in pairs."""

import dataclasses

import equinox as eqx
import numpy as np
from jax import Array

from pathep import _checks
from pathep._checks import checked, describe, real_result
from pathep._jax.programs import Function, as_function, shaped, trace
from pathep._jax.tracers import namespace
from pathep._types import AnyArray, ArrayLike, Scalar, Shape, UserFunction
from pathep.laws.base import Law
from pathep.laws.generators.pairs import Pairs
from pathep.laws.generators.particles import ParticleFokkerPlanck
from pathep.laws.particles import ParticleLaw
from pathep.models import coordinates
from pathep.models.base import summarise
from pathep.models.diffusion import Langevin


class Particles(Langevin):
    """dzᵢ = [drift(z, t)ᵢ + Σⱼ interaction(rᵢⱼ, zᵢ, zⱼ)] dt + √(2D) dWᵢ, in a periodic box.

    It is the `Diffusion` with these forces, at a cost in proportion to the number of particles.

    Args:
        drift: `drift(z, t)`, which gets the whole state and returns its shape.
        diffusion: D: a scalar, one value per column or per entry, or a function `(z, t)` that gives
            one of them.
        shape: `(N, d)`: one row per particle, with its position first, and then any angle, velocity
            or species. A species is a column with no drift and no noise.
        box: The lengths of the box: one for each of the one to three columns of a position.
        interaction: `interaction(r, a, b) -> (d,)`: the drift that the particle with the row b adds
            to that with the row a, where r = a − b is the minimum image of their positions.
        cutoff: Pairs that are further apart do not interact. It is at most half the box. With None,
            all pairs interact.
        period: The period of each column, with None for the line. Positions have that of the box.
        parity: For each column, +1 if it is even under time reversal and −1 if it is odd.
        convention: How f is meant when D depends on z: `"ito"`, `"stratonovich"` or
            `"isothermal"`. `Diffusion` gives the Itô drift of each.
        max_neighbours: The capacity of a particle's neighbour list, which reaches to 2.25, 1.5 or
            1.31 cutoffs in one, two or three dimensions. A list that overflows is enlarged, but
            under `jit`, `vmap` or `grad` it gives NaN. An accelerator lists all the particles in
            the cells around, and scales the capacity by their volume.
        reversed_drift: `drift` with its odd parameters flipped, as for a `Diffusion`. The
            interaction stays the same.

    Attributes:
        interaction: The function.
        box: The lengths of the box, as an array.
        cutoff: The cutoff as an array, or None.
        max_neighbours: As given.

    Raises:
        TypeError: If a function takes other arguments, or an array does not hold real numbers.
        ValueError: If the box is shorter than twice the cutoff, if a position is odd, or if an
            argument does not fit `shape`.

    >>> spring = lambda r, a, b: r * (1 / jnp.linalg.norm(r) - 1)
    >>> discs = pp.Particles(
    ...     lambda z, t: 0 * z, 0.5, shape=(2, 2), box=[5, 5], interaction=spring, cutoff=1.0
    ... )
    >>> parting = pp.Path([[[0.0, 1.0], [4.6, 1.0]], [[0.2, 1.0], [4.4, 1.0]]], 0.1)
    >>> print(f"{pp.log_ratio(discs, parting):.2f}")  # −ΔU/D, with U = (1 − r)²/2
    0.32
    """

    interaction: Function
    box: AnyArray
    cutoff: AnyArray | None
    max_neighbours: int | None = eqx.field(static=True)

    def __init__(
        self,
        drift: UserFunction,
        diffusion: ArrayLike | UserFunction,
        *,
        shape: tuple[int, int],
        box: ArrayLike,
        interaction: UserFunction,
        cutoff: Scalar | None = None,
        period: ArrayLike | None = None,
        parity: ArrayLike | None = None,
        convention: str | None = None,
        max_neighbours: int | None = None,
        reversed_drift: UserFunction | None = None,
    ):
        if np.shape(shape) != (2,):
            raise ValueError(f"shape must be (N, d), one row per particle; got {describe(shape)}.")
        columns = _checks.count("shape", shape[1])
        self.box = _checked_box(box, columns)
        self.cutoff = None if cutoff is None else _checked_cutoff(cutoff, self.box)
        period = _column_periods(coordinates.checked_period(period), self.box, columns)
        super().__init__(
            ("z", "t"), drift, diffusion, convention, parity, period, shape, None, reversed_drift
        )
        if self.parity is not None and (
            self.parity.shape != (columns,) or (self.parity[: len(self.box)] < 0).any()
        ):
            raise ValueError(
                f"parity must have one sign for each of the {columns} columns, and +1 for the "
                f"positions; got {describe(parity)}."
            )
        self.interaction = as_function("interaction", interaction, "r", "a", "b")
        self.max_neighbours = (
            None if max_neighbours is None else _checks.count("max_neighbours", max_neighbours)
        )

    def _law(self, shape: Shape, dtype: np.dtype) -> Law:
        generator, row = self._generator(shape, dtype), shaped(shape[1:], dtype)

        def as_row(value: ArrayLike) -> Array:
            f = real_result("interaction", value, dtype)
            if f.shape != row.shape and not f.size == row.size == 1:
                raise ValueError(
                    f"interaction must return one drift for each column of a row, shape "
                    f"{row.shape}, with zeros for those that it leaves alone; got {f.shape}."
                )
            return f.reshape(row.shape)

        args = shaped(self.box.shape, dtype), row, row
        # Time reversal flips the last argument of a model's functions, and this one has no time.
        timeless = dataclasses.replace(self.interaction, backwards=False)
        interaction = trace("interaction", timeless, args, as_row)
        box, cutoff = (a if a is None else a.astype(dtype) for a in (self.box, self.cutoff))
        pairs = Pairs.of(interaction, box, cutoff, shape[0], self.max_neighbours)
        return ParticleLaw(ParticleFokkerPlanck(**vars(generator), pairs=pairs))

    def _summary(self) -> list[str]:
        sizes = {"box": self.box, "cutoff": self.cutoff}
        return super()._summary() + [summarise(k, v) for k, v in sizes.items() if v is not None]


def _checked_box(box: ArrayLike, columns: int) -> AnyArray:
    lengths = _checks.parameter("box", box)
    lengths = lengths.reshape(1) if lengths.ndim == 0 and columns == 1 else lengths
    if lengths.ndim != 1 or not 1 <= len(lengths) <= min(columns, 3):
        raise ValueError(
            f"box must list one length for each column of a position, such as [L, L] in a plane: "
            f"from 1 to {min(columns, 3)} of them here; got {describe(box)}."
        )
    error = lambda: f"box must have finite, positive lengths; got {lengths}."
    return checked(lengths, (lengths > 0) & (lengths < np.inf), error)


def _checked_cutoff(cutoff: Scalar, box: AnyArray) -> AnyArray:
    length = _checks.parameter("cutoff", cutoff)
    if length.ndim:
        raise TypeError(f"cutoff must be one number, or None; got {describe(cutoff)}.")
    length = checked(length, length > 0, lambda: f"cutoff must be positive; got {length}.")
    error = lambda: (
        f"box must be at least twice the cutoff, {2 * length:g}, along every axis, or a particle "
        f"would meet two images of another; got {box}. Enlarge it, or shorten the cutoff."
    )
    return checked(length, (2 * length <= box).all(), error)


def _column_periods(period: AnyArray | None, box: AnyArray, columns: int) -> AnyArray:
    """Return one period per column. Users give one for every column, or for those after the box."""
    xp, dim = namespace(period, box), len(box)
    period = np.array(np.inf) if period is None else period
    error = lambda: (
        f"period must have one entry for each of the {columns} columns, with None or the box's "
        f"length for a position; got {period}."
    )
    if period.shape == (columns,) or (period.ndim == 0 and dim == columns):
        given = xp.broadcast_to(period, (columns,))
        agrees = xp.isinf(given[:dim]) | xp.isclose(given[:dim], box, atol=0)
        return xp.concatenate([checked(box, agrees, error), given[dim:]])
    if period.shape not in ((), (columns - dim,)):
        raise ValueError(error())
    return xp.concatenate([box, xp.broadcast_to(period, (columns - dim,))])
