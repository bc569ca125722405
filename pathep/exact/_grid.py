"""Diffusions on a grid: refined until an extrapolation to zero spacing has settled."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._checks import is_traced, warn
from pathep.exact._arrays import eagerly, known, log, namespace, nan_unless, over_rows, sum_by
from pathep.exact._links import GridSpace, Stencil, is_odd, noise_matrix
from pathep.exact._mesh import Mesh
from pathep.exact._quantities import EntropyRate, Outcome, Quantity, State, Tilted, evaluate
from pathep.exact._reversal import unreversed
from pathep.exact._solver import USE_PATHS, Course, MasterSolver, refuse_nan
from pathep.exact.results import Accuracy, Density, at_state
from pathep.models.base import replaced

RTOL = 1e-4

_LEVELS = 4
"""How many grids an extrapolation uses."""
_DERIVATIVE_RTOL = 1e-7
_ERROR_PER_EDGE = 10
_OFF_CENTRE = (5**0.5 - 1) / 2

# Points along each axis, in one dimension and in two.
_COARSEST = (64, 24)
_CHEAP = (4096, 128)
_FINEST = (32768, 384)
_FIXED = (256, 96)

# States times jumps, for a finite time.
_CHEAP_WORK = 3e7
_MOST_WORK = 1e9


class Level(NamedTuple):
    """A quantity on one grid."""

    space: GridSpace
    outcome: Outcome


class GridSolver(MasterSolver):
    law: Any
    mesh: Mesh
    """The box, with the finest grid to use when it is not chosen by refinement."""
    point: Any
    p0: Any
    stencil: Stencil = eqx.field(static=True)
    refines: bool = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    def __init__(self, law: Any, point: Any, p0: Any, bounds: Any, points: Any, rtol: float | None):
        self.law, self.point, self.p0 = law, point, p0
        self.refines, self.rtol = points is None, rtol or RTOL
        self.mesh = _mesh(law, bounds, points)
        plain = known((self.mesh, point))
        if point is not None and plain is not None and not plain[0].contains(plain[1][0]):
            raise ValueError(f"x0 must lie within bounds; got {plain[1][0]}.")
        self.stencil = _stencil(self._probe(Stencil.axial(len(self.mesh.points))))

    def _by_dim(self, table: Sequence[int]) -> int:
        return table[len(self.mesh.points) - 1]

    def _probe(self, stencil: Stencil) -> GridSpace:
        """A grid whose nodes avoid the special points of the model."""
        points = (self._by_dim((256, 32)),) * len(self.mesh.points)
        mesh = replaced(self.mesh, offset=0 * self.mesh.offset + _OFF_CENTRE, points=points)
        return GridSpace(self.law, mesh, stencil, None, None)

    def _space(self, points: tuple[int, ...], timed: bool) -> GridSpace:
        mesh = replaced(self.mesh, points=points)
        if self.point is not None and (timed or self.stencil.carried):
            # A node sits on the start, on every grid, and follows it under differentiation.
            mesh = replaced(mesh, offset=((self.point[0] - mesh.low) / mesh.spacing) % 1)
        return GridSpace(self.law, mesh, self.stencil, self.point, self.p0)

    def _fraction(self, part: float) -> tuple[int, ...]:
        return tuple(round(n * part) for n in self.mesh.points)

    def _ladder(self, refines: bool) -> Iterator[tuple[int, ...]]:
        """Grids that share few nodes, so that a kink does not sit alike in all of them."""
        if not refines:
            yield from map(self._fraction, (3 / 8, 1 / 2, 3 / 4, 1))
            return
        for n in (size * 2**k for k in range(16) for size in (16, 24)):
            if self._by_dim(_COARSEST) <= n <= self._by_dim(_FINEST):
                yield (n,) * len(self.mesh.points)

    def _level(self, quantity: Quantity, points: tuple[int, ...]) -> Level:
        space = self._space(points, quantity.times is not None)
        outcome = evaluate(quantity, space)
        refuse_nan(outcome.value, quantity, space)
        return Level(space, outcome)

    def _refined(self, quantity: Quantity, combine: Callable[..., Any]) -> tuple[list[Level], Any]:
        """The last grids and their error, with `combine(levels) -> (value, error, scale)`."""
        levels: list[Level] = []
        aim = min(self.rtol / 10, 1e-7 if self.law.dtype == np.float64 else 1e-5)
        for points in self._ladder(self.refines):
            levels.append(self._level(quantity, points))
            if len(levels) < _LEVELS + self.refines:
                continue
            _, error, scale = combine(levels[-_LEVELS - 1 :])
            work = _work(levels[-1], quantity)
            costly = points[0] >= self._by_dim(_CHEAP) or work > _CHEAP_WORK
            # A box that cuts off probability limits the accuracy, whatever the grid.
            wanted = max(
                self.rtol / 10 if costly else aim, min(levels[-1].outcome.edge.max(), 1e-5)
            )
            if (error <= wanted * scale).all() or work > _MOST_WORK:
                break
        return levels[-_LEVELS:], error

    def _solve(self, quantity: Quantity, combine: Callable[..., Any]) -> tuple[Any, ...]:
        """The value, its error, the edge probability, and the finest grid."""
        if (plain := known((self, quantity))) is None:
            levels = [self._level(quantity, points) for points in self._ladder(False)]
            value, error, scale = combine(levels)
            edge = abs(levels[-1].outcome.edge)
            trusted = (error <= self.rtol * scale) & (edge <= self.rtol)
            return nan_unless(trusted, value), error, edge, levels[-1].space
        solver, fixed = plain
        with eagerly():
            levels, error = solver._refined(fixed, combine)
            (value, _, scale), finest = combine(levels), levels[-1]
            edge = abs(finest.outcome.edge)
            if fixed.times is None and edge.max() <= self.rtol:
                edge = np.maximum(edge, solver._beyond_the_box(levels[0]))
            solver._warn(error / scale, edge, finest.space)
        if is_traced(self, quantity):
            self._warn_of_moving_jumps(finest.space)
            # Each grid must be compiled, so derivatives use as few as reproduce the value.
            finite = np.where(np.isinf(value), 0, value)
            gap = lambda k: np.max(abs(combine(levels[-k:])[0] - finite) / scale)
            fewest = next((k for k in (2, 3) if gap(k) < _DERIVATIVE_RTOL), _LEVELS)
            again = [self._level(quantity, old.space.mesh.points) for old in levels[-fewest:]]
            rough = combine(again)[0]
            value = value + jnp.where(np.isinf(value), 0, rough - jax.lax.stop_gradient(rough))
        return value, error, edge, finest.space

    def _beyond_the_box(self, level: Level) -> float:
        """The probability of any well within one width of the box, which its edge would not show."""
        mesh, walls = level.space.mesh, ~np.array(self.mesh.periodic)
        if not walls.any() or self.stencil.signed:
            return 0.0
        points = tuple(
            int(n) for n in np.minimum(mesh.points, self._by_dim(_FIXED) // 3) * (1 + 2 * walls)
        )
        low, width = mesh.low - walls * mesh.width, mesh.width * (1 + 2 * walls)
        wide = replaced(level.space, mesh=replaced(mesh, low=low, width=width, points=points))
        try:
            p = evaluate(State(), wide).p[0]
        except ValueError:
            return 0.0
        outside = p[~jax.vmap(mesh.contains)(wide.rows()[0])].sum()
        return float(outside) if outside > 0.01 else 0.0

    def _warn(self, error: Any, edge: Any, finest: GridSpace) -> None:
        if edge.max() > self.rtol:
            warn(
                f"The probability at or beyond the edge of the box is {edge.max():.2g}, so the "
                "result is that of a model with reflecting walls. Widen bounds."
            )
        if error.max() > self.rtol:
            grid = " × ".join(map(str, finest.mesh.points))
            warn(
                f"The relative error of the grid is about {error.max():.1g} with {grid} points, above "
                f"rtol = {self.rtol:g}. Tighten bounds, or raise points=. {USE_PATHS}"
            )

    def _warn_of_moving_jumps(self, space: GridSpace) -> None:
        """Autodiff sees the force on each side of a jump, but not the motion of the jump."""
        before = space.local(space.time(0)).split
        if np.isnan(before).all():
            return
        leaves, structure = jax.tree.flatten(self.law)
        nudge = lambda i, a: known(a) + (1 + math.sin(i) / 2) * 1e-4 * (abs(known(a)) + 1e-2)
        law = structure.unflatten(
            [nudge(i, a) if is_traced(a) else a for i, a in enumerate(leaves)]
        )
        after = replaced(space, law=law).local(space.time(0)).split
        if not np.allclose(before, after, atol=1e-5, equal_nan=True):
            warn(
                "The drift has a jump whose position depends on a parameter, and the derivative "
                "leaves out its motion. Smooth the jump, or take a finite difference."
            )

    def measure(self, quantity: Quantity) -> tuple[Any, Accuracy]:
        probe = self._probe(self.stencil)
        (x, modes), times = (
            probe.rows(),
            probe.time([0] if quantity.times is None else quantity.times),
        )
        states = jnp.broadcast_to(
            x.reshape(1, -1, *self.law.shape), (len(times), len(x), *self.law.shape)
        )
        infinite = unreversed(self.law, states, modes if self.law.has_modes else None, times)
        value, error, edge, finest = self._solve(quantity, _extrapolated)
        if is_traced(infinite):
            flow = isinstance(quantity, EntropyRate) and quantity.flow
            limit = np.nan if isinstance(quantity, Tilted) else -np.inf if flow else np.inf
            value = jnp.where(infinite, limit, value)
        xp = namespace(value, edge)
        error = error + _ERROR_PER_EDGE * edge * xp.where(xp.isinf(value), 0, abs(value))
        return value, Accuracy("grid", finest.mesh.size * finest.n_modes, error, edge)

    def stationary(self) -> Density:
        table, error, edge, finest = self._solve(State(), _extrapolated_density)
        arrays = (jnp.asarray(a, self.law.dtype) for a in (table, error[0], edge[0]))
        mesh = jax.tree.map(
            lambda a: a.astype(self.law.dtype), self._space(finest.mesh.points, False).mesh
        )
        return Density(mesh, next(arrays), self.law.has_modes, *arrays)

    def log_density(self, until: float | None) -> Any:
        spaces = [self._space(self._fraction(part), True) for part in (1 / 2, 1)]
        if (plain := known(spaces[0])) is not None:
            plain.check_at(plain.time(0))
        return _LogDensity([Course.of(space, until) for space in spaces], 10 * self.rtol)


def _weights(levels: Sequence[Level]) -> list[float]:
    """Richardson's: those of the polynomial in h² through the values, at h = 0."""
    n2 = [float(level.space.mesh.size) ** (2 / len(level.space.mesh.points)) for level in levels]
    return [math.prod(a / (a - b) for b in n2 if b != a) for a in n2]


