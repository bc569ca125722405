"""Models that are Langevin equations."""

import contextlib
import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._checks import checked, real_result
from pathep._jax.devices import jit_unoptimised
from pathep._jax.programs import Function, Program, as_function, shaped, trace
from pathep._jax.pytrees import replace
from pathep._jax.tracers import eagerly, is_traced, namespace
from pathep._types import AnyArray, ArrayLike, Shape, UserFunction
from pathep.laws import covariance
from pathep.laws.base import Law
from pathep.laws.covariance import Covariance
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.laws.onsager_machlup import OnsagerMachlup
from pathep.models import coordinates
from pathep.models.base import Model, States, summarise

_CONVENTIONS = ("ito", "stratonovich", "isothermal")
_NEEDS_CONVENTION = (
    "convention must be 'ito', 'stratonovich' or 'isothermal' when diffusion is a function, since "
    "the three are different models; got None."
)


class Langevin(Model):
    """The base class of `Diffusion`, `SwitchingDiffusion`, `Field` and `Particles`.

    It takes the arguments of `Diffusion`. `arguments` names those of the user's functions.
    """

    drift: Function
    reversed_drift: Function | None
    diffusion: AnyArray | Function
    period: AnyArray | None
    walls: tuple[AnyArray, AnyArray] | None
    convention: str | None = eqx.field(static=True)
    shape: Shape | None = eqx.field(static=True)
    _parity: coordinates.Parity | None = eqx.field(static=True)

    def __init__(
        self,
        arguments: tuple[str, ...],
        drift: UserFunction,
        diffusion: ArrayLike | UserFunction,
        convention: str | None,
        parity: ArrayLike | None,
        period: ArrayLike | None,
        shape: int | Sequence[int] | None,
        walls: ArrayLike | None,
        reversed_drift: UserFunction | None,
    ):
        _checks.choice("convention", convention, (None, *_CONVENTIONS))
        self.drift = as_function("drift", drift, *arguments)
        self.reversed_drift = (
            None
            if reversed_drift is None
            else as_function("reversed_drift", reversed_drift, *arguments)
        )
        if callable(diffusion):
            self.diffusion = as_function("diffusion", diffusion, *arguments)
        else:
            self.diffusion = D = _checks.parameter("diffusion", diffusion)
            if not is_traced(D):
                covariance.check(np.asarray(D), elementwise=shape is not None)
        if shape is not None:
            shape = tuple(_checks.count("shape", n) for n in np.atleast_1d(shape).tolist()) or (1,)
        self.convention, self.shape = convention, shape
        self._parity = coordinates.checked_parity(parity)
        self.period = coordinates.checked_period(period)
        self.walls = coordinates.checked_walls(walls)

    @property
    def parity(self) -> np.ndarray | None:
        """±1 for each coordinate, or None if none was given."""
        return None if self._parity is None else np.reshape(self._parity[1], self._parity[0])

    def _states(self) -> States:
        given = self.diffusion, self.parity, self.period, *(self.walls or ())
        arrays = (a for a in given if a is not None and not isinstance(a, Function))
        return States(self.shape, next((len(a) for a in arrays if a.ndim), None))

    def _with_odd_parameters_flipped(self) -> Model:
        if self.reversed_drift is None:
            return self
        return replace(self, drift=self.reversed_drift, reversed_drift=self.drift)

    def _generator(
        self, shape: Shape, dtype: np.dtype, *mode: jax.ShapeDtypeStruct
    ) -> FokkerPlanck:
        """Trace the drift and D. A model with modes passes a stand-in for the mode."""
        if self.shape not in (None, shape):
            raise ValueError(f"A state must have the model's shape {self.shape}; got {shape}.")
        args = (shaped(shape, dtype), *mode, shaped((), dtype))
        elementwise = self.shape is not None
        drift, reversed_drift = _traced_drift("drift", self.drift, args), None
        if self.reversed_drift is not None:
            reversed_drift = _traced_drift("reversed_drift", self.reversed_drift, args)
        diffusion: Covariance | Program
        if isinstance(self.diffusion, Function):
            as_D = lambda D: self._conform(real_result("diffusion", D, dtype), shape)
            diffusion = trace("diffusion", self.diffusion, args, as_D)
            depends_on_x, depends_on_t = diffusion.uses(0), diffusion.uses(-1)
        else:
            regular = covariance.is_regular(self.diffusion, elementwise)
            # A singular D stays concrete under `jit`, so that no noise is drawn where it has none.
            with contextlib.nullcontext() if regular else eagerly():
                diffusion = _factorised(self.diffusion.astype(dtype), shape, elementwise, regular)
            depends_on_x = depends_on_t = False
        if depends_on_x and self.convention is None:
            raise ValueError(_NEEDS_CONVENTION)
        parity = coordinates.parity_for(self._parity, shape)
        ring = coordinates.ring_for(self.period, shape, dtype)
        return FokkerPlanck(
            shape=shape,
            dtype=dtype,
            time_dependent=depends_on_t or any(f and f.uses(-1) for f in (drift, reversed_drift)),
            parity=parity,
            ring=ring,
            walls=coordinates.walls_for(self.walls, ring, parity, shape, dtype),
            given_drift=drift,
            given_reversed_drift=reversed_drift,
            given_diffusion=diffusion,
            convention=self.convention if depends_on_x else None,
        )

    def _conform(self, D: Array, shape: Shape) -> Array:
        """Return the result of the function `diffusion` in the shape of a state, or as a matrix."""
        return covariance.conform(D, shape, elementwise=self.shape is not None)

    def _summary(self) -> list[str]:
        walls = self.walls and namespace(self.walls).stack(self.walls)
        arrays: dict[str, AnyArray | Function | None] = {
            "diffusion": self.diffusion,
            "parity": self.parity,
            "period": self.period,
            "walls": walls,
            "reversed_drift": self.reversed_drift,
        }
        options = {"convention": self.convention, "shape": self.shape}
        parts = [summarise(name, value) for name, value in arrays.items() if value is not None]
        return parts + [f"{name}={value!r}" for name, value in options.items() if value is not None]


