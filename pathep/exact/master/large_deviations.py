"""The generating function and the rate function of an observable, on a `StateSpace`."""

import equinox as eqx
import jax
import numpy as np

from pathep._checks import nan_unless
from pathep._jax.tracers import is_traced, namespace, stop_gradient
from pathep._numerics.arrays import matmul
from pathep._types import AnyArray, Scalar
from pathep.exact.master import tilted
from pathep.exact.master.equation import Increments, MasterEquation
from pathep.exact.master.gauge import in_best_gauge
from pathep.exact.master.perron import eigenvalue_rounding
from pathep.exact.master.quantities import Evaluation, Quantity, significant
from pathep.exact.master.space import StateSpace
from pathep.observables import Increment


class LargeDeviation(Quantity):
    """The generating function Λ at each of `points`, or the rate function there if `legendre`."""

    points: AnyArray
    legendre: bool = eqx.field(static=True)
    observable: Increment | None = None
    """None stands for S_m."""
    attainable: AnyArray | bool = False
    """Whether each rate is known to lie inside the range of O/T."""

    why_beyond_edge = "The model may have no steady state, or Λ may be infinite at this tilt."
    nan_reason = (
        "the tilt is too strong, or the wells exchange probability too rarely, for float64. Or "
        "the observable is not finite, or not zero for a diffusion that has not moved"
    )

    @property
    def is_tilted(self) -> bool:
        return self.observable is not None

    @property
    def may_be_finite_on_finer_grid(self) -> AnyArray | bool:
        return self.attainable

    def __call__(self, space: StateSpace) -> Evaluation:
        equation = space.equation()
        xp, (p, one_class) = namespace(space, self), space.steady_state(equation)
        recurrent = tilted.recurrent_states(equation, p)
        valid = self._is_defined(space, equation, p, one_class, recurrent)
        increments, error = self._increments(space, equation, p)
        process = tilted.Process(equation, increments, p, recurrent)

        def at(point: AnyArray) -> tuple[AnyArray, Scalar, AnyArray]:
            if self.legendre:
                return tilted.rate_function(process, point)
            value, p = tilted.scgf(process, point)
            return value, point, p

        # Not `lax.scan`: in reverse mode it drops the eigenvectors' rule from higher derivatives.
        if xp is np:
            value, s, p = map(xp.stack, zip(*map(at, self.points), strict=True))
        else:
            value, s, p = jax.vmap(at)(self.points)
        edge: AnyArray = matmul(p, space.edge_weights())
        if self.is_tilted:  # The mean rate, which decides the side of the tilt, must be right too.
            plain = xp.where(xp.isinf(s), matmul(process.p, space.edge_weights()), 0)
            edge = xp.maximum(edge, plain)
        slowest = equation.slowest_rate(process.p)
        edge = self._with_paths_outside(space, *stop_gradient((s, value, edge)), slowest)
        atol, rounding, fragile = self._tolerances(
            space, *stop_gradient((process, s, value, error))
        )
        return Evaluation(nan_unless(valid, value), atol + 0 * edge, edge, p, rounding, fragile)

    def _tolerances(
        self,
        space: StateSpace,
        process: tilted.Process,
        s: AnyArray,
        value: AnyArray,
        mean_error: AnyArray,
    ) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the fields `atol`, `rounding` and `fragile` of an `Evaluation`."""
        equation, (d, g), p, *_ = process
        xp, (activity, squares) = namespace(process, value), equation.scales(p)
        eps, own_eps = (float(np.finfo(a.dtype).eps) for a in (space.generator, value))
        # For S_m, s = 1 is as natural a tilt as s = 0, so Λ is judged by its size between them.
        tilt: Scalar = 1
        if self.is_tilted:
            largest = xp.where(equation.rate == 0, 0, xp.abs(d)).max()
            tilt = xp.where((largest > 0) & xp.isfinite(s), xp.minimum(xp.abs(s), 1 / largest), 0)
            squares = tilt**2 * matmul(xp.abs(equation.flux(p)), d**2)
            squares = 0 * squares if self.legendre else squares + xp.abs(s) * matmul(p, xp.abs(g))
        mean = matmul(equation.flux(p), d) if self.is_tilted else equation.entropy_production(p)
        scale = tilt * xp.abs(mean) + equation.slowest_rate(p) + xp.abs(value)
        error = tilt * mean_error + eigenvalue_rounding(equation.size, activity, scale)
        fragile = significant(space, own_eps * activity, scale.min()) > 0
        atol = 100 * own_eps * activity + eps**0.5 * squares * 1e-2
        return atol, significant(space, error, scale), fragile

    def _increments(
        self, space: StateSpace, equation: MasterEquation, p: AnyArray
    ) -> tuple[Increments, AnyArray]:
        """Return the observable in the form in which least cancels, and the error of its mean."""
        xp, eps = namespace(space, self), np.finfo(space.generator.dtype).eps
        production = equation.entropy_production(p)
        if self.observable is not None:
            d, g = space.increments(self.observable)
            d, size = in_best_gauge(equation, p, d) if not equation.discrete else (d, 0)
            # In equilibrium no net flux remains to be lost.
            return Increments(d, g), xp.where(production > 0, 2 * float(eps) * size, 0)
        increments = equation.medium_entropy(p)
        if self.legendre:  # In equilibrium S_m is bounded, so its rate can only be 0.
            activity, squares = equation.scales(p)
            noise = eps**1.25 * (squares + eps**0.25 * activity)
            bounded = production <= xp.minimum(noise, eps**0.5 * equation.slowest_rate(p))
            increments = Increments(*(xp.where(bounded, 0, a) for a in increments))
        return increments, equation.production_rounding(p)

    def _is_defined(
        self,
        space: StateSpace,
        equation: MasterEquation,
        p: AnyArray,
        one_class: AnyArray,
        recurrent: AnyArray,
    ) -> AnyArray:
        """Return whether the eigenvalue is Λ. If it is known not to be, raise an error."""
        xp, start = namespace(space, p), space.start()
        positive = (equation.rate >= 0).all() & (equation.advection is None)
        reversible = ~(equation.one_way & (equation.flux(p) > 0)).any() | self.is_tilted
        settled = start is None or not self.is_tilted or ~((start > 0) & ~recurrent).any()
        if not is_traced(equation, p) and np.isfinite(p).all():
            if not one_class:
                space.raise_several_classes(equation, p > 0)
            if not reversible:
                raise ValueError(
                    "The model must be reversible jump by jump, but "
                    f"{space.generator.diagnostics.why_infinite()}. S_m is then infinite, and has "
                    "no generating function. Another observable= may have one."
                )
            if not positive:
                raise ValueError(
                    "The generating function on a grid needs noise on every coordinate, and a D "
                    "whose axes turn little from place to place. Use pp.scgf instead."
                )
            if not settled and matmul(p, space.edge_weights()) < 0.5:
                raise ValueError(
                    "x0 must be a state to which paths return, such as "
                    f"{space.state_name(int(p.argmax()))}: from any other, the rare paths that "
                    "linger near the start can dominate the generating function."
                )
            settled = True
        return one_class & reversible & positive & settled & xp.isfinite(p).all()

    def _with_paths_outside(
        self, space: StateSpace, s: AnyArray, value: AnyArray, edge: AnyArray, slowest: AnyArray
    ) -> AnyArray:
        """Return the edge probability, or 1 where paths outside the space outweigh those inside.

        The tilted distribution cannot show them if they lie beyond a barrier. If no path inside has
        the rate of an occupation, a huge tilt shows whether a state outside does.
        """
        xp, finite = namespace(s, value, edge), namespace(s).isfinite(s)
        is_occupation = self.observable is not None and self.observable.given_increment is None
        huge = float(np.finfo(space.generator.dtype).max) ** 0.75 * is_occupation
        s = xp.where(finite, s, xp.where(xp.isinf(s), xp.sign(s) * huge, 0))
        growth = space.growth_outside(self.observable, s.astype(space.generator.dtype))
        if growth is None:
            return edge
        if self.legendre:
            margin = huge**0.5 + 1e-6 * xp.abs(s * self.points)
            value = -xp.where(finite, value, margin) - s * self.points
        infinite = finite & (growth[:, 1] > 10 * xp.abs(value) + slowest)
        infinite &= (edge < 1e-6) | (not self.legendre)
        if not is_traced(infinite) and infinite.any():
            raise ValueError(
                f"Λ(s) seems to be infinite at s = {s[infinite][0]:.6g}: paths that stay far from "
                "the start outweigh all others, so no truncation or box can hold them."
            )
        # At s = 0 the two are equal in a well outside, which other checks look for.
        return xp.where((growth[:, 0] > value) & (s != 0) & (growth[:, 0] > -np.inf), 1, edge)
