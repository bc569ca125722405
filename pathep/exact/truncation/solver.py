"""The solver for jump processes and reaction networks. It refuses a truncation that matters."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._checks import default_int, nan_unless
from pathep._jax.programs import Program, programs_in
from pathep._jax.pytrees import replace
from pathep._jax.tracers import concrete_or_none, is_traced, namespace
from pathep._numerics.batches import over_rows
from pathep._types import AnyArray, ArrayLike, Scalar
from pathep.exact.arguments import count_per_axis, probabilities
from pathep.exact.master.checkpoints import Solution, Solve
from pathep.exact.master.quantities import (
    ERROR_PER_EDGE,
    EntropyRate,
    Housekeeping,
    Probabilities,
    Quantity,
    checked_for_rounding,
    evaluate_or_raise,
)
from pathep.exact.observables import at_rest, moves_from, of_move
from pathep.exact.results import Accuracy, Distribution, InitialDistribution
from pathep.exact.solver import USE_PATHS, MasterSolver, Result
from pathep.exact.truncation.boxes import Truncated, Truncator
from pathep.exact.truncation.space import Channels, JumpSpace, Start, TooManyStates
from pathep.exact.truncation.wells import lattice_basis
from pathep.laws.generators.jumps import Jumps
from pathep.observables import Increment

_DEFAULT_RTOL = 1e-6


class JumpSolver(MasterSolver):
    """Solve a jump process on a truncation of its states."""

    generator: Jumps
    truncator: Truncator
    has_start: bool = eqx.field(static=True)

    def __init__(
        self,
        generator: Jumps,
        x0: AnyArray | None,
        p0: InitialDistribution | None,
        max_count: ArrayLike | None,
        rtol: float | None,
    ):
        self.generator, self.has_start = generator, not (x0 is None and p0 is None)
        channels = Channels.of(generator)
        basis = lattice_basis(channels.steps)
        if not self.has_start and not np.array_equal(np.diag(basis), np.ones(generator.shape)):
            raise ValueError(
                "x0 must be given: the jumps of this model conserve something, so that it has "
                "several stationary states, one in each sector. Got None."
            )
        start = _checked_start(generator, x0, p0)
        limits = None if max_count is None else _checked_max_count(max_count, start)
        self.truncator = Truncator(generator, channels, start, basis, limits, rtol or _DEFAULT_RTOL)

    def _solve(self, quantity: Quantity, ignores_state: bool = False) -> Truncated:
        """Evaluate a quantity. If it is inaccurate, raise an error, or under a trace give NaN.

        `ignores_state` says that the quantity depends on the jumps, and not on where they happen.
        """
        rates = getattr(self.generator, "given_rates", None)
        try:
            if ignores_state and isinstance(rates, Program) and not rates.uses(0):
                space, result, error = self._solve_homogeneous(quantity)
            else:
                space, result, error = self.truncator.solve(quantity)
        except TooManyStates as cause:
            traced = concrete_or_none(self) is None
            hint = "Under jit or vmap an open system needs max_count=. " if traced else ""
            raise ValueError(
                f"The model is too large to solve: {cause}. {hint}{USE_PATHS}"
            ) from None
        if (concrete := concrete_or_none((error, result.edge))) is not None:
            self._check(space, quantity, *concrete)
        accurate = error <= self.truncator.rtol
        value, p = nan_unless(accurate, result.value), nan_unless(accurate[:, None], result.p)
        return Truncated(space, result._replace(value=value, p=p), error)

    def _solve_homogeneous(self, quantity: Quantity) -> Truncated:
        """If no rate depends on the state, all states are equivalent, and one stands for all."""
        reverse = self.truncator.channels.reverse
        space = JumpSpace(
            self.generator,
            states=self.truncator.start.states[:1].astype(default_int()),
            targets=np.zeros((1, len(reverse)), int),
            reverse=reverse,
            at_edge=np.zeros(1, bool),
            valid=np.ones(1, bool),
            start_indices=np.zeros(1, int),
            p0=np.ones(1),
        )
        result = evaluate_or_raise(quantity, space)
        return Truncated(space, result, np.zeros(result.value.shape))

    def _ignores_state(self, observable: Increment | None) -> bool:
        """Return whether an observable is the same at states near and far. None is S_m."""
        if observable is None or not any(
            a.uses(0) or a.uses(1) for _, a in programs_in(observable)
        ):
            return True
        concrete = concrete_or_none((self.generator, observable))
        if concrete is None or observable.time_dependent:
            return False
        steps, basis = self.truncator.channels.steps, self.truncator.basis
        index = np.arange(256)[:, None]
        offsets = np.rint(np.sin(index * np.sqrt(2 + np.arange(len(basis)))) * 1.03**index)
        x = (self.truncator.start.states[:1] + offsets.astype(int) @ basis).repeat(len(steps), 0)
        x, channels = x.astype(default_int()), np.arange(len(x), dtype=np.int32) % len(steps)
        moves = moves_from(self.generator, x, steps[channels], 0, channels)
        d = over_rows(of_move, concrete[1], moves).reshape(len(index), -1)
        g = over_rows(at_rest, (*concrete, moves.t[0]), (x, None))
        return np.allclose(d, d[0], atol=0) and np.allclose(g, g[0], atol=0)

    def _check(self, space: JumpSpace, quantity: Quantity, error: AnyArray, edge: AnyArray) -> None:
        """Raise an error if the truncation is too small, or the default start is a special one."""
        rtol, max_count = self.truncator.rtol, self.truncator.max_count
        if not self.has_start and len(space.states) == 1 and not (space.targets == 0).any():
            raise ValueError("x0 must be given: no jump leaves the origin, the default. Got None.")
        if not error.max() > rtol:
            always_zero = np.flatnonzero(~np.asarray(space.states).any(axis=0))
            if not self.has_start and len(space.states) > 1 and len(always_zero):
                raise ValueError(
                    f"x0 must be given: from the origin, the default, count {always_zero[0]} never "
                    "leaves zero, so another start may have another steady state. Got None."
                )
            return
        found = (
            f"the probability at or beyond its edge is {edge.max():.3g}, which puts the relative "
            f"error near {min(float(error.max()), 1):.1g}, above rtol = {rtol:g}"
        )
        if max_count is not None:
            raise ValueError(
                f"max_count must be larger than {np.squeeze(max_count).tolist()}: {found}. "
                "Raise it, or leave it out to have it chosen."
                + f" {quantity.why_beyond_edge}"
                * quantity.is_tilted
            )
        hint = f"{quantity.why_beyond_edge} ".lstrip()
        raise ValueError(
            f"No truncation was found: with {len(space.states):,} states {found}. {hint}"
            f"max_count= allows more states. {USE_PATHS}"
        )

    def _result(self, quantity: Quantity, ignores_state: bool) -> Result:
        space, result, relative_error = self._solve(quantity, ignores_state)
        concrete = concrete_or_none((result.value, self.generator))
        if (
            concrete
            and isinstance(quantity, EntropyRate | Housekeeping)
            and np.isinf(concrete[0]).any()
        ):
            t = 0 if quantity.times is None else concrete_or_none(quantity.times[-1])
            if t is not None and replace(space, generator=concrete[1]).equation(t).one_way.any():
                reason = concrete[1].diagnostics.why_infinite()
                _checks.warn(f"The entropy production is infinite: {reason}.")
        xp = namespace(result.value, relative_error)
        error = relative_error * xp.where(xp.isinf(result.value), 0, abs(result.value))
        accuracy = Accuracy("jumps", len(space.states), error + result.rounding, result.edge)
        return checked_for_rounding(result, self.generator.dtype), accuracy

    def compute(self, quantity: Quantity) -> Result:
        return self._result(quantity, quantity.is_steady_entropy)

    def compute_for(self, observable: Increment | None, quantity: Quantity) -> Result:
        return self._result(quantity, self._ignores_state(observable))

    def distribution(self, quantity: Quantity) -> Distribution:
        space, result, _ = self._solve(quantity)
        p, edge = (jnp.asarray(a[0], self.generator.dtype) for a in (result.p, result.edge))
        return Distribution(jnp.asarray(space.states), p, edge)

    def log_density(self, until: float | None) -> Callable[..., Array]:
        if until is None:
            space = self.truncator.fixed_space(None)
        else:
            space = self._solve(Probabilities(np.array([until]))).space
        return _LogProbability(Solution.with_checkpoints(space, until), self._max_edge)

    def log_density_from(self, solve: Solve, quantity: Quantity) -> Callable[..., Array]:
        return _LogProbability(solve(self._solve(quantity).space), self._max_edge)

    @property
    def _max_edge(self) -> float:
        return self.truncator.rtol / ERROR_PER_EDGE


class _LogProbability(eqx.Module):
    """ln P(x, t). It is NaN once the edge probability has exceeded `max_edge`."""

    solution: Solution[JumpSpace]
    max_edge: float

    def __call__(self, x: ArrayLike, t: Scalar) -> Array:
        return _log_probability(self, jnp.asarray(x), self.solution.space.as_time(t))


@jax.jit
def _log_probability(density: _LogProbability, x: Array, t: Array) -> Array:
    p, edge = density.solution.at(t)
    states = density.solution.space.states
    value = Distribution(*map(jnp.asarray, (states, p, edge))).log_density(x)
    return nan_unless(edge <= density.max_edge, value)


def _checked_start(generator: Jumps, x0: AnyArray | None, p0: InitialDistribution | None) -> Start:
    """Return the start, from a state or from any form of p0. The default is the origin."""
    (dim,) = generator.shape
    given: AnyArray
    p: AnyArray
    if p0 is None:
        given, p = np.zeros((1, dim), int) if x0 is None else x0[None], np.ones(1)
    elif isinstance(p0, Distribution):
        given, p = p0.states, p0.p
    elif isinstance(p0, tuple) and len(p0) == 2 and np.ndim(p0[0]) > 0:
        given, p = p0
    else:
        table = _checks.real_array("p0", p0)
        given, p = np.indices(table.shape).reshape(table.ndim, -1).T, table.ravel()
    if is_traced(given):
        raise TypeError("x0 and the states of p0 decide which states exist, so cannot be traced.")
    states, p = np.asarray(_checks.whole_numbers("The states of p0", given)), probabilities("p0", p)
    states = states[:, None] if states.ndim == 1 and dim == 1 else states
    if p.ndim != 1 or states.shape != (len(p), dim):
        raise ValueError(
            f"p0 must be an array with one axis for each of the {dim} counts, or a pair (states, "
            f"probabilities) of shapes (n, {dim}) and (n,); got states of shape {states.shape}."
        )
    kept = np.ones(len(p), bool) if is_traced(p) else p > 0
    generator.check_states("p0", states[kept])
    return Start(states[kept].astype(np.int64), p[kept])


def _checked_max_count(max_count: ArrayLike, start: Start) -> tuple[int, ...]:
    limits = count_per_axis("max_count", max_count, start.states.shape[1], minimum=0)
    if ((largest := abs(start.states).max(axis=0)) > limits).any():
        raise ValueError(
            f"max_count must include the start, which reaches {largest.tolist()}; got "
            f"{list(limits)}."
        )
    return limits