class Diffusion(Langevin):
    """The Langevin equation dx = f(x, t) dt + √(2D) dW.

    Its midpoint action is Σ L dt + ½ ln det(4πD dt), with f the Itô drift and

        L = ¼ (ẋ − f + ∇·D)ᵀ D⁻¹ (ẋ − f + ∇·D) + ½ ∇·f − ¼ ∂ᵢ∂ⱼDᵢⱼ.

    Args:
        drift: f, as `drift(x, t)` for one state `x` of shape `(dim,)`.
        diffusion: D: a scalar, a diagonal `(dim,)`, a symmetric matrix `(dim, dim)`, or a function
            `(x, t)` that gives one of them. Coordinates with D = 0 add nothing to the action.
        convention: How f is meant when D is a function. The Itô drift is f for `"ito"`,
            f + ½ (∂ₖgᵢⱼ) gₖⱼ with g = √(2D) for `"stratonovich"`, and f + ∇·D for `"isothermal"`.
        parity: For each coordinate, +1 if it is even under time reversal and −1 if it is odd.
        period: The length of the ring: one number or one per coordinate, with None for the line.
            The functions then get x in [0, period).
        shape: The shape of a state, such as `(n_particles, dim)`. D, `parity` and `period` then
            broadcast against it elementwise.
        walls: Reflecting walls `(low, high)`, each one number or one per coordinate, with ±inf for
            none. The functions then get only positions between them.
        reversed_drift: `drift` with its odd parameters flipped, such as a magnetic field B → −B.
            It takes the same x and t: leave the coordinates and the protocol as they are.

    Attributes:
        drift: The function f.
        reversed_drift: The drift with its odd parameters flipped, or None.
        diffusion: D, as an array or a function.
        convention: As given.
        parity: The signs as an array, or None.
        period: The periods as an array, with inf for the line, or None.
        shape: The shape of a state, or None if it is a vector of any length.
        walls: The arrays `(low, high)`, or None.

    Raises:
        TypeError: If a function does not take `(x, t)`, or an array does not hold real numbers.
        ValueError: If D is not symmetric positive semi-definite, if D is a function and
            `convention` is None, or if a parity, a period or a wall is invalid.

    >>> ring = pp.Diffusion(lambda x, t: 2.0 + jnp.sin(x), 0.5, period=2 * np.pi)
    >>> print(f"{pp.log_ratio(ring, pp.Path([-0.1, 0.1], 0.01)):.3f}")  # f Δx / D
    0.800
    """

    def __init__(
        self,
        drift: UserFunction,
        diffusion: ArrayLike | UserFunction,
        *,
        convention: str | None = None,
        parity: ArrayLike | None = None,
        period: ArrayLike | None = None,
        shape: int | Sequence[int] | None = None,
        walls: ArrayLike | None = None,
        reversed_drift: UserFunction | None = None,
    ):
        super().__init__(
            ("x", "t"), drift, diffusion, convention, parity, period, shape, walls, reversed_drift
        )
        if callable(diffusion) and convention is None:
            raise ValueError(_NEEDS_CONVENTION)

    def _law(self, shape: Shape, dtype: np.dtype) -> Law:
        return OnsagerMachlup(with_checked_walls(self._generator(shape, dtype)))


