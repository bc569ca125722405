"""The solvers for the periodic steady state. Each extends the solver that the model has anyway."""

import abc
import functools
import math
from collections.abc import Callable
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import checked, nan_unless
from pathep._jax.affine import nonlinearity
from pathep._jax.programs import as_function, shaped, trace
from pathep._jax.tracers import concrete_or_none, eagerly, namespace, stop_gradient
from pathep._numerics.continuity import may_jump
from pathep._numerics.semidefinite import log_normal
from pathep._types import AnyArray, ArrayLike, PyTree, Scalar
from pathep.exact.grid.solver import GridSolver
from pathep.exact.linear.currents import housekeeping_at_times
from pathep.exact.linear.entropy import entropy_rates
from pathep.exact.linear.quadratic import check_is_quadratic
from pathep.exact.linear.solver import LinearSolver
from pathep.exact.observables import if_periodic_in_x
from pathep.exact.periodic import linear
from pathep.exact.periodic.averages import (
    PeriodicEntropy,
    PeriodicHousekeeping,
    PeriodicProbabilities,
)
from pathep.exact.periodic.fluctuations import PeriodicCumulants, PeriodicLargeDeviation
from pathep.exact.periodic.panels import Panels, panels_for, refined, tolerance_for
from pathep.exact.periodic.tilt import BAD_OBSERVABLE
from pathep.exact.results import Accuracy, Density, Distribution, Gaussian, GaussianField, Spectrum
from pathep.exact.reversal import check_housekeeping_is_defined
from pathep.exact.solver import USE_PATHS, MasterSolver, Result, Solver
from pathep.laws.generators.base import Generator
from pathep.laws.generators.chain import Chain
from pathep.laws.generators.cycle import check_cycle
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.observables import Increment

MAX_COORDINATES = 32
"""The largest linear diffusion. Its covariance is solved for as a whole."""


def periodic_solver(solver: Solver, cycle: ArrayLike) -> "PeriodicSolver":
    """Check the cycle, and return the solver for the periodic steady state."""
    length = check_cycle(solver.generator, cycle)
    if isinstance(solver, MasterSolver):
        return PeriodicMasterSolver(solver.generator, length, solver)
    return PeriodicLinearSolver(cast(FokkerPlanck, solver.generator), length, solver)


class PeriodicSolver(Solver):
    """A solver whose `times` are those of the periodic steady state, or None for a whole cycle.

    If nothing depends on t, it leaves the work to the `steady` solver.
    """

    generator: Generator
    cycle: AnyArray
    steady: Solver

    is_periodic: ClassVar[bool] = True

    @abc.abstractmethod
    def at(
        self, times: AnyArray | None
    ) -> Array | Distribution | Gaussian | GaussianField | Density:
        """Return the distribution at one time or over a cycle, as `pp.exact.stationary` does."""

    @abc.abstractmethod
    def housekeeping(self, times: AnyArray | None) -> Result: ...

    @abc.abstractmethod
    def _current(self, observable: Increment) -> Result: ...

    @abc.abstractmethod
    def _large_deviation(
        self, points: AnyArray, legendre: bool, observable: Increment | None
    ) -> Result: ...

    def _is_driven(self, observable: Increment | None = None) -> bool:
        return self.generator.time_dependent or bool(observable and observable.time_dependent)

    def _panels(self, observable: Increment | None = None) -> Panels:
        cycle = self.cycle
        if observable is not None and observable.time_dependent:
            cycle = check_cycle(self.generator, cycle, observable)
            cycle = if_periodic_in_x(cycle, self.generator, observable, cycle)
        return panels_for(self.generator, cycle, observable)

    def current(self, observable: Increment) -> Result:
        return (self._current if self._is_driven(observable) else self.steady.current)(observable)

    def large_deviation(
        self, points: AnyArray, legendre: bool, observable: Increment | None
    ) -> Result:
        solve = (
            self._large_deviation if self._is_driven(observable) else self.steady.large_deviation
        )
        return solve(points, legendre, observable)

    def stationary(self) -> Distribution | Gaussian | GaussianField | Density:
        return self.steady.stationary()

    def spectrum(self, omega: AnyArray) -> Spectrum:
        return self.steady.spectrum(omega)