def _richardson(levels: Sequence[Level], values: Sequence[Any]) -> list[Any]:
    """The best extrapolation, and those to compare it with: of lower order, and one grid earlier."""
    windows = [slice(-_LEVELS, None), slice(1 - _LEVELS, None), slice(0, _LEVELS)]
    blend = lambda part: sum(
        w * v for w, v in zip(_weights(levels[part]), values[part], strict=True)
    )
    return [blend(window) for window in windows]


def _extrapolated(levels: Sequence[Level]) -> tuple[Any, Any, Any]:
    values = [level.outcome.value for level in levels]
    xp = namespace(values)
    infinite = xp.isinf(values[-1])
    best, *others = _richardson(levels, [xp.where(xp.isinf(v), 0, v) for v in values])
    error = xp.where(infinite, 0, xp.maximum(*(abs(best - other) for other in others)))
    scale = abs(best) + levels[-1].outcome.noise / RTOL + np.finfo(best.dtype).tiny
    return xp.where(infinite, values[-1], best), error, scale


def _log_table(space: GridSpace, p: Any) -> Any:
    """ln of the density, `(*points, modes)`, with a floor where it cannot be trusted."""
    xp = namespace(space, p)
    floor = 1e-14 * p.max() if space.signed else np.finfo(p.dtype).tiny
    table = log(xp.maximum(p, floor)) - xp.log(space.mesh.cell_volume)
    return table.reshape(*space.mesh.points, space.n_modes)


