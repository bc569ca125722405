"""The periodic steady state of a linear diffusion, and the fluctuations of quadratic observables.

The moments obey dm/dt = A m + b and dC/dt = A C + C Aᵀ + 2D. With z = (x − origin, 1), let an
observable be dO = Bz·√(2D) dW + zᵀV z dt, and let it gain zᵀΔz at a switch. Then ⟨exp(−sO)⟩ from z
onwards is exp(zᵀP z), where P obeys the Riccati equation

    −dP/dt = AᵀP + P A + GᵀD G − sV + 2 tr(DP),    G = 2P − sB,

backwards in time. The trace adds to the last entry of P, which alone grows, at the mean rate Λ.
Newton's method solves it as a sequence of linear equations (Kleinman, IEEE Trans. Autom. Control
13, 114, 1968). Its iterates rise towards P, and make A + 2DG unstable exactly if Λ is infinite.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import nan_unless
from pathep._jax.programs import shaped
from pathep._jax.tracers import is_traced, namespace, stop_gradient
from pathep._numerics.arrays import matmul, on_host, zero_if_below
from pathep._numerics.batches import over_rows
from pathep._types import AnyArray, PyTree, Scalar
from pathep.exact.legendre import legendre_transform
from pathep.exact.linear.moments import Coefficients
from pathep.exact.linear.quadratic import quadratic_form
from pathep.exact.master.sparse import SparseMatrix
from pathep.exact.periodic.collocation import System, largest_multiplier, solver
from pathep.exact.periodic.panels import Panels, tolerance_for
from pathep.exact.periodic.tilt import (
    ROUGH,
    best_tilt,
    cumulant_errors,
    gain,
    quench,
    retry_if_nan,
    survives_rounding,
)
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.observables import Increment

_MAX_ITERATIONS = 80
_MAX_GROWTH = 40
"""If a tilt stretches the paths by e to this power within one cycle, Λ counts as infinite."""


def at_nodes(function: PyTree, shared: PyTree, times: AnyArray, *arrays: AnyArray) -> PyTree:
    """Return `function(shared, (t, *entries of the arrays))` at each of the times."""
    dtype = shared[0].dtype
    rows = [a.reshape(-1, *a.shape[times.ndim :]).astype(dtype) for a in (times, *arrays)]
    found = over_rows(function, shared, tuple(rows), 256)
    return jax.tree.map(lambda a: a.reshape(*times.shape, *a.shape[1:]), found)


def _coefficients(shared: tuple[FokkerPlanck], row: tuple[Array]) -> Coefficients:
    return Coefficients.of(*shared, *row)


def _of_vector(panels: Panels, M: AnyArray) -> System:
    """Return the equation dy/dt = y M."""
    n, value = M.shape[-1], panels.times_length(M).reshape(*M.shape[:2], -1)
    i, j = np.indices((n, n), np.int32).reshape(2, -1)
    return System(SparseMatrix(i, j, value), np.ones((len(M), n), M.dtype))


def _of_matrix(panels: Panels, M: AnyArray) -> System:
    """Return the equation dY/dt = MᵀY + Y M, for the flattened Y."""
    n, value = M.shape[-1], _of_vector(panels, M).flow.value
    a, i, j = np.indices((n, n, n), np.int32).reshape(3, -1)
    rows, columns = (np.append(a * n + end, end * n + a) for end in (i, j))
    flow = SparseMatrix(rows, columns, namespace(value).tile(value, (1, 1, 2 * n)))
    return System(flow, np.ones((len(M), n * n), M.dtype))


def _flat(a: AnyArray) -> AnyArray:
    return a.reshape(*a.shape[:2], -1)


def _widths(C: AnyArray) -> AnyArray:
    """Return the standard deviations. A coordinate that no noise reaches gets the largest."""
    xp = namespace(C)
    widths = xp.sqrt(abs(xp.diagonal(stop_gradient(C), axis1=-2, axis2=-1)))
    largest = widths.max(axis=-1, keepdims=True)
    return xp.where(widths > 0, widths, xp.where(largest > 0, largest, 1))


def periodic_moments(generator: FokkerPlanck, panels: Panels) -> tuple[AnyArray, AnyArray]:
    """Return the moments at the nodes, and the error in each panel.

    The moments are NaN unless every direction contracts.
    """
    A, b, D = at_nodes(_coefficients, (generator,), panels.times)
    tolerance = tolerance_for(generator.dtype)
    xp, of_mean = namespace(A, b, D, panels), _of_vector(panels, A.mT)
    m = solver(of_mean)(panels.integrals(b))
    C = solver(_of_matrix(panels, A.mT))(panels.integrals(2 * _flat(D))).reshape(A.shape)
    C = (C + C.mT) / 2
    contraction = -largest_multiplier(of_mean)
    rounding = 16 * np.finfo(generator.dtype).eps * abs(xp.trace(A, axis1=2, axis2=3))
    stable = contraction > panels.mean(rounding) * xp.minimum(
        panels.cycle, 1 / rounding.max() * 1e-3
    )
    weights = 1 / _widths(C.max(axis=1))
    of_pairs = (weights[:, :, None] * weights[:, None]).reshape(len(C), -1)
    errors = [
        panels.error_of_solution(m, weights, tolerance, 1e-3),
        panels.error_of_solution(_flat(C), of_pairs, tolerance, local=True),
    ]
    # A mode that grows fast in a panel is not followed by a Radau step, which would damp it.
    growth = _growth(panels, A)
    error = xp.where(growth > 3, 100, xp.where(stable | (growth.max() > 3), xp.fmax(*errors), 0))
    moments = xp.concatenate([m[:, :, None], C], axis=2)
    return nan_unless(stable, moments), xp.where(xp.isnan(error), 0, error)


def _growth(panels: Panels, A: AnyArray) -> AnyArray:
    """Return the largest real part of an eigenvalue of A in each panel, times its length."""
    find = lambda A: np.linalg.eigvals(np.nan_to_num(A)).real.max(axis=(1, 2))
    return on_host(find, shaped(A.shape[:1], A.dtype), A) * stop_gradient(panels.lengths)


class _Problem(NamedTuple):
    """A diffusion and an observable at the nodes, as matrices on z. The panels run backwards."""

    panels: Panels
    A: AnyArray
    D: AnyArray
    B: AnyArray
    V: AnyArray
    quenches: AnyArray
    """Δ, at the start of each panel."""
    weights: AnyArray
    """The typical size of each entry of z zᵀ."""


def _matrices(
    shared: tuple[FokkerPlanck, Increment | None, Array, Array], row: tuple[Array]
) -> tuple[Array, ...]:
    (generator, observable, moments, rounding), (t,) = shared, row
    A, b, D = Coefficients.of(generator, t)
    form = quadratic_form(generator, observable, moments, t, rounding)
    A, below = jnp.column_stack([A, matmul(A, moments[0]) + b]), ((0, 1), (0, 0))
    return jnp.pad(A, below), jnp.pad(D, (0, 1)), jnp.pad(form.B, below), (form.V + form.V.T) / 2


def gain_at(generator: FokkerPlanck, observable: Increment, when: PyTree, x: Array) -> Array:
    """Return what an observable gains in a wait, for a flattened x."""
    return gain((observable, when[0], when[1]), (x.reshape(generator.shape), None))


@jax.jit
def _quench_matrix(generator: FokkerPlanck, observable: Increment, m: Array, *when: Array) -> Array:
    jump = lambda x: quench((observable, when[0], when[1]), (x.reshape(generator.shape), None))
    slope = jax.grad(jump)(m)[:, None] / 2
    return jnp.block([[jax.hessian(jump)(m) / 2, slope], [slope.T, jump(m).reshape(1, 1)]])


@jax.jit
def _rounding(
    generator: FokkerPlanck, observable: Increment, moments: Array, cycle: Array
) -> Array:
    """Bound the rounding error of an increment, by its size over a part of the cycle."""
    x, times = moments[0] + _widths(moments[1:]), cycle * jnp.arange(32, dtype=cycle.dtype) / 32
    gains = jax.vmap(lambda t: gain_at(generator, observable, (t, cycle / 7), x))(times)
    return jnp.finfo(cycle.dtype).eps ** 0.5 * abs(gains).max()


def _problem(
    generator: FokkerPlanck, observable: Increment | None, moments: AnyArray, panels: Panels
) -> _Problem:
    """Expand about the first row of `moments`, which are those of a typical time."""
    moments = moments.astype(generator.dtype)
    widths = namespace(moments).append(_widths(moments[1:]), np.ones(1, moments.dtype))
    weights, rounding = (widths[:, None] * widths[None]).ravel(), np.zeros((), moments.dtype)
    quenches: AnyArray = np.zeros((len(panels.low), len(widths), len(widths)), moments.dtype)
    if observable is not None and observable.time_dependent:
        narrow = lambda t: namespace(t).asarray(t, generator.dtype)
        change = lambda *when: _quench_matrix(generator, observable, moments[0], *map(narrow, when))
        quenches = panels.across_switches(change, is_traced(generator, observable, moments))
        rounding = _rounding(*stop_gradient((generator, observable, moments, narrow(panels.cycle))))
    A, D, B, V = at_nodes(_matrices, (generator, observable, moments, rounding), panels.times)
    return _Problem(
        panels,
        A,
        D,
        B,
        V,
        quenches.astype(V.dtype),
        weights * (np.arange(weights.size) < weights.size - 1).astype(weights.dtype),
    )


def _system(panels: Panels, A: AnyArray) -> System:
    """Return the linear equation for P. Its last entry starts from 0 in each panel."""
    system = _of_matrix(panels, A)
    system.factor[:, -1] = 0
    return system


def _response(problem: _Problem, A: AnyArray, source: AnyArray, jumps: AnyArray) -> AnyArray:
    """Return the periodic P of −dP/dt = AᵀP + P A + source, which gains `jumps` at the switches."""
    right = problem.panels.integrals(_flat(source)) + _flat(jumps[:, None])
    return solver(_system(problem.panels, A))(right).reshape(A.shape)


def _rate(
    problem: _Problem, P: AnyArray, slopes: AnyArray, jumps: AnyArray, tolerance: float
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the mean growth of the last entry of P, its size, and the error in each panel.

    `slopes` is the part of −dP/dt that is not AᵀP + P A or the trace.
    """
    panels, xp = problem.panels, namespace(problem, P)
    terms = [2 * (problem.A * P)[..., -1].sum(axis=-1), 2 * (problem.D * P).sum(axis=(2, 3))]
    terms.append(slopes[..., -1, -1])
    total = lambda rates, jumps: panels.mean(rates) + jumps[:, -1, -1].sum() / panels.cycle
    rates = xp.stack(terms).sum(axis=0)
    size = stop_gradient(total(abs(xp.stack(terms)).sum(axis=0), abs(jumps)))
    weights = xp.broadcast_to(problem.weights[None], (len(P), len(problem.weights)))
    error = panels.error_of_solution(_flat(P), weights, tolerance)
    error = xp.maximum(error, panels.error_of_mean(rates, 1e-3 * size) / tolerance)
    return total(rates, jumps), size, stop_gradient(error)