class PeriodicMasterSolver(PeriodicSolver):
    """Solve a chain, a jump process or a diffusion on a grid."""

    steady: MasterSolver

    def _over_cycle(self, observable: Increment | None = None) -> dict[str, PyTree]:
        """Return the fields of an `OverCycle`. A grid has larger errors than those in time."""
        least = 1e-6 if isinstance(self.steady, GridSolver) else 0
        accuracy = max(tolerance_for(self.generator.dtype), least)
        return {"panels": self._panels(observable), "tolerance": accuracy}

    def _whole_steps(self, times: AnyArray | None) -> AnyArray | None:
        if times is None or not isinstance(self.generator, Chain):
            return times
        return self.generator.checked_spans("t", times)

    def entropy_rate(self, times: AnyArray | None, flow: bool, by_channel: bool = False) -> Result:
        if times is None and not self._is_driven():
            return (self.steady.entropy_shares if by_channel else self.steady.entropy_rate)(
                None, flow
            )
        times = self._whole_steps(times)
        return self.steady.compute(PeriodicEntropy(times, flow, by_channel, **self._over_cycle()))

    def entropy_shares(self, times: AnyArray | None, flow: bool) -> Result:
        return self.entropy_rate(times, flow, by_channel=True)

    def housekeeping(self, times: AnyArray | None) -> Result:
        if isinstance(self.generator, FokkerPlanck):
            check_housekeeping_is_defined(self.generator)
        times = self._whole_steps(times)
        return self.steady.compute(PeriodicHousekeeping(times, **self._over_cycle()))

    def _current(self, observable: Increment) -> Result:
        quantity = PeriodicCumulants(observable, **self._over_cycle(observable))
        return self.steady.compute_for(observable, quantity)

    def _large_deviation(
        self, points: AnyArray, legendre: bool, observable: Increment | None
    ) -> Result:
        fields = self._over_cycle(observable)
        quantity = PeriodicLargeDeviation(points, legendre, observable, **fields)
        return self.steady.compute_for(observable, quantity)

    def at(self, times: AnyArray | None) -> Array | Distribution | Density:
        quantity = PeriodicProbabilities(self._whole_steps(times), **self._over_cycle())
        found = self.steady.distribution(quantity)
        return found.p if isinstance(self.generator, Chain) else found

    def log_density(self, until: float | None) -> Callable[..., Array]:
        quantity = PeriodicProbabilities(None, **self._over_cycle())
        return self.steady.log_density_from(quantity.solution, quantity)


class PeriodicLinearSolver(PeriodicSolver):
    """Solve a linear diffusion."""

    generator: FokkerPlanck

    def _moments(self, panels: Panels, rate: str | None = None) -> tuple[PyTree, Panels]:
        """Return the moments at the nodes, or the mean of a `rate` beside them, and the panels."""
        generator = self.generator
        if (n := math.prod(generator.shape)) > MAX_COORDINATES:
            raise ValueError(
                f"With cycle=, a linear diffusion can have at most {MAX_COORDINATES} coordinates; "
                f"got {n}. {USE_PATHS}"
            )
        (moments, mean), panels, accurate = refined(_AVERAGES[rate], generator, panels)
        if (known := concrete_or_none((generator, moments, panels))) and np.isnan(known[1]).any():
            with eagerly():
                for t in known[2].times[:, 1].astype(generator.dtype):
                    known[0].check_at(jnp.zeros(generator.shape, generator.dtype), t)
            raise ValueError(
                "The model has no periodic steady state: a cycle must shrink every direction, and "
                f"the drift must be finite. A free coordinate can be put on a ring. {USE_PATHS}"
            )
        unresolved = lambda: f"The model changes too often within a cycle. {USE_PATHS}"
        return (checked(moments, accurate, unresolved), nan_unless(accurate, mean)), panels

    def _is_irreversible(self, moments: AnyArray, panels: Panels) -> Array:
        middle, dtype = panels.times.shape[1] // 2, self.generator.dtype
        moments, times = (jnp.asarray(a[:, middle], dtype) for a in (moments, panels.times))
        return cast(LinearSolver, self.steady).is_irreversible(moments, times).any()

    def _result(self, value: AnyArray, message: str) -> Result:
        zero, value = (
            np.zeros(value.shape),
            checked(value, ~namespace(value).isnan(value), lambda: message),
        )
        return value, Accuracy("linear", math.prod(self.generator.shape), zero, zero)

    def _rate(self, name: str, times: AnyArray | None) -> tuple[AnyArray, Array]:
        """Return one of the `_RATES`, and whether the reversed paths are impossible."""
        (moments, value), panels = self._moments(self._panels(), name if times is None else None)
        if times is not None:
            rows = panels.phase(times), panels.interpolate(moments, times)
            value = linear.at_nodes(_RATES[name], (self.generator,), *rows)[0]
        return value, self._is_irreversible(moments, panels)

    def entropy_rate(self, times: AnyArray | None, flow: bool) -> Result:
        if times is None and not self._is_driven():
            return self.steady.entropy_rate(None, flow)
        # Over a cycle Ṡ_i = −Ṡ_e, and the terms of Ṡ_i do not cancel.
        value, irreversible = self._rate(
            "flow" if flow and times is not None else "production", times
        )
        value = -value if flow and times is None else value
        value = jnp.where(irreversible, -np.inf if flow else np.inf, jnp.asarray(value))
        return self._result(value, "The noise reaches some direction too weakly for its variance.")

    def housekeeping(self, times: AnyArray | None) -> Result:
        check_housekeeping_is_defined(self.generator)
        value, irreversible = self._rate("housekeeping", times)
        value = jnp.where(irreversible, np.inf, jnp.asarray(value))
        return self._result(value, "With its protocol held at t, the model has no steady state.")

    def _fluctuations(
        self, solve: PyTree, observable: Increment | None, *points: AnyArray
    ) -> AnyArray:
        """Expand the observable about the mean moments, and solve backwards in time."""
        if observable is not None:
            check_is_quadratic(self.generator, observable)
            _check_quench_is_quadratic(self.generator, observable)
        panels = self._panels(observable)
        fixed = concrete_or_none((self, panels)) or stop_gradient((self, panels))
        (moments, _), fine = fixed[0]._moments(fixed[1])
        valid = True if observable else ~self._is_irreversible(moments, fine)
        args = self.generator, observable, fine.mean(moments), *points
        value, _, accurate = refined(solve, args, panels.reversed())
        return nan_unless(accurate & valid, value)

    def _current(self, observable: Increment) -> Result:
        value = self._fluctuations(linear.cumulants, observable)
        message = f"Unless it is quadratic, the observable needs bounds=. Or {BAD_OBSERVABLE}."
        return self._result(namespace(value).append(value, 0 * value[:1]), message)

    def _large_deviation(
        self, points: AnyArray, legendre: bool, observable: Increment | None
    ) -> Result:
        value = self._fluctuations(
            linear.rate_function if legendre else linear.scgf, observable, points
        )
        return self._result(
            value, f"The tilt is too strong, or the observable needs bounds=. Or {BAD_OBSERVABLE}."
        )

    def at(
        self, times: AnyArray | None
    ) -> Array | Distribution | Gaussian | GaussianField | Density:
        if not self._is_driven():
            return self.steady.stationary_for_users()
        if times is None:
            raise ValueError(
                "t must be finite for a linear diffusion with cycle=: its distribution is Gaussian "
                "at each time, but its mean over a cycle is not. bounds= gives it on a grid."
            )
        (moments, _), panels = self._moments(self._panels())
        moments = jnp.asarray(panels.interpolate(moments, times)[0], self.generator.dtype)
        return Gaussian(moments[0].reshape(self.generator.shape), moments[1:])

    def log_density(self, until: float | None) -> Callable[..., Array]:
        (moments, _), panels = self._moments(self._panels())
        return _LogDensity(
            panels.astype(self.generator.dtype), moments.astype(self.generator.dtype)
        )