def _extrapolated_density(levels: Sequence[Level]) -> tuple[Any, Any, Any]:
    mesh = levels[-1].space.mesh
    tables = [
        space.mesh.interpolate(_log_table(space, outcome.p[0]), mesh.nodes())
        for space, outcome in levels
    ]
    xp = namespace(tables)
    # Far out in the tails the grids differ by more than a series in h² can account for.
    best, *others = (
        xp.clip(t, tables[-1] - 1, tables[-1] + 1) for t in _richardson(levels, tables)
    )
    gaps = [abs(xp.exp(best) - xp.exp(other)).sum() * mesh.cell_volume for other in others]
    return best.reshape(*mesh.points, -1), xp.maximum(*gaps)[None], np.ones(1)


def _work(level: Level, quantity: Quantity) -> float:
    if quantity.times is None:
        return 0.0
    master = level.space.master(level.space.time(0))
    jumps = sum_by(master.source, abs(master.rate), master.size).max() * quantity.times[-1]
    return master.size * (jumps + 1e4 * level.space.law.time_dependent)


class _LogDensity(eqx.Module):
    """ln P, extrapolated from two grids. It is NaN at a time when they differ by much."""

    courses: list[Course]
    largest_edge: float

    def __call__(self, x: Any, *mode_and_t: Any) -> Array:
        space = self.courses[0].space
        if len(mode_and_t) != 1 + space.law.has_modes:
            names = "(x, mode, t)" if space.law.has_modes else "(x, t)"
            raise TypeError(f"log_density takes {names}; got {1 + len(mode_and_t)} arguments.")
        mode = mode_and_t[0] if space.law.has_modes else 0
        return _log_density(self, space.time(x), jnp.asarray(mode), space.time(mode_and_t[-1]))


