"""The fluctuations of an observable over many cycles, from a master equation.

Each jump adds d, each unit of time adds g, and a switch of the protocol adds Δ, as the work of a
quench does. Λ(s) is ln of the leading eigenvalue of the tilted propagator, over the cycle τ. See
Barato and Chetrite, J. Stat. Mech. 053207 (2018).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pathep._checks import nan_unless
from pathep._jax.programs import shaped
from pathep._jax.pytrees import replace
from pathep._jax.tracers import is_traced, namespace, stop_gradient
from pathep._numerics.arrays import matmul, on_host, segment_sum, zero_if_below
from pathep._numerics.batches import over_rows
from pathep._types import AnyArray, Scalar
from pathep.exact.legendre import legendre_transform
from pathep.exact.master.equation import Increments, MasterEquation
from pathep.exact.master.large_deviations import LargeDeviation
from pathep.exact.master.quantities import Evaluation, significant
from pathep.exact.master.sparse import SparseMatrix
from pathep.exact.periodic.averages import UNSOLVED, OverCycle, largest_edge
from pathep.exact.periodic.collocation import System, leading
from pathep.exact.periodic.panels import Panels, at_each
from pathep.exact.periodic.state import Driven, PeriodicState, periodic_state, system_of
from pathep.exact.periodic.tilt import (
    BAD_OBSERVABLE,
    ROUGH,
    best_tilt,
    cumulant_errors,
    quench,
    retry_if_nan,
    survives_rounding,
)
from pathep.observables import Increment

_MAX_DENSE_STATES = 50


class _Process(NamedTuple):
    """A master equation with an observable. `rate`, `d` and `g` have a value at every node."""

    panels: Panels
    equation: MasterEquation
    """The jumps, with the rates of any one time."""
    recurrent: AnyArray
    rate: AnyArray
    d: AnyArray
    g: AnyArray
    quenches: AnyArray
    """Δ, at the start of each panel."""

    @classmethod
    def of(
        cls, driven: Driven, panels: Panels, state: PeriodicState, observable: Increment | None
    ) -> "_Process":
        space, times = driven.space, panels.times

        def at(equation: MasterEquation, t: Scalar) -> tuple[AnyArray, ...]:
            if observable is None:
                return equation.rate, *equation.medium_entropy()
            return equation.rate, *(space.increments(observable, t) if fixed is None else fixed)

        # Reading an observable is costly, so one that does not change is read once.
        is_fixed = observable and not (observable.time_dependent or space.has_negative_rates)
        fixed = space.increments(observable, times[0, 0]) if is_fixed else None
        rate, d, g = driven.at_each(at, times, traced=is_traced(observable))
        quenches = 0 * g[:, 0]
        if observable is not None and observable.time_dependent and not panels.discrete:
            change = lambda *when: over_rows(
                quench, (observable, *map(space.as_time, when)), space.model_states()
            )
            quenches = panels.across_switches(change, is_traced(observable, space))
        return cls(panels, driven.equation(times[0, 0]), state.recurrent, rate, d, g, quenches)

    def activity(self, p: AnyArray) -> AnyArray:
        """Return the number of jumps per unit time in the distribution p, at the mean rates."""
        return replace(self.equation, rate=self.panels.mean(self.rate)).scales(p)[0]


def _cumulants(process: _Process, state: PeriodicState, tolerance: float) -> tuple[AnyArray, ...]:
    """Return the mean and the variance, their sizes if no terms cancelled, and the panels' errors.

    q is the covariance of the observable so far with being in each state. It obeys the master
    equation, with a source. The variance grows at the rate 2 q·v + Σ p w d², where v = g + Σ w d.
    """
    panels, equation, _, rate, d, g, quenches = process
    xp, p = namespace(process, state.p), state.p

    def at(rate: AnyArray, d: AnyArray, g: AnyArray, p: AnyArray) -> tuple[AnyArray, ...]:
        here = replace(equation, rate=rate)
        flux, stay = here.flux(p), here.stay() if panels.discrete else 1
        v = here.sum_by_source(rate * d) + stay * g
        squares = matmul(flux, d**2) + (matmul(p * stay, g**2) if panels.discrete else 0)
        source = segment_sum(here.target, flux * d, here.size) + p * stay * g
        return v, squares, source, matmul(xp.abs(flux), xp.abs(d)) + matmul(p, xp.abs(g))

    v, squares, source, gross = at_each(at, rate, d, g, p, traced=xp is jnp)
    dot = lambda a, b: (a * b).sum(axis=-1)
    mean, jump = dot(p, v), dot(p[:, 0], quenches)
    deviations = quenches - jump[:, None]
    if panels.discrete:
        q = state.solve(xp.roll(source, 1, axis=0) - xp.roll(mean, 1, axis=0)[..., None] * p)
    else:
        impulse = (p[:, 0] * deviations)[:, None]
        q = state.solve(panels.integrals(source - mean[..., None] * p) + impulse)
    spread = 2 * dot(q, v) + squares - (mean**2 if panels.discrete else 0)
    sudden = dot(xp.roll(q[:, -1], 1, axis=0) + q[:, 0], deviations)
    total = lambda rates, jumps: panels.mean(rates) + jumps.sum() / panels.cycle
    values = xp.stack([total(mean, jump), total(spread, sudden)])
    sizes = [total(gross, abs(jump)), total(2 * abs(dot(q, v)) + abs(squares), abs(sudden))]
    net = xp.stack([total(abs(mean), abs(jump)), sizes[1]])
    error = panels.error_of_solution(q, xp.ones_like(q[:, 0]), tolerance, 1e-6 * abs(source).max())
    for rates, size in zip((mean, spread), sizes, strict=True):
        error = xp.maximum(error, panels.error_of_mean(rates, 1e-3 * size) / tolerance)
    return values, *stop_gradient((xp.stack(sizes), net, xp.maximum(error, state.error)))


class PeriodicCumulants(OverCycle):
    """The mean and the variance per unit time, and a 0 that makes `Current.bound` NaN."""

    observable: Increment

    nan_reason = f"{UNSOLVED}. Or {BAD_OBSERVABLE}"

    def on_panels(self, driven: Driven, panels: Panels) -> tuple[Evaluation, AnyArray]:
        space, state = driven.space, periodic_state(driven, panels, self.tolerance)
        process = _Process.of(driven, panels, state, self.observable)
        values, sizes, net, error = _cumulants(process, state, self.tolerance)
        xp, eps = namespace(values), np.finfo(space.generator.dtype).eps
        rounding = 2 * eps * sizes + state.rounding * net
        pace = process.activity(panels.mean(state.p)) * panels.cycle
        valid = survives_rounding(self.observable, values[0], sizes[0], pace, space.generator.dtype)
        values = zero_if_below(nan_unless(valid, values), 4 * np.finfo(values.dtype).eps * sizes)
        atol = eps**0.75 * sizes + 1e-3 * self.tolerance * net
        rounding = significant(space, rounding, xp.maximum(net, eps**0.5 * sizes))
        values, atol, rounding = (xp.append(a, 0 * a[:1]) for a in (values, atol, rounding))
        p = xp.stack([panels.mean(state.p)] * 3)
        return Evaluation(values, atol, 0 * atol + largest_edge(space, state.p), p, rounding), error


class PeriodicLargeDeviation(OverCycle, LargeDeviation):
    """The generating function Λ at each of `points`, or the rate function there if `legendre`."""

    why_beyond_edge = "The model may have no periodic state, or Λ may be infinite at this tilt."

    nan_reason = f"the tilt is too strong, or {UNSOLVED}. Or {BAD_OBSERVABLE}"

    def on_panels(self, driven: Driven, panels: Panels) -> tuple[Evaluation, AnyArray]:
        space, state = driven.space, periodic_state(driven, panels, self.tolerance)
        process = _Process.of(driven, panels, state, self.observable)
        xp, tolerance = namespace(process, self.points), self.tolerance
        flags = lambda equation, _: (equation.one_way, (equation.rate >= 0).all())
        one_way, not_negative = driven.at_each(flags, panels.times)
        worst = replace(
            process.equation, one_way=one_way.any(axis=(0, 1)), rate=panels.mean(process.rate)
        )
        p = panels.mean(state.p)
        valid = not_negative.all() & self._is_defined(
            space, worst, p, xp.asarray(True), state.recurrent
        )
        cumulants, sizes, net, error = _cumulants(stop_gradient(process), state, tolerance)
        cumulants, noise = stop_gradient(cumulants), cumulant_errors(sizes, space.generator.dtype)
        noise = noise + 1e-3 * tolerance * net * np.array([1, 0], net.dtype)
        if xp is np and error.max() > ROUGH:
            unknown = np.nan * np.asarray(self.points)
            return Evaluation(unknown, unknown, unknown, np.outer(unknown, p)), error

        def at(point: AnyArray) -> tuple[AnyArray, ...]:
            if not self.legendre:
                value, (p, error) = _scgf(tolerance, (process, 0.0, cumulants, noise), point)
                return value, point, p, error
            generating, problem = (
                functools.partial(_scgf, tolerance),
                (process, point, cumulants, noise),
            )
            search = lambda problem: best_tilt(generating, problem, tolerance)
            value, s, (p, error) = legendre_transform(generating, search, problem, process.d.dtype)
            return value, xp.where(xp.isfinite(s), s, 0), p, error

        if xp is np:
            value, s, tilted, errors = map(xp.stack, zip(*map(at, self.points), strict=True))
        else:
            value, s, tilted, errors = jax.vmap(at)(jnp.asarray(self.points, process.d.dtype))
        errors = retry_if_nan(panels, value, errors.max(axis=0))
        edge = abs(matmul(tilted, space.edge_weights())).max(axis=1)
        activity, eps = process.activity(p), np.finfo(dtype := space.generator.dtype).eps
        pace = activity * panels.cycle
        valid &= survives_rounding(self.observable, cumulants[0], sizes[0], pace, dtype)
        scale = stop_gradient(abs(s) * net[0] + s**2 * cumulants[1] + abs(value))
        rounding = np.finfo(float).eps * activity + (state.rounding + eps) * scale
        rounding = significant(space, rounding, scale + worst.slowest_rate(p))
        atol = 100 * np.finfo(value.dtype).eps * activity + 1e-2 * eps**0.5 * s**2 * sizes[1]
        value, p = nan_unless(valid, value), tilted.mean(axis=1)
        error = xp.where(xp.isnan(error), np.nan, xp.maximum(error, errors))
        return Evaluation(value, stop_gradient(atol), edge, p, rounding), error


def _scgf(
    tolerance: float, problem: tuple[_Process, Scalar, AnyArray, AnyArray], s: Scalar
) -> tuple[AnyArray, tuple[AnyArray, AnyArray]]:
    """Return Λ(s) + s × rate. Also return the tilted distribution and the error in each panel."""
    (panels, equation, recurrent, rate, d, g, quenches), given_rate = problem[:2]
    xp, n = namespace(problem, s), equation.size
    matrix = lambda rate, d, g: replace(equation, rate=rate).tilted_matrix(Increments(d, g), s)
    values = at_each(lambda *at: matrix(*at).value, rate, d, g, traced=xp is jnp)
    system = system_of(
        panels, matrix(rate[0, 0], d[0, 0], g[0, 0])._replace(value=values), recurrent
    )
    # Most of a fast growth is taken out, so that what is left is close to a polynomial.
    flow, states = system.flow, np.arange(n, dtype=system.flow.row.dtype)
    growth = on_host(_frozen_growth, shaped(flow.value.shape[:2], flow.value.dtype), system)
    shift = -growth[..., None] * recurrent[None, None].astype(growth.dtype)
    rows, columns = (xp.concatenate([index, states]) for index in flow[:2])
    flow = SparseMatrix(rows, columns, xp.concatenate([flow.value, shift], axis=-1))
    factor = system.factor * xp.exp(-s * xp.where(recurrent[None], quenches, 0))
    logs, y, future, mismatch = leading(system._replace(flow=flow, factor=factor))
    taken_out = matmul(growth, panels.rule.astype(growth.dtype)).sum()
    value = (logs.sum() + taken_out) / panels.cycle + s * given_rate
    y = stop_gradient(y)
    tilted = xp.abs(y[:, 0]) * future
    at_end = xp.roll(future, -1, axis=0) * stop_gradient(xp.roll(factor, -1, axis=0))
    errors = (
        panels.error_of_solution(y, w, tolerance, local=True) for w in (at_end, 0 * future + 1)
    )
    value = nan_unless(mismatch < 1e-8, value)
    return value, (tilted / tilted.sum(axis=1, keepdims=True), xp.maximum(*errors))


def _frozen_growth(system: System) -> np.ndarray:
    """Return the principal eigenvalue of the flow at each node, or 0 where it is small."""
    from scipy.sparse.linalg import ArpackError, eigs

    flow, n = system.flow, system.shape[2]

    def at(value: np.ndarray) -> float:
        matrix = flow._replace(value=value).to_scipy(n)
        if not np.isfinite(sums := matrix.sum(axis=1)).all() or abs(sums).max() < 1:
            return 0.0
        kept = np.flatnonzero(system.factor[0])
        if len(kept) <= _MAX_DENSE_STATES:
            return np.linalg.eigvals(matrix.toarray()[kept][:, kept]).real.max()
        try:
            options = {"sigma": sums[kept].max() + 1, "v0": np.ones(len(kept)), "tol": 1e-12}
            return eigs(matrix[kept][:, kept], 1, **options)[0].real[0]
        except ArpackError:
            return 0.0

    growth = np.zeros(flow.value.shape[:2])
    for k, values in enumerate(flow.value):
        if abs(at(values[len(values) // 2])) > 1:
            growth[k] = [*map(at, values)]
    return growth
