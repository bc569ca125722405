"""The observables that keep a linear diffusion Gaussian: linear currents, quadratic occupations."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pathep._checks import nan_unless, tolerance
from pathep._jax.affine import nonlinearity
from pathep._jax.programs import as_function, trace
from pathep._jax.pytrees import replace
from pathep._numerics.arrays import matmul
from pathep._numerics.continuity import may_jump
from pathep._types import Scalar
from pathep.exact.linear.entropy import inverse_D_times, irreversible_drift
from pathep.exact.linear.moments import Coefficients
from pathep.exact.observables import at_rest, of_move
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.observables import Increment
from pathep.steps import Step


class Quadratic(NamedTuple):
    """An observable in Itô's form, dO = Bz·√(2D) dW + zᵀV z dt, where z = (x − origin, 1)."""

    origin: Array
    B: Array
    V: Array
    is_odd: Array
    """Whether it is a current ∫ F∘dx and nothing else."""

    @classmethod
    def of_terms(
        cls,
        coefficients: Coefficients,
        origin: Array,
        B: Array,
        slopes: Array,
        constant: Array,
        size: Array,
    ) -> "Quadratic":
        """Return dO = Bz·dx + g dt, in Itô's sense. ∇g is `slopes` z, and g(origin) `constant`.

        `size` is that of the terms whose rounding errors the constant has.
        """
        A, b, D = coefficients
        V = matmul(B.T, jnp.column_stack([A, matmul(A, origin) + b]))
        G = jnp.pad(slopes.at[:, :-1].divide(2), ((0, 1), (0, 0))).at[-1, -1].set(constant)
        is_odd = abs(constant - (B[:, :-1] * D).sum()) <= tolerance(V.dtype) * size
        return cls(origin, B, V + G, is_odd & (slopes == 0).all())

    def about(self, origin: Array) -> "Quadratic":
        """Return the same observable with another origin."""
        shift = jnp.append(origin - self.origin, 1)
        shifted = lambda M: M.at[:, -1].set(matmul(M, shift))
        return Quadratic(origin, shifted(self.B), shifted(shifted(self.V).T).T, self.is_odd)


def current_along(
    generator: FokkerPlanck, observable: Increment, x: Array, dx: Array, t: Scalar = 0
) -> Array:
    """Return what a move adds to an observable in no time."""
    t = jnp.asarray(t, generator.dtype)
    if observable.given_increment is None:
        return 0 * t
    return of_move(replace(observable, given_rate=None), Step(x, x + dx, dx, t, 0 * t))


def weight_field(generator: FokkerPlanck, observable: Increment, x: Array, t: Scalar = 0) -> Array:
    """Return the F(x) of the observable's part ∫ F∘dx."""
    return jax.grad(functools.partial(current_along, generator, observable, x, t=t))(
        jnp.zeros_like(x)
    )


def occupation_rate(
    generator: FokkerPlanck, observable: Increment, x: Array, t: Scalar = 0
) -> Array:
    """Return the g(x) of the observable's part ∫ g dt."""
    return at_rest((generator, observable, jnp.asarray(t, generator.dtype)), (x, None))


def check_is_quadratic(generator: FokkerPlanck, observable: Increment) -> None:
    """Raise an error unless the equations of F are linear, and those of g quadratic."""
    F, g = (functools.partial(f, generator, observable) for f in (weight_field, occupation_rate))
    x, remedy = generator.state_like()[0], "so it needs a grid: bounds=, in one or two dimensions"
    if (operation := nonlinearity(F, x)) is not None:
        raise ValueError(
            f"The current's weight is not linear (it applies {operation!r} to x), {remedy}. "
            "Otherwise use pp.accumulate or pp.scgf."
        )
    if nonlinearity(jax.grad(g), x) is not None or may_jump(
        trace("g", as_function("g", lambda x: g(x), "x"), (x,))
    ):
        raise ValueError(
            f"The occupation is not quadratic in x, {remedy}. Otherwise use pp.accumulate or "
            "pp.scgf."
        )


@jax.jit
def quadratic_form(
    generator: FokkerPlanck,
    observable: Increment | None,
    moments: Array,
    t: Scalar = 0,
    rounding: Scalar = 0,
) -> Quadratic:
    """Expand an observable about the mean. None is S_m.

    It is NaN if what the noise adds to its mean is not the same at every x. `rounding` is the error
    of what a step adds, as in a difference of two energies.
    """
    t, m = jnp.asarray(t, generator.dtype), moments[0]
    A, b, _ = coefficients = Coefficients.of(generator, t)
    if observable is None:
        A_u, b_u = irreversible_drift(generator, A, b, t)
        u = jnp.column_stack([A_u, matmul(A_u, m) + b_u])
        B = inverse_D_times(generator, t, u)
        V = matmul(B.T, u).at[-1, -1].add(jnp.trace(2 * A_u - A))
        return Quadratic(m, B, V, jnp.array(True))

    def flat(function: Callable[..., Array]) -> Callable[[Array], Array]:
        return lambda x: function(generator, observable, x.reshape(generator.shape), t)

    F, g = lambda x: flat(weight_field)(x).ravel(), flat(occupation_rate)

    def ito_term(x: Array) -> tuple[Array, Array]:
        """Return what the noise adds to the mean, and the size of the terms that cancel in it."""
        rest = generator.at_rest(x.reshape(generator.shape), None, t, jnp.ones_like(t))
        moved = lambda step: current_along(generator, observable, step.x, step.dx, t)[None]
        total, drift = generator.expected(moved, rest)[0], F(x) * (matmul(A, x) + b)
        return nan_unless(abs(moved(rest)[0]) <= rounding, total - drift.sum()), abs(drift).sum()

    B, slopes = (jnp.column_stack([jax.jacfwd(f)(m), f(m)]) for f in (F, jax.grad(g)))
    points = jnp.stack([m, m + jnp.sqrt(abs(jnp.diag(moments[1:])))])
    (here, there), sizes = jax.vmap(ito_term)(points)
    size = sizes.sum() + abs(B[:, :-1] * coefficients.D).sum() + abs(here)
    allowed = tolerance(m.dtype) * size + rounding * abs(A).sum()
    constant = nan_unless(abs(here - there) <= allowed, here) + g(m)
    return Quadratic.of_terms(coefficients, m, B, slopes, constant, size)