_LARGEST_GAP = 0.05
"""The mean difference in ln P between two grids, of which extrapolation leaves a small part."""


@jax.jit
def _log_density(density: _LogDensity, x: Array, mode: Array, t: Array) -> Array:
    coarse, fine = spaces = [course.space for course in density.courses]
    assert isinstance(coarse, GridSpace) and isinstance(fine, GridSpace)
    (p, _), (q, edge) = (course.at(t) for course in density.courses)
    tables = _log_table(coarse, p), _log_table(fine, q)
    gap = abs(fine.mesh.interpolate(tables[1], coarse.mesh.nodes()).ravel() - tables[0].ravel())
    rough, close = (
        at_state(s.mesh, table, x, mode) for s, table in zip(spaces, tables, strict=True)
    )  # type: ignore[attr-defined]
    weight = _weights([Level(space, None) for space in (coarse, fine)])[0]  # type: ignore[arg-type]
    value = close + jnp.clip(weight * (rough - close), -1, 1)
    value = nan_unless(
        ((abs(p) * gap).sum() <= _LARGEST_GAP) & (edge <= density.largest_edge), value
    )
    if fine.point is None:
        return value
    start = fine.law.wrap(fine.point[0].reshape(fine.law.shape)).ravel()
    there = (abs(x.ravel() - start) <= 1e-6 * fine.mesh.spacing).all() & (mode == fine.point[1])
    return jnp.where(t == 0, jnp.where(there, jnp.inf, -jnp.inf), value)


