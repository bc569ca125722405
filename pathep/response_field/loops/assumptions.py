"""What an expansion about a uniform state assumes of a model, and how each assumption is tested."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax import taylor
from pathep._numerics.homogeneity import stays_homogeneous
from pathep.laws.generators.field import FieldFokkerPlanck
from pathep.response_field.loops.terms import noise_at
from pathep.response_field.loops.theory import Theory
from pathep.steps import Step

_ROUNDING_ULPS = 256

MESSAGES = {
    "homogeneous": (
        "The field's drift and D must be the same at every site, since the loops are sums over "
        "wavevectors. If the field is small, write it as a Diffusion."
    ),
    "smooth": (
        "The drift and D must have finite derivatives at the state {state}, with no kink or jump "
        "there. If the model is smooth, write x**2 for x**2.0, and x @ x for norm(x)**2."
    ),
    "noisy": (
        "At the state {state} the noise vanishes in a direction that has noise nearby, so Ṡ_i has "
        "no expansion in powers of the noise. Use pp.exact, or pp.entropy_production."
    ),
    "at_rest": (
        "The state {state} dissipates without any noise, as a steady flow does. So Ṡ_i starts with "
        "a term in 1/ε, for which the series has no place. Use pp.exact, or pp.entropy_production."
    ),
}


class Assumptions(NamedTuple):
    """Whether each assumption holds. `MESSAGES` says what it means if one does not."""

    homogeneous: Array
    smooth: Array
    noisy: Array
    at_rest: Array
    reversible: Array
    """Whether reversed paths are possible. If not, Ṡ_i is infinite, but the moments exist."""

    @property
    def hold(self) -> Array:
        return self.homogeneous & self.smooth & self.noisy & self.at_rest


def assumptions(theory: Theory, c: Array, degree: int) -> Assumptions:
    """Test a model near the state c, for an expansion that needs derivatives up to this degree."""
    theory, c = lax.stop_gradient((theory, c))
    generator, slack = theory.generator, _ROUNDING_ULPS * jnp.finfo(c.dtype).eps
    x, v, t = theory.probes(c)[0], theory.irregular()[1], 0 * c[0]
    gross, state = theory.gross(c), x.reshape(generator.shape)

    flags = generator.irreversibility_flags(Step(state, state, 0 * state, t, t + 1))
    reversible = jnp.array(True) if flags is None else ~flags.any()
    noisy = at_rest = jnp.array(True)
    if generator.convention is not None:
        kick = generator.diffusion_times(state, t, (v / theory.units[:, None]).reshape(state.shape))
        noisy = ~noise_at(theory, c).lacks_noise(kick, abs(kick)).any()
    if not generator.is_even:
        at_rest = (
            abs(theory.flat(theory.mirrored_drift)(theory.uniform(c))[:, 0]) <= slack * gross
        ).all()

    values = _shifted_back(theory, x, v)
    size = abs(values[0]).max(axis=-1, keepdims=True) + (gross / theory.units)[None, :, None]
    homogeneous = ~(abs(values - values[:1]) > slack * size[None]).any()
    smooth = _is_smooth(theory, c, degree)
    return Assumptions(homogeneous, smooth, noisy | ~reversible, at_rest | ~reversible, reversible)


def _shifted_back(theory: Theory, x: Array, v: Array) -> Array:
    """Return the coefficients, and the same after a shift by one site along each axis and back."""
    grid = theory.space.grid
    numbers = np.arange(math.prod(grid)).reshape(grid)
    shifts = np.stack(
        [numbers.ravel(), *(np.roll(numbers, 1, a).ravel() for a in range(len(grid)))]
    )
    shifted = lambda there, back: theory.coefficients(x[:, there], v[:, there])[..., back]
    return jax.vmap(shifted)(shifts, np.argsort(shifts))


def has_true_derivatives(theory: Theory, c: Array) -> Array:
    """Return False if a traced parameter of a field could make its sites differ."""
    generator = theory.generator
    fields = jnp.concatenate([theory.probes(c)[:1], theory.irregular()]).reshape(
        3, *generator.shape
    )
    return stays_homogeneous(_overlap, generator, fields)


def _overlap(field: FieldFokkerPlanck, fields: Array) -> Array:
    x, a, b, t = *fields, jnp.zeros((), field.dtype)
    total = (a * field.written_drift(x, t) + b * field.image.written_drift(x, t)).sum()
    return total if field.uniform_noise else total + (a * field.diffusion_times(x, t, b)).sum()


def _is_smooth(theory: Theory, c: Array, degree: int) -> Array:
    """Return whether the Taylor series along a line is continuous at c.

    A smooth term changes far less over a short step from c than over a long one. A jump does not.
    """
    eps, (direction, v) = float(jnp.finfo(c.dtype).eps), theory.irregular()
    direction += jnp.sign(direction) / 2  # Small entries would hide the high derivatives.

    def series(step: Array) -> Array:
        x = c[:, None] + step * (64 * eps * (abs(c) + theory.units))[:, None] * direction
        line = lambda s: theory.coefficients(x + s[0] * theory.units[:, None] * direction, v)
        return taylor.derivatives(line, 1, degree, c.dtype)

    factorials = np.cumprod([1.0, *range(1, degree + 1)]).astype(c.dtype).reshape(1, -1, 1, 1, 1)
    terms = jax.vmap(series)(jnp.array([0, -1, 1, -64, 64], c.dtype)) / factorials
    largest = lambda a: abs(a).max(axis=(0, 2, 4))
    short, long, size = map(largest, (terms[1:3] - terms[:1], terms[3:] - terms[:1], terms))
    rounding = eps ** (1 / 3) * size + _ROUNDING_ULPS * eps * size.max(axis=0, keepdims=True)
    return (short <= long / 8 + rounding).all()
