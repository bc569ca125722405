"""The interface between the functions of `pp.exact` and the solvers."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
from jax import Array

from pathep._jax.programs import Program
from pathep._types import AnyArray
from pathep.exact.master.checkpoints import Solve
from pathep.exact.master.currents import Cumulants
from pathep.exact.master.large_deviations import LargeDeviation
from pathep.exact.master.passage import PassageTime
from pathep.exact.master.quantities import (
    EntropyRate,
    EntropyShares,
    Housekeeping,
    Probabilities,
    Quantity,
)
from pathep.exact.master.spectrum import JumpSpectrum, as_complex
from pathep.exact.results import Accuracy, Density, Distribution, Gaussian, GaussianField, Spectrum
from pathep.laws.generators.base import Generator
from pathep.laws.generators.stop import Stop
from pathep.observables import Increment

USE_PATHS = "pp.entropy_production estimates the rate from paths, for any model."

Result: TypeAlias = tuple[AnyArray, Accuracy]
"""A vector of values, and its accuracy."""


class Solver(eqx.Module):
    """A model with its start, and a method that solves its equations.

    The argument `times` holds finite times in increasing order, or is None for the steady state.
    """

    generator: eqx.AbstractVar[Generator]
    is_periodic: ClassVar[bool] = False
    """Whether it gives the periodic steady state, whose mean over a cycle stands for t = ∞."""

    @abc.abstractmethod
    def entropy_rate(self, times: AnyArray | None, flow: bool) -> Result:
        """Return Ṡ_i at each time, or Ṡ_e if `flow`."""

    def entropy_shares(self, times: AnyArray | None, flow: bool) -> Result:
        """Return `entropy_rate` by channel, on further axes. The model must be one that jumps."""
        raise NotImplementedError

    @abc.abstractmethod
    def large_deviation(
        self, points: AnyArray, legendre: bool, observable: Increment | None
    ) -> Result:
        """Return Λ at each point, or the rate function if `legendre`. The default, None, is S_m."""

    @abc.abstractmethod
    def housekeeping(self, times: AnyArray) -> Result:
        """Return the housekeeping part of Ṡ_i at each time."""

    @abc.abstractmethod
    def current(self, observable: Increment) -> Result:
        """Return the mean and the variance per unit time, and 1 if it is odd in time, or else 0."""

    @abc.abstractmethod
    def stationary(self) -> Distribution | Gaussian | GaussianField | Density:
        """Return the distribution at t = ∞."""

    def stationary_for_users(self) -> Array | Distribution | Gaussian | GaussianField | Density:
        """Return that distribution in the form that `pp.exact.stationary` gives."""
        return self.stationary()

    @abc.abstractmethod
    def log_density(self, until: float | None) -> Callable[..., Array]:
        """Return ln P as a function of the state and the time. It is also a pytree."""

    @abc.abstractmethod
    def spectrum(self, omega: AnyArray) -> Spectrum:
        """Return the spectra of the state, with one row per frequency."""

    def spectrum_of(self, function: Program, omega: AnyArray) -> Spectrum:
        """Return the spectra of a function of the state, which gives a vector."""
        raise ValueError("of needs a grid for a diffusion: bounds=, in one or two dimensions.")

    def passage_time(self, stop: Stop) -> Result:
        """Return the mean first-passage time. With a stop, `solver_for` gives a `MasterSolver`."""
        raise NotImplementedError


class MasterSolver(Solver):
    """A solver that turns the model into a master equation on finitely many states."""

    @abc.abstractmethod
    def compute(self, quantity: Quantity) -> Result:
        """Choose the states, and evaluate a quantity on them."""

    def compute_for(self, observable: Increment | None, quantity: Quantity) -> Result:
        """Evaluate a long-time statistic of this observable, as `compute` does. None is S_m."""
        return self.compute(quantity)

    @abc.abstractmethod
    def distribution(self, quantity: Quantity) -> Distribution | Density:
        """Return the one distribution over which a quantity is an average."""

    @abc.abstractmethod
    def log_density_from(self, solve: Solve, quantity: Quantity) -> Callable[..., Array]:
        """Return ln P from the solution on states that suit the quantity."""

    def stationary(self) -> Distribution | Density:
        return self.distribution(Probabilities())

    def entropy_rate(self, times: AnyArray | None, flow: bool) -> Result:
        return self.compute(EntropyRate(times, flow))

    def entropy_shares(self, times: AnyArray | None, flow: bool) -> Result:
        return self.compute(EntropyShares(times, flow))

    def large_deviation(
        self, points: AnyArray, legendre: bool, observable: Increment | None
    ) -> Result:
        return self.compute_for(observable, LargeDeviation(points, legendre, observable))

    def housekeeping(self, times: AnyArray) -> Result:
        return self.compute(Housekeeping(times))

    def current(self, observable: Increment) -> Result:
        return self.compute_for(observable, Cumulants(observable))

    def spectrum(self, omega: AnyArray) -> Spectrum:
        return self.spectrum_of(self.generator.of_state("of", lambda x: x, vector=True), omega)

    def spectrum_of(self, function: Program, omega: AnyArray) -> Spectrum:
        flat = self.compute(JumpSpectrum(omega, function))[0]
        return Spectrum(*as_complex(flat, function.output.size, self.generator.dtype), None)

    def passage_time(self, stop: Stop) -> Result:
        return self.compute(PassageTime(stop))