def _mesh(law: Any, bounds: Any, points: Any) -> Mesh:
    """The box: a period for each coordinate on a ring, and its bounds for each of the others."""
    dim = math.prod(law.shape)
    period = np.zeros(dim) if law.ring is None else law.ring.period.ravel()
    rows = bounds_by_axis(bounds) or [None]
    rows = rows * dim if len(rows) == 1 else rows
    if len(rows) != dim:
        raise ValueError(f"bounds must be (low, high), or {dim} such pairs; got {len(rows)}.")
    plain = known(period)
    periodic = tuple(row is None for row in rows) if plain is None else tuple((plain > 0).tolist())
    if any(row is None and not ring for row, ring in zip(rows, periodic, strict=True)):
        raise ValueError(
            f"bounds must give (low, high) for each coordinate that has no period; got {bounds}."
        )
    xp = namespace(period, rows)
    box = xp.stack([xp.zeros(2) if ring else row for row, ring in zip(rows, periodic, strict=True)])
    width = xp.where(np.array(periodic), period, box[:, 1] - box[:, 0])
    if points is None or np.ndim(points) == 0:
        points = [_FIXED[dim - 1] if points is None else points] * dim
    if len(points) != dim:
        raise ValueError(f"points must be one number, or {dim} of them; got {len(points)}.")
    counts = tuple(_checks.count("points", n, minimum=16) for n in points)
    kind = law.dtype if xp is jnp else np.float64
    width = nan_unless((width > 0).all() & (np.array(periodic) == (period > 0)).all(), width)
    return Mesh(
        box[:, 0].astype(kind), width.astype(kind), np.full(dim, 0.5, kind), counts, periodic
    )


def bounds_by_axis(bounds: Any) -> list[Any] | None:
    """`bounds` as a list of pairs, with None for a ring. One pair stands for every axis."""
    if bounds is None:
        return None
    expected = "bounds must be (low, high) with low < high, or one such pair a coordinate"
    if not hasattr(bounds, "__len__") or len(bounds) == 0:
        raise TypeError(f"{expected}; got {_checks.describe(bounds)}.")
    single = all(
        end is not None and not isinstance(end, list | tuple) and np.ndim(end) == 0
        for end in bounds
    )
    rows = [
        row if row is None else _checks.parameter("bounds", row)
        for row in ([bounds] if single else bounds)
    ]
    for row in (row for row in rows if row is not None):
        plain = known(row)
        if row.shape != (2,) or not (plain is None or -np.inf < plain[0] < plain[1] < np.inf):
            raise ValueError(f"{expected}; got {bounds}.")
    return rows


def _noise(shared: Any, row: Any) -> Array:
    return noise_matrix(shared[0], *row, shared[1])


def _stencil(probe: GridSpace) -> Stencil:
    """The links that suit the model's D, as far as that is known."""
    law, dim = probe.law, len(probe.mesh.points)
    flow = law.flow if law.has_modes else law
    if (plain := known(probe)) is None:
        full = dim == 2 and flow._full
        stencil = Stencil.oblique(np.array([[2, 1], [1, 2]])) if full else Stencil.axial(dim)
        regular = getattr(flow.given_diffusion, "regular", False)
        carried = tuple(range(dim)) if is_odd(law) and not regular else ()
        return stencil._replace(carried=carried, signed=full or bool(carried))
    D = over_rows(_noise, (plain.law, plain.time(0)), plain.rows())
    carried = tuple(np.flatnonzero((D.diagonal(axis1=1, axis2=2) == 0).any(axis=0)).tolist())
    varies = is_traced(flow.given_diffusion) or law.time_dependent
    if dim == 1 or not flow._full or not (varies or D[:, 0, 1].any()):
        return Stencil.axial(dim)._replace(carried=carried, signed=bool(carried))
    metric = D / np.outer(plain.mesh.width, plain.mesh.width)
    metric = np.nan_to_num(metric / np.trace(metric, axis1=1, axis2=2)[:, None, None])
    stencil = Stencil.oblique(metric.mean(axis=0))
    negative = any((np.array(a) @ metric @ np.array(b) < -1e-12).any() for a, b in stencil.duals)
    return stencil._replace(carried=carried, signed=negative or bool(carried))