def _cumulants(problem: _Problem, tolerance: float) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the mean and the variance, their sizes, and the errors. They expand P in s."""
    _, A, D, B, V, quenches, _ = problem
    xp, first = namespace(problem), _response(problem, A, V, quenches)
    mean, size, error = _rate(problem, first, V, quenches, tolerance)
    # A bounded observable has G = 0, and the rounding of G would have no smooth response.
    terms = stop_gradient(xp.abs(B) + 2 * xp.abs(first))
    G = zero_if_below(B + 2 * first, tolerance * terms)
    noise: AnyArray = 2 * matmul(G.mT, matmul(D, G))
    second = _response(problem, A, noise, 0 * quenches)
    variance, _, other = _rate(problem, second, noise, 0 * quenches, tolerance)
    gross = xp.abs(2 * matmul(terms.mT, matmul(D, terms)))
    gross = problem.panels.mean(matmul(_flat(gross), problem.weights) + gross[..., -1, -1])
    other *= xp.minimum(abs(variance) / (1e-6 * gross + np.finfo(gross.dtype).tiny), 1)
    mean = zero_if_below(mean, 16 * np.finfo(mean.dtype).eps * size)
    return xp.stack([mean, variance]), *stop_gradient(
        (xp.stack([size, gross]), xp.maximum(error, other))
    )


def _keeps_digits(
    problem: _Problem, observable: Increment | None, mean: Scalar, dtype: np.dtype
) -> AnyArray | bool:
    panels, A, _, _, V, quenches, weights = stop_gradient(problem)
    xp = namespace(problem)
    gross = (panels.mean(xp.abs(V)) + xp.abs(quenches).sum(axis=0) / panels.cycle).ravel()
    pace = panels.mean(xp.abs(xp.trace(A, axis1=2, axis2=3))) * panels.cycle
    return survives_rounding(observable, mean, (gross * weights).sum() + gross[-1], pace, dtype)


def cumulants(args: PyTree, panels: Panels) -> tuple[AnyArray, AnyArray]:
    """Return the mean and the variance per unit time, and the error in each panel."""
    generator, observable, moments = args
    problem = _problem(generator, observable, moments, panels)
    values, _, error = _cumulants(problem, tolerance_for(generator.dtype))
    valid = _keeps_digits(problem, observable, values[0], generator.dtype)
    return nan_unless(valid, values), error


def _linearised(problem: _Problem, s: Scalar, G: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the drift matrix and the source of the Riccati equation, linearised about G."""
    DG = matmul(problem.D, G)
    cross = s * matmul(problem.B.mT, DG)
    return problem.A + 2 * DG, -s * problem.V - cross - cross.mT - matmul(G.mT, DG)


