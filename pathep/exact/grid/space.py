"""The master equation of a diffusion on a mesh.

Coordinates with noise move by the jumps of `links.py`. A coordinate without noise moves by upwind
differences of fifth order, which give the generator negative entries.
"""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import default_int, nan_unless
from pathep._jax.programs import Program, programs_in
from pathep._jax.pytrees import replace
from pathep._jax.tracers import concrete_or_none, is_traced, namespace
from pathep._numerics.arrays import segment_sum
from pathep._numerics.batches import over_rows
from pathep._numerics.continuity import may_jump
from pathep._numerics.discontinuity import find_jump
from pathep._types import AnyArray, ArrayLike, Scalar
from pathep.exact.grid.links import (
    NodeCoefficients,
    Stencil,
    diffusion_matrix,
    log_bernoulli,
    node_coefficients,
)
from pathep.exact.grid.mesh import Mesh
from pathep.exact.grid.outside import growth_outside_box
from pathep.exact.master.equation import Increments, MasterEquation, affinities
from pathep.exact.master.space import StateSpace
from pathep.exact.master.sparse import SparseMatrix
from pathep.exact.observables import at_rest, if_periodic_in_x, moves_from, of_move
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.observables import Increment

# The weights of the nodes −2 to 3 in the flux from node 0 to node 1.
_CENTRAL = np.array([1, -8, 37, 37, -8, 1]) / 60
_UPWIND = np.array([1, -5, 10, -10, 5, -1]) / 60

_IRRATIONAL_OFFSET = (5**0.5 - 1) / 2
_PROBE_POINTS = {1: 256, 2: 32}

_Reading: TypeAlias = tuple[FokkerPlanck, Increment, Array]
"""A model, an observable and a time."""

Point: TypeAlias = tuple[AnyArray, AnyArray]
"""A flattened position, and a mode. The mode is 0 in a model without modes."""


