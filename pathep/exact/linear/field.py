"""The solver for a linear field that is the same everywhere, one wavevector at a time."""

import functools
import math
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from pathep._checks import nan_unless
from pathep._jax.tracers import concrete_or_none
from pathep._numerics import fourier
from pathep._numerics.adaptive import solve_linear_ode
from pathep._numerics.arrays import matmul
from pathep._numerics.derivatives import with_derivative, with_nan_derivative
from pathep._numerics.jacobians import hashed_weights
from pathep._numerics.semidefinite import factors
from pathep._types import AnyArray, ArrayLike, PyTree, Scalar
from pathep.exact.linear import modes
from pathep.exact.linear.currents import cumulants, housekeeping_at_times, weight_field
from pathep.exact.linear.entropy import EntropyRates, entropy_rates, gains_variance
from pathep.exact.linear.moments import Coefficients, distance, propagate
from pathep.exact.linear.solver import MAX_COORDINATES, LinearSolver
from pathep.exact.linear.spectrum import spectrum_of_field
from pathep.exact.linear.steady import Limit, Relaxation, is_steady, long_time_limit
from pathep.exact.master.evolution import max_time_step
from pathep.exact.results import Gaussian, GaussianField, Spectrum
from pathep.exact.solver import Result
from pathep.laws.generators.field import FieldFokkerPlanck
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.observables import Increment
from pathep.steps import Step

_LARGEST_DENSE_FIELD = 256


def is_solved_by_wavevector(generator: FokkerPlanck, p0: object) -> bool:
    """Return whether a linear model is a large field whose coefficients and p0 are homogeneous.

    Where that cannot be seen, as under `jit`, it is assumed only of a field that is too large to be
    solved as a whole. The result is then NaN if it is not true.
    """
    size = math.prod(generator.shape)
    if not isinstance(generator, FieldFokkerPlanck) or size <= _LARGEST_DENSE_FIELD:
        return False
    if isinstance(p0, Gaussian) and jnp.ndim(p0.covariance):
        return False
    known = concrete_or_none(modes.is_homogeneous(generator) & modes.stays_homogeneous(generator))
    if size <= MAX_COORDINATES:
        return bool(known) and not generator.time_dependent
    return known is None or bool(known)


class FieldSolver(LinearSolver):
    """A `LinearSolver` whose moments have one more axis in front, for the wavevectors."""

    generator: FieldFokkerPlanck

    def __init__(
        self, generator: FieldFokkerPlanck, x0: AnyArray | None, p0: Gaussian | GaussianField | None
    ):
        """x0 is also the mean of a p0. The covariance of a `Gaussian` must be one number."""
        self.generator, self.has_start = generator, x0 is not None
        shape, dtype = generator.shape, generator.dtype
        mean = jnp.zeros(shape, dtype) if x0 is None else jnp.asarray(x0, dtype).reshape(shape)
        if isinstance(p0, GaussianField):
            structure_factor = jnp.asarray(p0.structure_factor)
        else:
            variance = jnp.asarray(0 if p0 is None else p0.covariance, dtype)
            structure_factor = fourier.diagonal(jnp.broadcast_to(variance, shape))
        self.start = modes.moments_of(mean, structure_factor)

    @property
    def _is_small(self) -> bool:
        return math.prod(self.generator.shape) <= MAX_COORDINATES

    @property
    def _whole(self) -> LinearSolver:
        """The solver of the same field, with all its coordinates in one matrix."""
        start = self._gaussian(self.start)
        p0 = Gaussian(start.mean, start.covariance) if self.has_start else None
        return LinearSolver(self.generator, None, p0)

    def _relaxed(self) -> Limit:
        return _limit(self.generator, self.start)[0]

    def _is_steady(self, limit: Limit) -> tuple[Array, Array]:
        return _is_steady(*lax.stop_gradient((self.generator, self.start)), self.has_start)

    def _history(self, times: Array) -> Array:
        return _history(self.generator, self.start, times)

    def _rates(self, moments: Array, times: Array) -> EntropyRates:
        return _summed_at_times(entropy_rates, self.generator, moments, times)

    def _housekeeping(self, moments: Array, times: Array) -> Array:
        return _summed_at_times(_housekeeping, self.generator, moments, times)

    def _typical_states(self, moments: Array) -> Array:
        return _typical_states(self.generator, moments)

    def _gaussian(self, moments: Array) -> GaussianField:
        grid = self.generator.grid
        symbol = modes.symbol_of(moments[:, 1:], grid)
        return GaussianField(modes.field_of(moments[:, 0], grid), fourier.both_halves(symbol, grid))

    def _raise_if_nan(self, value: Array, times: AnyArray) -> None:
        try:
            super()._raise_if_nan(value, times)
        except ValueError as error:
            error.add_note("A field of this size must also be the same everywhere, at all times.")
            raise

    def _result(self, value: Array) -> Result:
        wrong = ~modes.stays_homogeneous(self.generator)
        leaves = [a for a in jax.tree.leaves(self.generator) if jnp.result_type(a).kind == "f"]
        return super()._result(with_nan_derivative(value, leaves, wrong))

    def _cumulants(self, weight: Increment) -> Array:
        self._limit()
        value, fits = _cumulants(self.generator, weight, self.start)
        if self._is_small and not concrete_or_none(fits):
            return cast(Array, self._whole.current(weight)[0])
        if concrete_or_none(fits) is not None and not fits:
            raise ValueError(
                f"weight must be the same everywhere, apart from a constant term, on a field of "
                f"more than {MAX_COORDINATES} coordinates. Otherwise use pp.accumulate."
            )
        return value

    def _spectrum(self, omega: Array) -> Spectrum:
        if self._is_small:
            return self._whole.spectrum(omega)
        return spectrum_of_field(self.generator, omega, self._limit()[0].relaxation.time)

    def stationary_for_users(self) -> Gaussian | GaussianField:
        steady = self.stationary()
        return Gaussian(steady.mean, steady.covariance) if self._is_small else steady

    def _log_density(self, times: Array, moments: Array) -> Callable[..., Array]:
        return _LogDensity(self.generator, times, moments)