def _riccati(tolerance: float, problem: _Problem, s: AnyArray) -> tuple[AnyArray, ...]:
    """Return P, whether it is finite, and the errors of the last iterate that could be trusted."""
    panels, jumps = problem.panels, -s * problem.quenches
    G, P, error = 0 * problem.B, 0 * problem.B, 0 * panels.lengths
    untilted, previous = np.maximum(_growth(panels, problem.A), 0).sum(), np.inf
    if not all(np.isfinite(a).all() for a in jax.tree.leaves((problem, s))):
        return np.nan * P, np.array(True), error
    for _ in range(_MAX_ITERATIONS):
        A, source = _linearised(problem, s, G)
        growth = np.maximum(_growth(panels, A), 0)
        if growth.sum() > untilted + _MAX_GROWTH:
            break
        if growth.max() > 3:
            return np.nan * P, np.array(True), np.maximum(error, 100 * (growth > 3))
        if not largest_multiplier(_of_vector(panels, A[..., :-1, :-1])) < 0:
            break
        P, before = _response(problem, A, source, jumps), P
        G = 2 * P - s * problem.B
        error = _rate(problem, P, matmul(G.mT, problem.D @ G) - s * problem.V, jumps, tolerance)[2]
        change, size = ((_flat(abs(a)) @ problem.weights).max() for a in (P - before, P))
        if change <= 1e-13 * size or previous / 2 < change <= 1e-8 * size:
            return P, np.array(True), error
        previous = float(change)
    return 0 * P, np.array(False), error