def with_checked_walls(generator: FokkerPlanck) -> FokkerPlanck:
    """Refuse a wall on a coordinate without noise, if the model has odd coordinates or parameters.

    Such a position would have to bounce by reversing its velocity, and walls do not do that.
    """
    if generator.walls is None or generator.is_even or not generator.may_stick:
        return generator
    with eagerly():
        walls, t = generator.walls, jnp.zeros((), generator.dtype)
        width = jnp.where(jnp.isfinite(walls.high - walls.low), walls.high - walls.low, 1)
        inside = jnp.where(jnp.isfinite(walls.low), walls.low + width / 3, walls.high - width / 3)
        free = jnp.isinf(inside)
        # D is read at one point that is unlikely to be special: a third of the way, or 0.7.
        D = lambda mode: generator.in_mode(mode).variances(jnp.where(free, 0.7, inside), t)
        valid = free | (jax.vmap(D)(jnp.arange(generator.n_modes)) != 0).all(axis=0)
    error = lambda: (
        "With a parity or a reversed_drift, walls must be ±inf for a coordinate that has no noise, "
        "such as the position of an inertial particle. Confine it with a steep potential instead."
    )
    return replace(generator, walls=replace(walls, low=checked(walls.low, valid, error)))


def _traced_drift(name: str, drift: Function, args: Sequence[jax.ShapeDtypeStruct]) -> Program:
    shape, dtype = args[0].shape, args[0].dtype

    def as_state(value: ArrayLike) -> Array:
        f = real_result(name, value, dtype)
        if f.shape != shape and not f.size == math.prod(shape) == 1:
            raise ValueError(
                f"{name} must return the shape of a state, {shape}; got {f.shape}. If a path is "
                "(dim, n_times), transpose it to (n_times, dim)."
            )
        return f.reshape(shape)

    return trace(name, drift, args, as_state)


@functools.partial(jit_unoptimised, static_argnums=(1, 2, 3))
def _factorised(D: AnyArray, shape: Shape, elementwise: bool, regular: bool) -> Covariance:
    """Return the factors of a constant D. Compiled, this is one call and not one per operation."""
    conformed = covariance.conform(jnp.asarray(D), shape, elementwise)
    return covariance.factorise(conformed, shape, regular)
