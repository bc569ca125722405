"""What the diagnostics read of a Langevin equation.

These are types only. The classes that have these members are in `laws`, which imports this layer.
"""

from typing import Protocol, Self

import numpy as np
from jax import Array

from pathep._jax.programs import Program
from pathep._types import Shape
from pathep.steps import Step


class Ring(Protocol):
    """The periods of the coordinates."""

    def shortest(self, dx: Array) -> Array: ...


class Walls(Protocol):
    """The ends of the range of each coordinate."""

    low: Array
    high: Array


class Covariance(Protocol):
    """The factors of D."""

    root: Array

    def squares(self, u: Array) -> Array: ...
    def log_normaliser(self, dt: Array) -> Array: ...
    def lacks_noise(self, v: Array, size: Array) -> Array: ...
    def differs(self, other: Self, parity: tuple | None) -> Array: ...


class Coefficients(Protocol):
    """A `FokkerPlanck` generator."""

    shape: Shape
    dtype: np.dtype
    convention: str | None
    parity: tuple | None
    given_drift: Program
    given_reversed_drift: Program | None

    @property
    def given_diffusion(self) -> Covariance | Program: ...
    @property
    def ring(self) -> Ring | None: ...
    @property
    def walls(self) -> Walls | None: ...
    @property
    def correlated(self) -> bool: ...
    @property
    def has_regular_noise(self) -> bool: ...
    @property
    def may_stick(self) -> bool: ...
    @property
    def is_even(self) -> bool: ...
    @property
    def has_odd_parameters(self) -> bool: ...
    @property
    def without_interaction(self) -> "Coefficients": ...
    @property
    def image(self) -> Self: ...
    def in_mode(self, mode: Array | None) -> Self: ...
    def wrap(self, x: Array) -> Array: ...
    def mirror(self, x: Array) -> Array: ...
    def written_drift(self, x: Array, t: Array) -> Array: ...
    def drift(self, x: Array, t: Array) -> Array: ...
    def midpoint_drift(self, x: Array, t: Array) -> Array: ...
    def mirrored_drift(self, x: Array, t: Array) -> Array: ...
    def reversible_drift(self, x: Array, t: Array) -> Array: ...
    def diffusion(self, x: Array, t: Array) -> Array: ...
    def variances(self, x: Array, t: Array) -> Array: ...
    def covariance(self, x: Array, t: Array) -> Covariance: ...
    def check_at(self, x: Array, t: Array) -> None: ...


class FieldCoefficients(Coefficients, Protocol):
    """A `FieldFokkerPlanck` generator."""

    conserved: tuple[bool, ...]
    reach: int | None

    @property
    def has_unequal_links(self) -> bool: ...


class Pairs(Protocol):
    """The interaction of particles."""

    box: Array
    cutoff: Array | None

    def between(self, r: Array, a: Array, b: Array) -> Array: ...


class ParticleCoefficients(Coefficients, Protocol):
    """A `ParticleFokkerPlanck` generator."""

    @property
    def pairs(self) -> Pairs: ...
    @property
    def pair_forces(self) -> object: ...
    def at_middle(self, step: Step) -> Self: ...