def _scgf(
    tolerance: float, given: tuple[_Problem, Scalar, AnyArray, AnyArray], s: Scalar
) -> tuple[AnyArray, tuple[None, AnyArray]]:
    """Return Λ(s) + s × rate, and the error in each panel."""
    (problem, rate), xp = given[:2], namespace(given, s)
    shape, dtype = problem.B.shape, problem.B.dtype
    like = shaped(shape, dtype), shaped((), bool), shaped(shape[:1], dtype)
    P, finite, error = on_host(functools.partial(_riccati, tolerance), like, problem, s)
    s = xp.where(finite, s, 0)
    if xp is jnp:
        P = _differentiable(jnp.asarray(P, dtype), jax.tree.map(jnp.asarray, problem), s)
    G = 2 * P - s * problem.B
    slopes = matmul(G.mT, matmul(problem.D, G)) - s * problem.V
    value = _rate(problem, P, slopes, -s * problem.quenches, tolerance)[0]
    return xp.where(finite, value + s * rate, np.inf), (None, error)


@jax.custom_jvp
def _differentiable(P: Array, problem: _Problem, s: Array) -> Array:
    """Return the solution P of the Riccati equation, with its derivatives in the rest."""
    return P


@_differentiable.defjvp
def _differentiable_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """At its fixed point, a step of Newton's method does not change with its start."""
    P = _differentiable(*primals)
    G = 2 * P - primals[2] * primals[1].B
    step = lambda problem, s: _response(problem, *_linearised(problem, s, G), -s * problem.quenches)
    return P, jax.jvp(step, primals[1:], tangents[1:])[1]


def _large_deviation(legendre: bool, args: PyTree, panels: Panels) -> tuple[AnyArray, AnyArray]:
    """Return Λ at each point, or the rate function if `legendre`, and the error in each panel."""
    generator, observable, moments, points = args
    problem = _problem(generator, observable, moments, panels)
    tolerance = tolerance_for(generator.dtype)
    values, sizes, error = _cumulants(stop_gradient(problem), tolerance)
    generating, xp = functools.partial(_scgf, tolerance), namespace(problem, points)

    noise = cumulant_errors(sizes, generator.dtype)
    if xp is np and error.max() > ROUGH:
        return np.nan * points, error

    def at(point: AnyArray) -> tuple[AnyArray, AnyArray]:
        if not legendre:
            value, (_, error) = generating((problem, 0.0, values, noise), point)
            return value, error
        search = lambda given: best_tilt(generating, given, tolerance)
        given = problem, point, values, noise
        value, _, (_, error) = legendre_transform(generating, search, given, values.dtype)
        return value, error

    if xp is np:
        found, errors = map(xp.stack, zip(*map(at, points), strict=True))
    else:
        found, errors = jax.vmap(at)(jnp.asarray(points, values.dtype))
    error = xp.maximum(error, retry_if_nan(panels, found, errors.max(axis=0)))
    valid = _keeps_digits(problem, observable, values[0], generator.dtype)
    return nan_unless(valid, found), error


scgf = functools.partial(_large_deviation, False)
rate_function = functools.partial(_large_deviation, True)
