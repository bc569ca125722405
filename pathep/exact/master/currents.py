"""The mean and the variance of an observable, per unit time, from a master equation.

Let each jump add d, and each unit of time g. From one state the observable then grows at the mean
rate v = g + Σ w d. Let h solve the Poisson equation −W h = v − ⟨v⟩. The observable plus h, minus
its mean, is a martingale. So the variance is Σ P w (d + Δh)².
"""

import numpy as np

from pathep._checks import nan_unless
from pathep._jax.tracers import is_traced, namespace, stop_gradient
from pathep._numerics.arrays import matmul, take, zero_if_below
from pathep._types import AnyArray
from pathep.exact.master.gauge import in_best_gauge
from pathep.exact.master.quantities import Evaluation, Quantity, significant
from pathep.exact.master.space import StateSpace
from pathep.exact.master.steady import sparse_totals
from pathep.observables import Increment


class Cumulants(Quantity):
    """The mean and the variance of an observable, and then 1 if it is odd in time, or else 0."""

    observable: Increment

    nan_reason = (
        "weight must be a finite number, and zero for a diffusion that has not moved, there can be "
        "at most 1,024 wells or groups of fast links, and float64 must be able to resolve the "
        "rates between them"
    )

    def __call__(self, space: StateSpace) -> Evaluation:
        equation = space.equation()
        p, one_class = space.steady_state(equation)
        given, g = space.increments(self.observable)
        if not is_traced(equation, p) and np.isfinite(p).all() and not one_class:
            space.raise_several_classes(equation, p > 0)
        xp, flux = namespace(equation, p, given, g), equation.flux(p)
        eps, given_eps = (float(np.finfo(a.dtype).eps) for a in (flux, space.generator))
        d, size = in_best_gauge(equation, p, given)
        stay = equation.stay() if equation.discrete else 1
        v = equation.sum_by_source(equation.rate * d) + stay * g
        mean: AnyArray = matmul(p, v)
        production = equation.entropy_production(p)
        # The sizes that the two would have if no terms cancelled.
        gross_v = xp.abs(v) + xp.abs(g)
        sizes = xp.stack([size + matmul(xp.abs(p), gross_v), matmul(xp.abs(flux), d**2)])
        mean = zero_if_below(mean, xp.where(production > 0, 2, 64) * eps * sizes[0])

        # The second column is what h would be if no terms cancelled, which sets its rounding error.
        gross = equation.sum_by_source(xp.abs(equation.rate * d)) + xp.abs(g) + xp.abs(mean)
        gross = stop_gradient(gross)
        h = sparse_totals(equation.matrix(), xp.stack([v - mean, gross], 1), p, space.max_wells)
        here, there = take(h, equation.source), take(h, equation.target)
        increment = d + zero_if_below(there - here, 4 * eps * (xp.abs(here) + xp.abs(there)))[:, 0]
        if equation.discrete:
            variance = matmul(flux, (increment - mean) ** 2) + matmul(p * stay, (g - mean) ** 2)
        else:
            variance = matmul(flux, increment**2)

        blur = xp.minimum(eps * xp.abs(there - here)[:, 1], xp.abs(increment))
        errors = xp.stack(
            [2 * given_eps * size, matmul(xp.abs(flux), 2 * blur * xp.abs(increment))]
        )
        rate = xp.maximum(equation.slowest_rate(p), xp.where(production < np.inf, production, 0))
        value, step = (
            xp.stack([mean, variance]),
            xp.where(equation.rate == 0, 0, xp.abs(given)).max(),
        )
        scale = xp.maximum(xp.abs(value), rate * xp.stack([step, step**2]))
        # In equilibrium no net flux remains to be lost.
        rounding = significant(space, xp.where(production > 0, errors, 0), scale)
        fragile = significant(space, eps * equation.scales(p)[0] * step, scale[0]) > 0

        value = xp.append(value, xp.asarray(space.is_odd(self.observable), value.dtype))
        p, atol = xp.stack([p] * 3), xp.append(given_eps**0.75 * sizes, 1)
        edge, rounding = matmul(p, space.edge_weights()), xp.append(rounding, 0)
        return Evaluation(nan_unless(one_class, value), atol, edge, p, rounding, fragile)