def _total(field: FieldFokkerPlanck, terms: PyTree) -> PyTree:
    """Add up what each wavevector contributes."""
    weights = modes.weights(field.grid, field.dtype)
    return jax.tree.map(lambda a: jnp.tensordot(weights, a, 1, precision="highest"), terms)


def _frozen(field: FieldFokkerPlanck) -> FokkerPlanck:
    return modes.diffusions_of(field, jnp.zeros((), field.dtype))


@jax.jit
def _limit(field: FieldFokkerPlanck, start: Array) -> tuple[Limit, Limit]:
    """Return the limit of the whole field, and that of each wavevector."""
    each = jax.vmap(long_time_limit)(_frozen(field), start)
    time, growth_rate, stable, marginal = each.relaxation
    relaxation = Relaxation(time.max(), growth_rate.max(), stable.all(), marginal.any())
    return Limit(relaxation, each.moments, _total(field, each.rates)), each


def _is_steady(field: FieldFokkerPlanck, start: Array, has_start: bool) -> tuple[Array, Array]:
    moments, flow = _each_is_steady(_frozen(field), _limit(field, start)[1], has_start)
    return moments.all(), flow.all()


_each_is_steady = jax.jit(jax.vmap(is_steady, (0, 0, None)))


def _housekeeping(diffusion: FokkerPlanck, moments: Array, t: Array) -> Array:
    return housekeeping_at_times(diffusion, moments[None], t[None])[0]


@functools.partial(jax.jit, static_argnums=0)
def _summed_at_times(
    function: Callable[..., PyTree], field: FieldFokkerPlanck, moments: Array, times: Array
) -> PyTree:
    """Add up `function(diffusion, moments, t)` over the wavevectors, at each time."""
    each = jax.vmap(function, (0, 0, None))
    at = lambda now: _total(field, each(modes.diffusions_of(field, now[1]), *now))
    return lax.map(at, (moments, times))


def _coefficients(field: FieldFokkerPlanck, t: Array) -> Coefficients:
    return jax.vmap(Coefficients.of, (0, None))(modes.diffusions_of(field, t), t)