class GridSpace(StateSpace):
    """The nodes of a mesh, in each mode. Node i in mode m is the state i × modes + m."""

    generator: FokkerPlanck
    mesh: Mesh
    stencil: Stencil = eqx.field(static=True)
    x0: Point | None = None
    """The start, if it is a point."""
    p0: Program | None = None
    """The density of the start, if it has one."""

    @property
    def n_modes(self) -> int:
        return self.generator.n_modes

    @property
    def size(self) -> int:
        return self.mesh.size * self.n_modes

    @property
    def has_negative_rates(self) -> bool:
        return self.stencil.has_negative_rates

    @property
    def order(self) -> int:
        """The error is a series in this power of the spacing.

        A wall lowers it to 1 in two cases: oblique links end before the wall, and a reversible
        drift is evaluated half a cell from it.
        """
        axial_and_even = self.generator.is_even and len(self.stencil.directions) == self.mesh.dim
        return 2 if axial_and_even or self.generator.walls is None else 1

    def flat_states(self) -> tuple[AnyArray, np.ndarray]:
        """Return the flattened position and the mode of each state."""
        nodes, modes = self.mesh.nodes(), np.arange(self.n_modes, dtype=default_int())
        x = namespace(nodes).repeat(nodes, self.n_modes, axis=0).astype(self.generator.dtype)
        return x, np.tile(modes, self.mesh.size)

    def model_states(self) -> tuple[AnyArray, np.ndarray | None]:
        x, mode = self.flat_states()
        return x.reshape(-1, *self.generator.shape), mode if self.generator.has_modes else None

    def neighbours(self, step: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the state that lies `step` cells from each state, and whether it is in the box."""
        node, inside = self.mesh.neighbours(step)
        state = node[:, None] * self.n_modes + np.arange(self.n_modes)
        return state.ravel(), np.repeat(inside, self.n_modes)

    def link_ends(self, sign: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return the `neighbours` along the stencil, or against it, as `(states, directions)`."""
        ends = [self.neighbours(sign * np.array(e)) for e in self.stencil.directions]
        there, inside = (np.stack(parts, axis=1) for parts in zip(*ends, strict=True))
        return there, inside

    def link_geometry(self) -> tuple[AnyArray, ...]:
        """Return the spacing, and the directions and duals of the stencil, as arrays."""
        dtype = self.generator.dtype
        return self.mesh.spacing.astype(dtype), *(np.array(a, dtype) for a in self.stencil[:2])

    def coefficients(self, t: Scalar = 0) -> NodeCoefficients:
        """Return the coefficients of the model at time t, with one row per state."""
        shared = (self.generator, self.as_time(t), *self.link_geometry())
        return over_rows(node_coefficients, shared, (*self.flat_states(), self.link_ends()[1]))

    def equation(self, t: Scalar = 0) -> MasterEquation:
        local, n, modes = self.coefficients(t), self.size, self.n_modes
        xp, links, there = namespace(local), local.links, self.link_ends()[0]
        ends = np.stack([np.broadcast_to(np.arange(n)[:, None], there.shape), there])
        # Each link gives two jumps: one along its direction, and one against it.
        d, sign = links.conductance[None], np.array([1, -1], links.affinity.dtype)[:, None, None]
        forward = log_bernoulli(-sign * links.affinity[None])
        backward = forward[::-1]
        if not self.generator.is_even:
            backward = log_bernoulli(sign * links.reversed_affinity[None])
        rates = d * xp.exp(forward), d * xp.exp(backward)
        jumps: list[tuple[AnyArray, ...]] = [
            (ends, ends[::-1], *rates, forward - backward, np.zeros(ends.shape, bool))
        ]
        if modes > 1:
            here, mode = np.nonzero(np.arange(n)[:, None] % modes != np.arange(modes))
            rates = local.switching_rates[here, mode], local.reversed_switching_rates[here, mode]
            jumps.append((here, here - here % modes + mode, *rates, *affinities(*rates)))
        source, target, rate, reverse_rate, affinity, one_way = (
            namespace(parts).concatenate([part.ravel() for part in parts])
            for parts in zip(*jumps, strict=True)
        )
        # The stencil must have foreseen every axis that has no noise.
        foreseen = np.isin(np.arange(self.mesh.dim), self.stencil.noiseless_axes)
        valid = xp.where(foreseen[None], xp.isfinite(local.velocity), local.velocity == 0).all()
        rate, (advection, divergence) = nan_unless(valid, rate), self._advection(local.velocity)
        odd = not self.generator.is_even
        return MasterEquation(
            source, target, rate, reverse_rate, affinity, one_way, n, odd, advection, divergence
        )

    def _advection(self, velocity: AnyArray) -> tuple[SparseMatrix | None, Scalar]:
        """Return the generator of the motion without noise, and the divergence of its drift."""
        xp, terms, n = namespace(velocity), [], self.size
        divergence: Scalar = 0.0
        for axis in self.stencil.noiseless_axes:
            e, v = np.eye(self.mesh.dim, dtype=int)[axis], velocity[:, axis]
            there, linked = self.neighbours(e)
            speed, mean = (xp.abs(v) + xp.abs(v[there])) / 2, (v + v[there]) / 2
            for offset, central, upwind in zip(range(-2, 4), _CENTRAL, _UPWIND, strict=True):
                node, inside = self.neighbours(offset * e)
                flux = (float(central) * v[node] + float(upwind) * speed) * (inside & linked)
                terms += [SparseMatrix(node, there, flux), SparseMatrix(node, np.arange(n), -flux)]
                outflow = float(central) * v[node] * inside + float(central) * mean * ~inside
                divergence = divergence + outflow - segment_sum(there, outflow, n)
        return SparseMatrix.sum(*terms) if terms else None, divergence

    def displacements(self) -> AnyArray:
        xp = namespace(self.mesh)
        steps = np.array(self.stencil.directions, self.mesh.width.dtype) * self.mesh.spacing[None]
        links = xp.tile(steps, (self.size, 1))
        switches = xp.zeros((self.size * (self.n_modes - 1), self.mesh.dim), steps.dtype)
        return xp.concatenate([links, -links, switches]).reshape(-1, *self.generator.shape)

    def growth_rates(self, observable: Increment, t: Scalar = 0) -> AnyArray:
        """Add what the motion without noise adds. A rate that jumps is averaged over its cell."""
        shared, states = (self.generator, observable, self.as_time(t)), self.model_states()
        programs = [program for _, program in programs_in(observable)]
        if any(may_jump(a) for a in programs if a is observable.given_rate or a.uses(-1)):
            rates = over_rows(_mean_over_cell, (shared, self.link_geometry()[0]), states)
        else:
            rates = super().growth_rates(observable, t)
        if not self.stencil.noiseless_axes:
            return rates
        velocity = self.coefficients(t).velocity * self.mesh.spacing[None]
        rows = *states, velocity.astype(self.generator.dtype)
        return rates + over_rows(_advected_current, shared, rows)

    def increments(self, observable: Increment | None, t: Scalar = 0) -> Increments:
        d, g = increments = super().increments(observable, t)
        if observable is None or observable.time_dependent:
            return increments
        # A path makes infinitely many steps, so one that does not move must add nothing. Under a
        # protocol, a work adds its rounding error, and that may be all that any step adds.
        x, mode = self.model_states()
        rest = moves_from(self.generator, x, 0 * x, t, None, mode, mode)
        idle = over_rows(of_move, observable, rest)
        d = nan_unless(abs(idle).max() <= namespace(d).abs(d).max() / 100, d)
        return Increments(if_periodic_in_x(d, self.generator, observable, 1.0), g)

    def probe(self) -> "GridSpace":
        """Return a grid for tests of the model. Its nodes avoid special points such as x = 0."""
        points = (_PROBE_POINTS[self.mesh.dim],) * self.mesh.dim
        mesh = replace(self.mesh, offset=0 * self.mesh.offset + _IRRATIONAL_OFFSET, points=points)
        return GridSpace(self.generator, mesh, self.stencil)

    def is_odd(self, observable: Increment) -> AnyArray:
        # The nodes of the probe could miss the occupation of a thin region.
        return StateSpace.is_odd(self.probe(), observable) & (observable.given_rate is None)

    def growth_outside(self, observable: Increment | None, s: AnyArray) -> AnyArray | None:
        return growth_outside_box(self.generator, self.mesh, observable, s)

    def start(self) -> AnyArray | None:
        if self.p0 is not None:
            p = over_rows(_density, (self.generator, self.p0), self.flat_states())
            return nan_unless((p >= 0).all(), p / p.sum())
        if self.x0 is None:
            return None
        (x, mode), mesh, xp = self.x0, self.mesh, namespace(self)
        if self.generator.walls is None:
            cell = xp.round((x - mesh.low) / mesh.spacing - mesh.offset).astype(np.int32)
            points = np.array(mesh.points, np.int32)
            cell = xp.where(np.array(mesh.periodic), cell % points, xp.clip(cell, 0, points - 1))
            shares = (mesh.indices() == cell[None]).all(axis=1).astype(mesh.width.dtype)
        else:  # The walls fix the nodes, so no node can be put on the start.
            shares = mesh.spread(x)
        p = xp.where((np.arange(self.n_modes) == mode)[None], shares[:, None], 0).ravel()
        return nan_unless(p.any() & mesh.contains(x), p)

    def edge_weights(self) -> AnyArray:
        return np.repeat(self.mesh.edge_weights(), self.n_modes).astype(self.generator.dtype)

    def state_name(self, state: int) -> str:
        node, mode = divmod(state, self.n_modes)
        x = ", ".join(f"{x:.3g}" for x in self.mesh.nodes()[node])
        return f"(x = {x}, mode {mode})" if self.generator.has_modes else f"(x = {x})"

    def check_at(self, t: Scalar) -> None:
        start = None if self.p0 is None else self.start()
        if start is not None and not np.isfinite(start).all():
            raise ValueError(
                "p0 must give a density (not its logarithm) that is finite and not negative, and "
                "that is not zero all over the grid."
            )
        finite = np.isfinite(np.hstack(jax.tree.leaves(self.coefficients(t)))).all(axis=1)
        if not finite.all():
            x, mode = (column[finite.argmin()] for column in self.flat_states())
            x = x.reshape(self.generator.shape)
            self.generator.in_mode(mode).check_at(x, self.as_time(t))
            raise ValueError(
                "The drift must be finite all over the grid, and a direction without noise must "
                f"be a coordinate axis; one of these fails near x = {x}, at t = {float(t):g}."
            )


def _density(shared: tuple[FokkerPlanck, Program], row: tuple[Array, Array]) -> Array:
    (generator, p0), (x, mode) = shared, row
    return p0(generator.wrap(x.reshape(generator.shape)), mode if generator.has_modes else None)


def _advected_current(shared: _Reading, row: tuple[Array, Array | None, Array]) -> Array:
    """Return the rate at which motion with a given velocity adds to a current."""
    (generator, observable, t), (x, mode, velocity) = shared, row
    rest = generator.at_rest(x, mode, t, 0 * t)
    moved = lambda y: of_move(observable, rest._replace(x_next=y))
    return jax.jvp(moved, (x,), (velocity.reshape(x.shape),))[1]


def _mean_over_cell(shared: tuple[_Reading, Array], state: tuple[Array, Array | None]) -> Array:
    """Return `at_rest`. If that jumps within the cell, weigh each side by its part of the cell."""
    (reading, spacing), (x, mode) = shared, state
    g = lambda y: at_rest(reading, (y, mode))

    def along(e: Array) -> tuple[Array, Array]:
        jump = find_jump(g, x - e / 2, x + e / 2)
        part = jnp.clip(jump.fraction, 1e-7, 1 - 1e-7)
        return jump.size, part * g(x + (part - 1) / 2 * e) + (1 - part) * g(x + part / 2 * e)

    sizes, means = jax.vmap(along)(jnp.diag(spacing).reshape(-1, *x.shape))
    return jnp.where(sizes.max() > 0, means[sizes.argmax()], g(x))


def _initial_diffusion(generator: FokkerPlanck, row: tuple[Array, Array]) -> Array:
    return diffusion_matrix(generator, *row, jnp.zeros((), generator.dtype))


def stencil_for(probe: GridSpace) -> Stencil:
    """Choose links that suit the model's D at the nodes of `probe`."""
    generator, dim, given = probe.generator, probe.mesh.dim, probe.generator.given_diffusion
    if (concrete := concrete_or_none(probe)) is None:
        # The values of D are hidden, so the stencil must allow for all that D may be.
        oblique = dim == 2 and generator.correlated
        stencil = Stencil.oblique(np.array([[2, 1], [1, 2]])) if oblique else Stencil.axial(dim)
        invertible = not isinstance(given, Program) and given.regular
        axes = () if generator.is_even or invertible or generator.walls else tuple(range(dim))
        return stencil._replace(noiseless_axes=axes, has_negative_rates=oblique or bool(axes))
    D = over_rows(_initial_diffusion, concrete.generator, concrete.flat_states())
    axes = tuple(np.flatnonzero((D.diagonal(axis1=1, axis2=2) == 0).any(axis=0)).tolist())
    may_change = is_traced(given) or generator.time_dependent
    if dim == 1 or not generator.correlated or not (may_change or D[:, 0, 1].any()):
        return Stencil.axial(dim)._replace(noiseless_axes=axes, has_negative_rates=bool(axes))
    D = D / np.outer(concrete.mesh.width, concrete.mesh.width)
    D = np.nan_to_num(D / np.trace(D, axis1=1, axis2=2)[:, None, None])
    stencil = Stencil.oblique(D.mean(axis=0))
    negative = any((np.array(a) @ D @ np.array(b) < -1e-12).any() for a, b in stencil.duals)
    return stencil._replace(noiseless_axes=axes, has_negative_rates=negative or bool(axes))
