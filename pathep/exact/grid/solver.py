"""The solver for diffusions on a grid. It refines the grid until the extrapolation converges."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import checked, nan_unless, tolerance, warn
from pathep._jax.programs import Program
from pathep._jax.pytrees import replace
from pathep._jax.tracers import concrete_or_none, eagerly, is_traced, namespace, stop_gradient
from pathep._types import AnyArray, ArrayLike
from pathep.exact.grid import checks
from pathep.exact.grid.extrapolation import (
    DEFAULT_RTOL,
    N_LEVELS,
    Extrapolation,
    Level,
    LogDensity,
    extrapolate_log_density,
    extrapolate_value,
)
from pathep.exact.grid.links import Stencil
from pathep.exact.grid.mesh import Mesh, mesh_for
from pathep.exact.grid.passage import GridPassageTime, drifts_without_noise
from pathep.exact.grid.space import GridSpace, Point, stencil_for
from pathep.exact.grid.spectrum import FlatSpectrum, unflatten_spectrum
from pathep.exact.master.checkpoints import Solution, Solve
from pathep.exact.master.large_deviations import LargeDeviation
from pathep.exact.master.quantities import (
    ERROR_PER_EDGE,
    Probabilities,
    Quantity,
    evaluate_or_raise,
)
from pathep.exact.master.space import StateSpace
from pathep.exact.master.spectrum import JumpSpectrum
from pathep.exact.results import Accuracy, Density, Spectrum
from pathep.exact.reversal import check_housekeeping_is_defined, is_irreversible
from pathep.exact.solver import USE_PATHS, MasterSolver, Result
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.laws.generators.positions import Positions
from pathep.laws.generators.stop import Stop
from pathep.observables import Increment

_DERIVATIVE_RTOL = 1e-7
_MAX_TILTED_EDGE = 0.01
"""Above this edge probability, the box and not the model sets a generating function."""

# The points along each axis, by the number of dimensions.
_MIN_POINTS = {1: 64, 2: 24}
_CHEAP_POINTS = {1: 4096, 2: 128}
_MAX_POINTS = {1: 32768, 2: 384}
_TRACED_POINTS = {1: 256, 2: 96}

# The work to reach a finite time, in states × jumps.
_CHEAP_WORK = 3e7
_MAX_WORK = 1e9
_WORK_PER_CYCLE = 2.5e5
"""The jumps that cost as much as finding a periodic steady state."""

_Extrapolate = Callable[[Sequence[Level]], Extrapolation]


class _Converged(NamedTuple):
    value: AnyArray
    error: AnyArray
    edge: AnyArray
    finest: GridSpace


class GridSolver(MasterSolver):
    """Solve a diffusion in one or two dimensions on several grids, and extrapolate."""

    generator: FokkerPlanck
    mesh: Mesh
    """The box. Its points are those of the finest grid, when that is not chosen by refinement."""
    x0: Point | None
    p0: Program | None
    stencil: Stencil = eqx.field(static=True)
    adaptive: bool = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    def __init__(
        self,
        generator: FokkerPlanck,
        x0: Point | None,
        p0: Program | None,
        bounds: ArrayLike | None,
        points: ArrayLike | None,
        rtol: float | None,
        geometry: Positions | None = None,
    ):
        """The box takes its rings and walls from `geometry`, which by default is the model."""
        self.generator, self.x0, self.p0 = generator, x0, p0
        self.adaptive, self.rtol = points is None, rtol or DEFAULT_RTOL
        points = _TRACED_POINTS[math.prod(generator.shape)] if points is None else points
        self.mesh = mesh_for(geometry or generator, bounds, points)
        concrete = None if x0 is None else concrete_or_none((self.mesh, x0[0]))
        if concrete is not None and not concrete[0].contains(concrete[1]):
            raise ValueError(f"x0 must lie within bounds; got {concrete[1]}.")
        probe = self._probe(Stencil.axial(self.mesh.dim))
        self.stencil = stencil_for(probe)
        if generator.walls is not None and self.stencil.noiseless_axes:
            raise ValueError(
                "A grid with walls needs noise on every coordinate, or probability piles up on "
                f"them. {USE_PATHS}"
            )
        continuous = checks.check_diffusion_is_continuous(probe)
        self.mesh = replace(self.mesh, width=nan_unless(continuous, self.mesh.width))

    # The grids

    def _probe(self, stencil: Stencil) -> GridSpace:
        return GridSpace(self.generator, self.mesh, stencil).probe()

    def _space(self, points: tuple[int, ...], start_matters: bool) -> GridSpace:
        mesh = replace(self.mesh, points=points)
        align = start_matters or self.stencil.noiseless_axes
        if align and self.x0 is not None and self.generator.walls is None:
            # Every grid has a node on the start. That node moves with it under differentiation.
            mesh = replace(mesh, offset=((self.x0[0] - mesh.low) / mesh.spacing) % 1)
        return GridSpace(self.generator, mesh, self.stencil, self.x0, self.p0)

    def _scaled_points(self, factor: float) -> tuple[int, ...]:
        return tuple(round(n * factor) for n in self.mesh.points)

    def _grid_sizes(self, adaptive: bool) -> Iterator[tuple[int, ...]]:
        """Yield growing grids. They share few nodes, so that a kink affects each differently."""
        if not adaptive:
            yield from map(self._scaled_points, (3 / 8, 1 / 2, 3 / 4, 1))
            return
        for n in (size * 2**k for k in range(16) for size in (16, 24)):
            if _MIN_POINTS[self.mesh.dim] <= n <= _MAX_POINTS[self.mesh.dim]:
                yield (n,) * self.mesh.dim

    def _level(self, quantity: Quantity, points: tuple[int, ...]) -> Level:
        is_transient = quantity.times is not None and not quantity.is_periodic
        space = self._space(points, is_transient or quantity.is_passage_time)
        return Level(space, evaluate_or_raise(quantity, space))

    # Convergence

    def _misses_occupation(self, quantity: Quantity, space: GridSpace) -> AnyArray | bool:
        """Return whether the finest grid shows a peak of g that this one does not.

        Grids that all miss a thin region agree with each other, so their spread cannot show it.
        """
        observable = getattr(quantity, "observable", None)
        if observable is None or observable.given_rate is None:
            return False
        finest = self._space((_MAX_POINTS[self.mesh.dim],) * self.mesh.dim, False)
        space, finest, g = stop_gradient((space, finest, replace(observable, given_increment=None)))
        seen, peaks = space.growth_rates(g), StateSpace.growth_rates(finest, g)
        rounding = tolerance(self.generator.dtype) * namespace(peaks).abs(peaks).max()
        return 10 * (seen.max() - seen.min()) + rounding < peaks.max() - peaks.min()

    def _refine(
        self, quantity: Quantity, extrapolate: _Extrapolate
    ) -> tuple[list[Level], AnyArray]:
        """Add grids until the error is small. Return the last few, and that error."""
        levels: list[Level] = []
        cheap_rtol = min(self.rtol / 10, 1e-7 if self.generator.dtype == np.float64 else 1e-5)
        for points in self._grid_sizes(self.adaptive):
            levels.append(finest := self._level(quantity, points))
            if len(levels) < N_LEVELS + self.adaptive:
                continue
            _, error, scale = extrapolate(levels[-N_LEVELS - 1 :])
            if (quantity.may_be_finite_on_finer_grid & np.isinf(finest.result.value)).any():
                continue
            work = _work(finest.space, quantity)
            costly = points[0] >= _CHEAP_POINTS[self.mesh.dim] or work > _CHEAP_WORK
            # A box that cuts off probability limits the accuracy, whatever the grid.
            box_limit = min(float(finest.result.edge.max()), 1e-5)
            rtol = max(self.rtol / 10 if costly else cheap_rtol, box_limit)
            if (error <= rtol * scale).all() and self._misses_occupation(quantity, finest.space):
                error = error + np.inf
            if (error <= rtol * scale).all() or work > _MAX_WORK:
                break
        return levels[-N_LEVELS:], error

    def _solve_concrete(
        self, quantity: Quantity, extrapolate: _Extrapolate
    ) -> tuple[_Converged, list[Level], AnyArray]:
        """Refine, and warn of a large error. Also return the grids, and the scale of the error."""
        levels, error = self._refine(quantity, extrapolate)
        (value, _, scale), (finest, result) = extrapolate(levels), levels[-1]
        edge = np.abs(result.edge)
        if isinstance(quantity, LargeDeviation) and edge.max() > max(self.rtol, _MAX_TILTED_EDGE):
            raise ValueError(
                "bounds must be wider: the tilted paths gather at or beyond the edge of the box. "
                f"{quantity.why_beyond_edge}"
            )
        may_hide_a_well = finest.mesh.cut.any() and not self.stencil.has_negative_rates
        is_steady = quantity.times is None or quantity.is_periodic
        if may_hide_a_well and is_steady and edge.max() <= self.rtol:
            points = np.minimum(levels[0].space.mesh.points, _TRACED_POINTS[self.mesh.dim] // 3)
            coarse = self._space(tuple(points.tolist()), quantity.is_passage_time)
            edge = np.maximum(edge, checks.weight_outside_box(coarse, quantity, self.rtol))
        if edge.max() > self.rtol:
            warn(
                f"The probability at or beyond the edge of the box is {edge.max():.2g}, so the "
                "result is that of a model with reflecting walls. Widen bounds."
            )
        if (relative := (error / scale).max()) > self.rtol:
            grid = " × ".join(map(str, finest.mesh.points))
            warn(
                f"The relative error of the grid is about {relative:.1g} with {grid} points, "
                f"above rtol = {self.rtol:g}. Tighten bounds, or raise points=. {USE_PATHS}"
            )
        return _Converged(value, error, edge, finest), levels, scale

    def _solve(self, quantity: Quantity, extrapolate: _Extrapolate) -> _Converged:
        if (concrete := concrete_or_none((self, quantity))) is None:
            # Under jit or vmap the grids are fixed, and a value that is inaccurate becomes NaN.
            levels = [self._level(quantity, points) for points in self._grid_sizes(False)]
            value, error, scale = extrapolate(levels)
            edge = namespace(value).abs(levels[-1].result.edge)
            accurate = (error <= self.rtol * scale) & (edge <= self.rtol)
            accurate &= ~jnp.asarray(self._misses_occupation(quantity, levels[-1].space))
            return _Converged(nan_unless(accurate, value), error, edge, levels[-1].space)
        with eagerly():
            converged, levels, scale = concrete[0]._solve_concrete(concrete[1], extrapolate)
        if not is_traced(self, quantity):
            return converged
        # Under `jax.grad` the values were known, and the derivative remains to be attached. Each
        # grid must be compiled for that, so use the fewest grids that reproduce the value.
        checks.warn_if_discontinuity_moves(converged.finest, self.generator)
        value = converged.value
        finite = np.where(np.isinf(value), 0, value)
        difference = lambda k: np.max(abs(extrapolate(levels[-k:]).value - finite) / scale)
        count = next((k for k in (2, 3) if difference(k) < _DERIVATIVE_RTOL), N_LEVELS)
        levels = [self._level(quantity, level.space.mesh.points) for level in levels[-count:]]
        traced = extrapolate(levels).value
        tangent = jnp.where(np.isinf(value), 0, traced - jax.lax.stop_gradient(traced))
        return converged._replace(value=value + tangent)

    def _compute_unchecked(self, quantity: Quantity) -> Result:
        """Compute a quantity that does not need the reversed paths to be possible."""
        value, error, edge, finest = self._solve(quantity, extrapolate_value)
        xp = namespace(value, edge)
        error = error + ERROR_PER_EDGE * edge * xp.where(xp.isinf(value), 0, abs(value))
        return value, Accuracy("grid", finest.size, error, edge)

    # The quantities

    def compute(self, quantity: Quantity) -> Result:
        if isinstance(quantity, JumpSpectrum):
            return self._compute_unchecked(quantity)
        probe = self._probe(self.stencil)
        x, modes = probe.model_states()
        times = probe.as_time([0] if quantity.times is None else quantity.times)
        states = jnp.broadcast_to(x[None], (len(times), *x.shape))
        irreversible = is_irreversible(self.generator, states, modes, times)
        value, accuracy = self._compute_unchecked(quantity)
        if is_traced(irreversible):
            irreversible = irreversible.any() if quantity.is_periodic else irreversible
            value = jnp.where(irreversible, quantity.value_if_irreversible, value)
        return value, accuracy

    def housekeeping(self, times: AnyArray) -> Result:
        check_housekeeping_is_defined(self.generator)
        return super().housekeeping(times)

    def compute_for(self, observable: Increment | None, quantity: Quantity) -> Result:
        return self.compute(quantity) if observable is None else self._compute_unchecked(quantity)

    def large_deviation(
        self, points: AnyArray, legendre: bool, observable: Increment | None
    ) -> Result:
        if observable is None or not legendre:
            return super().large_deviation(points, legendre, observable)
        # The nodes of a coarse grid miss the extremes of an occupation.
        finest = self._space((_MAX_POINTS[self.mesh.dim],) * self.mesh.dim, False)
        g = stop_gradient(finest).growth_rates(stop_gradient(observable))
        attainable = (g.min() < points) & (points < g.max())
        value, accuracy = self._compute_unchecked(
            LargeDeviation(points, True, observable, attainable)
        )
        error = lambda: "A rate is too near the end of its range for this grid. Raise points=."
        return checked(value, ~(attainable & (value == np.inf)), error), accuracy

    def passage_time(self, stop: Stop) -> Result:
        if self.stencil.noiseless_axes:
            raise ValueError(
                "first_passage_time needs noise on every coordinate. Use pp.first_passage."
            )
        value, accuracy = self._compute_unchecked(GridPassageTime(stop))
        too_thin = lambda: (
            "A part of the stop is thinner than the cells of the finest grid. Widen the target, "
            "tighten bounds, or raise points=."
        )
        value = checked(value, (value != -np.inf).all(), too_thin)
        concrete = concrete_or_none((value, self.mesh))
        if concrete is not None and np.isinf(concrete[0]).any() and concrete[1].cut.any():
            raise ValueError("bounds must include the stop; no path stops within the box.")
        if not self.generator.has_regular_noise:
            omitted = drifts_without_noise(stop_gradient(self._probe(self.stencil)))
            if (known := concrete_or_none(omitted)) is None:
                value = nan_unless(~omitted, value)
            elif known:
                warn(
                    "D is singular, and the grid omits the drift along its direction without "
                    "noise. The time is wrong unless it is the same all along that direction. Use "
                    "pp.first_passage."
                )
        return value, accuracy

    def spectrum(self, omega: AnyArray) -> Spectrum:
        generator = self.generator
        if generator.has_modes:
            raise TypeError(
                "spectrum needs a model without modes, since their switches produce entropy "
                "equally at all frequencies. of= gives the power of a function of the state."
            )
        if generator.walls is not None and generator.correlated and any(self.mesh.periodic):
            raise ValueError("spectrum needs a diagonal D on a ring with walls; got a matrix.")
        flat = jnp.asarray(self.compute(FlatSpectrum(omega))[0], generator.dtype)
        return unflatten_spectrum(flat, self.mesh.dim)

    def distribution(self, quantity: Quantity) -> Density:
        table, error, edge, finest = self._solve(quantity, extrapolate_log_density)
        dtype, has_modes = self.generator.dtype, self.generator.has_modes
        mesh = jax.tree.map(lambda a: a.astype(dtype), self._space(finest.mesh.points, False).mesh)
        cast = lambda a: jnp.asarray(a, dtype)
        return Density(mesh, cast(table), has_modes, cast(error[0]), cast(edge[0]))

    def log_density(self, until: float | None) -> Callable[..., Array]:
        solve = functools.partial(Solution.with_checkpoints, until=until)
        return self.log_density_from(solve, Probabilities())

    def log_density_from(self, solve: Solve, quantity: Quantity) -> Callable[..., Array]:
        spaces = [self._space(self._scaled_points(factor), True) for factor in (1 / 2, 1)]
        if (concrete := concrete_or_none(spaces[0])) is not None:
            concrete.check_at(0)
        if quantity.is_periodic:
            evaluate_or_raise(quantity, spaces[0])
        coarse, fine = map(solve, spaces)
        return LogDensity(coarse, fine, 10 * self.rtol, not quantity.is_periodic)


def _work(space: GridSpace, quantity: Quantity) -> float:
    """Estimate the cost of reaching the last of the times, in states × jumps."""
    if (times := quantity.times) is None:
        return 0.0
    if quantity.is_periodic:
        return space.size * _WORK_PER_CYCLE
    equation = space.equation()
    jumps = equation.max_escape_rate() * float(times[-1])
    return equation.size * (jumps + 1e4 * space.generator.time_dependent)