def _advance(
    field: FieldFokkerPlanck, moments: Array, begin: Array, span: Array, max_step: Array
) -> Array:
    """Do what `moments.advance` does, with the same time steps for all wavevectors."""
    each = jax.vmap(propagate, (0, 0, None))
    if not field.time_dependent:
        return each(_coefficients(field, begin), moments, span)

    def integrate(args: tuple[FieldFokkerPlanck, Array, Array, Array, Array]) -> Array:
        largest = lambda one, other: jax.vmap(distance)(one, other).max()
        return solve_linear_ode(functools.partial(_coefficients, args[0]), each, largest, *args[1:])

    args = field, moments, begin, span, max_step
    return with_derivative(integrate, integrate, forward=True)(args)


@jax.jit
def _history(field: FieldFokkerPlanck, start: Array, times: Array) -> Array:
    def to_next_time(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
        moments = _advance(field, *carry, t - carry[1], max_time_step(field, times[-1]))
        return (moments, t), moments

    return lax.scan(to_next_time, (start, jnp.zeros_like(times[0])), times)[1]


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _typical_states(field: FieldFokkerPlanck, moments: Array) -> Array:
    """Return an irregular point of the distribution."""
    m, C = moments[:, 0], moments[:, 1:]
    width = jnp.sqrt(abs(jnp.diagonal(C, axis1=1, axis2=2)))
    irregular = (hashed_weights(m) - 1.5) / jnp.where(width > 0, width, 1)
    return modes.field_of(m + jax.vmap(matmul)(C, irregular), field.grid)


@jax.jit
def _cumulants(field: FieldFokkerPlanck, weight: Increment, start: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of a current, and whether its weight is homogeneous.

    To second order in dx, the weight is (Bx + c)·dx + ½ dx·G dx.
    """
    origin, t = jnp.zeros(field.shape, field.dtype), jnp.zeros((), field.dtype)
    F = lambda x: weight_field(field, weight, x).reshape(field.shape)

    def curvature_at(x: Array) -> Callable[[Array], Array]:
        slope = jax.grad(lambda dx: weight(Step(x, x + dx, dx, t, t)))
        return jax.linearize(slope, origin)[1]

    c, along = jax.linearize(F, origin)
    B, G = (modes.checked_symbol(a, origin) for a in (along, curvature_at(origin)))
    elsewhere = hashed_weights(origin)
    fits = jnp.isfinite(B).all() & fourier.has_symbol(curvature_at(elsewhere), G, origin)
    fits &= weight(field.at_rest(elsewhere, None, t, t)) == 0

    def of_mode(diffusion: FokkerPlanck, limit: Limit, *coefficients: Array) -> Array:
        own = cast(Increment, Partial(_quadratic_weight, *coefficients))
        value = cumulants(diffusion, own, limit.moments, limit.relaxation.time)
        return nan_unless(limit.relaxation.stable & fits, value)

    coefficients = modes.matrices_of(B), modes.vectors_of(c), modes.matrices_of(G)
    each = jax.vmap(of_mode)(_frozen(field), _limit(field, start)[1], *coefficients)
    return _total(field, each), fits


def _quadratic_weight(B: Array, c: Array, G: Array, step: Step) -> Array:
    dx = step.x_next - step.x
    return jnp.sum((matmul(B, step.x) + c + matmul(G, dx) / 2) * dx)


class _LogDensity(eqx.Module):
    """ln P(x, t). The moments are advanced from the latest of the stored `times` before t."""

    field: FieldFokkerPlanck
    times: Array
    moments: Array

    def __call__(self, x: ArrayLike, t: Scalar) -> Array:
        x, t = (jnp.asarray(a, self.field.dtype) for a in (x, t))
        return _log_density(self, x.reshape(self.field.shape), t)


@jax.jit
def _log_density(density: _LogDensity, x: Array, t: Array) -> Array:
    field, times = density.field, density.times
    last = jnp.maximum((times <= t).sum() - 1, 0)
    max_step = max_time_step(field, jnp.maximum(t, times[-1]))
    moments = _advance(field, density.moments[last], times[last], t - times[last], max_step)
    value = modes.log_density(x, moments)
    gains = jax.vmap(lambda coefficients, C: gains_variance(coefficients, C, factors(C).null))
    spreads = lambda: gains(_coefficients(field, t), moments[:, 1:]).any()
    is_delta_function = lax.cond(t == 0, spreads, lambda: False)
    return jnp.where(is_delta_function & jnp.isfinite(value), jnp.inf, value)