def _of_entropy(
    field: str, shared: tuple[FokkerPlanck], row: tuple[Array, Array]
) -> tuple[Array, Array]:
    rates = entropy_rates(*shared, row[1], row[0])
    return getattr(rates, field), rates.scale


def _of_housekeeping(shared: tuple[FokkerPlanck], row: tuple[Array, Array]) -> tuple[Array, Array]:
    value = housekeeping_at_times(*shared, row[1][None], row[0][None])[0]
    return value, _of_entropy("flow", shared, row)[1]


_RATES: dict[str, PyTree] = {
    name: functools.partial(_of_entropy, name) for name in ("production", "flow")
}
_RATES["housekeeping"] = _of_housekeeping
"""Functions for `over_rows`, which give a rate and its scale from the time and the moments."""


def _average(name: str | None, generator: FokkerPlanck, panels: Panels) -> tuple[PyTree, AnyArray]:
    """Return the moments with the mean of a rate, and the error in each panel."""
    moments, error = linear.periodic_moments(generator, panels)
    if name is None:
        return (moments, 0 * error[:1]), error
    rates, scales = linear.at_nodes(_RATES[name], (generator,), panels.times, moments)
    allowed, eps = tolerance_for(generator.dtype), np.finfo(generator.dtype).eps
    of_mean = panels.error_of_mean(rates, eps**1.25 / allowed * panels.mean(scales)) / allowed
    return (moments, panels.mean(rates)[None]), namespace(error, rates).fmax(error, of_mean)


_AVERAGES = {name: functools.partial(_average, name) for name in (None, *_RATES)}


class _LogDensity(eqx.Module):
    """ln P(x, t), from the moments at the nodes."""

    panels: Panels
    moments: AnyArray

    def __call__(self, x: ArrayLike, t: Scalar) -> Array:
        return _log_density(self, *(jnp.asarray(a, self.moments.dtype) for a in (x, t)))


@jax.jit
def _log_density(density: _LogDensity, x: Array, t: Array) -> Array:
    moments = jnp.asarray(density.panels.interpolate(density.moments, t[None])[0])
    return log_normal(x.reshape(moments[0].shape), moments[0], moments[1:])


def _check_quench_is_quadratic(generator: FokkerPlanck, observable: Increment) -> None:
    x, time = shaped((math.prod(generator.shape),), generator.dtype), shaped((), generator.dtype)
    gain = lambda x, t, dt: linear.gain_at(generator, observable, (t, dt), x)
    program = lambda: trace("gain", as_function("gain", gain, "x", "t", "dt"), (x, time, time))
    if observable.time_dependent and (
        nonlinearity(jax.grad(gain), x, time, time) or may_jump(program())
    ):
        raise ValueError(
            "The observable is not quadratic in x, so it needs a grid: bounds=, in one or two "
            "dimensions. Otherwise use pp.mean_rate or pp.scgf."
        )
