"""Extrapolation from several grids to zero spacing.

The error of a grid is a power series in its spacing h. So a polynomial through the values on
several grids, evaluated at h = 0, removes the leading terms. See Richardson, Phil. Trans. R. Soc. A
210, 307 (1911).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import nan_unless
from pathep._jax.tracers import namespace
from pathep._numerics.arrays import log
from pathep._types import AnyArray, ArrayLike, Scalar
from pathep.exact.grid.space import GridSpace
from pathep.exact.master.checkpoints import Solution
from pathep.exact.master.quantities import Evaluation
from pathep.exact.results import interpolate_log_density

DEFAULT_RTOL = 1e-4

N_LEVELS = 4
"""How many grids an extrapolation uses."""

_MAX_MEAN_DIFFERENCE = 0.05
"""The largest mean difference in ln P between two grids. Extrapolation removes most of it."""


class Level(NamedTuple):
    """A quantity on one grid."""

    space: GridSpace
    result: Evaluation


class Extrapolation(NamedTuple):
    """A quantity at zero spacing. Its relative error is `error / scale`."""

    value: AnyArray
    error: AnyArray
    scale: AnyArray


def _weights(spaces: Sequence[GridSpace]) -> list[float]:
    """Return the weight of each grid in the value at h = 0 of the polynomial in h^order."""
    powers = [float(space.mesh.size) ** (space.order / space.mesh.dim) for space in spaces]
    return [math.prod(a / (a - b) for b in powers if b != a) for a in powers]


def _richardson(levels: Sequence[Level], values: Sequence[AnyArray]) -> list[AnyArray]:
    """Return the best extrapolation, one of lower order, and one from the coarsest grids."""
    spaces = [level.space for level in levels]

    def combine(part: slice) -> AnyArray:
        terms = [v * w for v, w in zip(values[part], _weights(spaces[part]), strict=True)]
        return sum(terms[1:], terms[0])

    return [*map(combine, [slice(-N_LEVELS, None), slice(1 - N_LEVELS, None), slice(N_LEVELS)])]


def extrapolate_value(levels: Sequence[Level]) -> Extrapolation:
    """Extrapolate the value of a quantity. A value that is infinite on the finest grid stays so."""
    values = [level.result.value for level in levels]
    xp = namespace(values)
    infinite = xp.isinf(values[-1])
    best, *others = _richardson(levels, [xp.where(xp.isinf(v), 0, v) for v in values])
    error = xp.where(infinite, 0, xp.maximum(*(abs(best - other) for other in others)))
    scale = xp.abs(best) + levels[-1].result.atol / DEFAULT_RTOL + np.finfo(best.dtype).tiny
    return Extrapolation(xp.where(infinite, values[-1], best), error, scale)


def _log_table(space: GridSpace, p: AnyArray) -> AnyArray:
    """Return ln of the density, `(*points, modes)`, with a floor below which p is inaccurate."""
    xp = namespace(space, p)
    floor = 1e-14 * p.max() if space.has_negative_rates else np.finfo(p.dtype).tiny
    table = log(xp.maximum(p, floor)) - xp.log(space.mesh.cell_volume)
    return table.reshape(*space.mesh.points, space.n_modes)


def extrapolate_log_density(levels: Sequence[Level]) -> Extrapolation:
    """Extrapolate ln P at the nodes of the finest grid. The error is ∫ |δP| dx."""
    mesh = levels[-1].space.mesh
    tables = [
        space.mesh.interpolate(_log_table(space, result.p[0]), mesh.nodes())
        for space, result in levels
    ]
    xp = namespace(tables)
    # Far out in the tails the series in h does not converge, so the correction is limited.
    best, *others = (
        xp.clip(table, tables[-1] - 1, tables[-1] + 1) for table in _richardson(levels, tables)
    )
    errors = [abs(xp.exp(best) - xp.exp(other)).sum() * mesh.cell_volume for other in others]
    return Extrapolation(best.reshape(*mesh.points, -1), xp.maximum(*errors)[None], np.ones(1))


class LogDensity(eqx.Module):
    """ln P(x, t), extrapolated from two grids.

    It is NaN at a time when the grids differ too much, or the edge probability exceeds `max_edge`.
    """

    coarse: Solution[GridSpace]
    fine: Solution[GridSpace]
    max_edge: float
    from_start: bool = eqx.field(static=True)
    """Whether P begins as the start. For a periodic steady state it does not."""

    def __call__(self, x: ArrayLike, *mode_and_t: Scalar) -> Array:
        space, has_modes = self.fine.space, self.fine.space.generator.has_modes
        if len(mode_and_t) != 1 + has_modes:
            names = "(x, mode, t)" if has_modes else "(x, t)"
            raise TypeError(f"log_density takes {names}; got {1 + len(mode_and_t)} arguments.")
        mode = jnp.asarray(mode_and_t[0] if has_modes else 0)
        position = namespace(x).asarray(x, space.generator.dtype)
        return _log_density(self, position, mode, space.as_time(mode_and_t[-1]))


@jax.jit
def _log_density(density: LogDensity, x: Array, mode: Array, t: Array) -> Array:
    coarse, fine = density.coarse.space, density.fine.space
    (p_coarse, _), (p_fine, edge) = density.coarse.at(t), density.fine.at(t)
    coarse_table, fine_table = _log_table(coarse, p_coarse), _log_table(fine, p_fine)
    difference = fine.mesh.interpolate(fine_table, coarse.mesh.nodes()).ravel()
    difference = (jnp.abs(p_coarse) * jnp.abs(difference - coarse_table.ravel())).sum()
    coarse_value = interpolate_log_density(coarse.mesh, coarse_table, x, mode)
    value = interpolate_log_density(fine.mesh, fine_table, x, mode)
    value = value + jnp.clip(_weights([coarse, fine])[0] * (coarse_value - value), -1, 1)
    value = nan_unless((difference <= _MAX_MEAN_DIFFERENCE) & (edge <= density.max_edge), value)
    if fine.x0 is None or not density.from_start:
        return value
    # At t = 0 the density is a δ-function.
    start = fine.generator.wrap(jnp.reshape(fine.x0[0], fine.generator.shape)).ravel()
    at_start = (abs(x.ravel() - start) <= 1e-6 * fine.mesh.spacing).all() & (mode == fine.x0[1])
    return jnp.where(t == 0, jnp.where(at_start, jnp.inf, -jnp.inf), value)
