"""The quantities that can be evaluated on a `StateSpace`.

A solver evaluates one quantity on several spaces, such as grids of growing size, until the result
is accurate.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np

from pathep._checks import X64_SWITCH, nan_unless, warn
from pathep._jax.pytrees import replace
from pathep._jax.tracers import concrete_or_none, is_traced, namespace, stop_gradient
from pathep._numerics.arrays import log, matmul, scan
from pathep._numerics.derivatives import with_nan_derivative
from pathep._types import AnyArray, Scalar
from pathep.exact.master.equation import MasterEquation
from pathep.exact.master.space import StateSpace

ERROR_PER_EDGE = 10
"""The relative error of a truncation or a box is estimated as this times its edge probability."""

_Pair = tuple[AnyArray, AnyArray]


class Evaluation(NamedTuple):
    """A quantity on one space. Each field has one row per time, or per other argument."""

    value: AnyArray
    atol: AnyArray
    """The absolute tolerance. A value as small as this may be zero."""
    edge: AnyArray
    """The probability at the edge of the space."""
    p: AnyArray
    """The distribution over which the value is an average."""
    rounding: Scalar = 0.0
    """The error from fast jumps whose terms cancel, where it is `significant`."""
    fragile: AnyArray | bool = False
    """Whether such terms may spoil its derivatives."""
    shares: AnyArray | None = None
    """The terms of the value by channel, if they are wanted in its place."""


def significant(space: StateSpace, error: AnyArray, scale: AnyArray) -> AnyArray:
    """Return an error where it spoils the digits that users expect of `scale`, and else 0."""
    allowed = 1e-6 if space.generator.dtype == np.float64 else 1e-3
    return stop_gradient(namespace(error, scale).where(error > allowed * scale, error, 0))


class Quantity(eqx.Module):
    """Something to compute from a master equation."""

    is_passage_time: ClassVar[bool] = False
    """A passage time has no `times`, and yet depends on where in its closed class the start is."""
    is_periodic: ClassVar[bool] = False
    """Whether it belongs to a periodic steady state. Its `times` then sample one cycle."""

    @abc.abstractmethod
    def __call__(self, space: StateSpace) -> Evaluation: ...

    @property
    def times(self) -> AnyArray | None:
        """The finite times at which it is wanted, in increasing order, or None for t = ∞."""
        return None

    @property
    def nan_reason(self) -> str:
        """Why the value can be NaN although the rates of the model are valid."""
        return (
            "it has over 1,024 wells or groups of fast links, or they exchange probability too "
            "rarely for float64"
        )

    @property
    def why_beyond_edge(self) -> str:
        """Why no truncation or box may be large enough, as a sentence. It may be empty."""
        if self.is_passage_time:
            return "The mean time may be infinite."
        return "The model may have no steady state." if self.times is None else ""

    @property
    def is_tilted(self) -> bool:
        """Whether an observable can give weight to a well that has hardly any probability."""
        return False

    @property
    def may_be_finite_on_finer_grid(self) -> AnyArray | bool:
        """Whether inf may only mean that no node lies in a small region, such as a stop."""
        return self.is_passage_time

    @property
    def value_if_irreversible(self) -> float:
        """The value for a diffusion whose reversed paths are impossible."""
        return np.nan

    @property
    def is_steady_entropy(self) -> bool:
        """Whether it is a long-time statistic of S_m, which depends on a path's rates alone."""
        return False

    def edge_fraction(self, space: StateSpace, result: Evaluation) -> AnyArray:
        """Return the fraction of the value that may come from the edge of the space."""
        return result.edge


class Probabilities(Quantity):
    """The distribution itself. The value is its sum, which is NaN if a rate is invalid."""

    t: AnyArray | None = None

    @property
    def times(self) -> AnyArray | None:
        return self.t

    @property
    def nan_reason(self) -> str:
        if self.t is None:
            return super().nan_reason
        return (
            "the fastest rate is too large to follow for so long. Slow the fast jumps, or merge "
            "the states that they join. Without a protocol, t=inf gives the steady state"
        )

    def __call__(self, space: StateSpace) -> Evaluation:
        if self.t is None:
            equation = space.equation()
            p = space.steady_state(equation)[0][None]
            value, atol, rounding = self.average(space, equation, p[0], np.inf)
            return Evaluation(value, atol, matmul(p, space.edge_weights()), p, rounding)
        p, edge = space.history(self.t)
        at = lambda _, item: (None, self.average(space, space.equation(item[1]), *item))
        value, atol, rounding = scan(at, None, (p, self.t), namespace(space, self.t, p))[1]
        return Evaluation(value[:, 0], atol[:, 0], edge, p, rounding[:, 0])

    def average(
        self, space: StateSpace, equation: MasterEquation, p: AnyArray, t: Scalar
    ) -> tuple[AnyArray, ...]:
        """Return the value in p at time t, its tolerance and its rounding, each of shape (1,)."""
        total = nan_unless(namespace(equation).isfinite(equation.rate).all(), p.sum(keepdims=True))
        return total, 0 * total, 0 * total


class EntropyRate(Probabilities):
    """The entropy production Ṡ_i, or the entropy flow Ṡ_e if `flow`."""

    flow: bool = eqx.field(static=True, default=False)

    @property
    def value_if_irreversible(self) -> float:
        return -np.inf if self.flow else np.inf

    @property
    def is_steady_entropy(self) -> bool:
        return self.t is None

    def average(
        self, space: StateSpace, equation: MasterEquation, p: AnyArray, t: Scalar
    ) -> tuple[AnyArray, ...]:
        # In a steady state Ṡ_i = −Ṡ_e, so either formula will do. The terms of Ṡ_i do not cancel,
        # but they need ln p, and with negative rates p is inaccurate in the tails.
        use_flow = space.has_negative_rates if self.t is None else self.flow
        if use_flow:
            value, error = _entropy_flow(space, equation, p, t)
        else:
            value = equation.entropy_production(p)
            error = equation.production_rounding(p, space.step_error)
        rounding = _entropy_rounding(space, equation, p, t, value, error)
        inexact = 1e-3 if equation.has_parity or space.has_negative_rates else 0
        eps = np.finfo(space.generator.dtype).eps
        atol = entropy_atol(equation, p, max(inexact, eps**0.35 if use_flow else eps**0.75), eps)
        return (value if use_flow == self.flow else -value)[None], atol[None], rounding[None]

    def edge_fraction(self, space: StateSpace, result: Evaluation) -> AnyArray:
        """Return the edge's fraction of the probability, or of the jumps if that is larger."""
        equation = space.equation()
        xp = namespace(equation, result.p)
        jumps = result.p * equation.sum_by_source(equation.rate)[None]
        total = jumps.sum(axis=1)
        from_edge = matmul(jumps, space.edge_weights()) / xp.where(total == 0, 1, total)
        return xp.maximum(result.edge, from_edge)


class EntropyShares(EntropyRate):
    """An `EntropyRate` with the share of each channel. Their sum decides the size of the space."""

    def __call__(self, space: StateSpace) -> Evaluation:
        def at(_: None, item: _Pair) -> tuple[None, AnyArray]:
            by_jump = space.equation(item[1]).entropy_by_jump(item[0], self.flow)
            return None, space.sum_by_channel(by_jump)

        result, times = super().__call__(space), np.zeros(1) if self.t is None else self.t
        shares = scan(at, None, (result.p, times), namespace(space, times, result.p))[1]
        return result._replace(shares=shares)


def _entropy_rounding(
    space: StateSpace,
    equation: MasterEquation,
    p: AnyArray,
    t: Scalar,
    value: AnyArray,
    error: AnyArray,
) -> AnyArray:
    """Return the `significant` error of a rate. One near 0 is judged by the slowest link's rate."""
    size = namespace(value).abs(value)
    error = error + size * space.accumulated_error(equation, p, t)
    return significant(space, error, size + equation.slowest_rate(p))


def _entropy_flow(space: StateSpace, equation: MasterEquation, p: AnyArray, t: Scalar) -> _Pair:
    """Return Ṡ_e and its error. Where fast jumps cancel in it, use Ṡ_e = −Σ ṗ ln p − Ṡ_i."""
    xp, eps, value = namespace(equation, p, t), np.finfo(p.dtype).eps, equation.entropy_flow(p)
    terms = equation.flux(p) * equation.affinity
    of_states = xp.abs(equation.sum_by_source(terms))
    error = 2 * eps * xp.abs(terms).sum() + space.step_error * of_states.sum()
    cancels = (_entropy_rounding(space, equation, p, t, value, 100 * error) > 0) & (t > 0)
    if (velocity := space.velocity(equation, t, cancels)) is not None:
        production, log_p = equation.entropy_production(p), log(xp.where(p > 0, p, 1))
        t = xp.where(cancels, t, 1)
        other_error = equation.production_rounding(p) + 8 * eps / t
        better = cancels & (other_error < error) & (production < np.inf)
        value = xp.where(better, -matmul(velocity, log_p) - production, value)
        error = xp.where(better, other_error, error)
    return value, error


def entropy_atol(equation: MasterEquation, p: AnyArray, relative: float, eps: float) -> AnyArray:
    """Return the size below which a rate of entropy production may be zero."""
    activity, squares = equation.scales(p)
    return (relative * squares + eps**1.5 * activity) * 1e-4


class Housekeeping(Quantity):
    """The part of Ṡ_i(t) that maintains the instantaneous steady state."""

    t: AnyArray

    nan_reason = (
        "the instantaneous steady state must give some probability to every state that P(t) does, "
        "and the fastest rate must not be too large to follow for so long"
    )

    @property
    def times(self) -> AnyArray:
        return self.t

    def __call__(self, space: StateSpace) -> Evaluation:
        eps = np.finfo(space.generator.dtype).eps

        def at(_: None, item: _Pair) -> tuple[None, tuple[AnyArray, ...]]:
            equation, p = space.equation(item[0]), item[1]
            steady = space.limit(equation, p)[0]
            atol = entropy_atol(equation, p, 1e-3 if space.has_negative_rates else eps**0.75, eps)
            value, error = equation.housekeeping(p, steady), equation.production_rounding(steady)
            rounding = _entropy_rounding(space, equation, p, item[0], value, error)
            return None, (value, atol, steady, rounding)

        p, edge = space.history(self.t)
        xp = namespace(space, self.t, p)
        value, atol, steady, rounding = scan(at, None, (self.t, p), xp)[1]
        edge = xp.maximum(edge, matmul(steady, space.edge_weights()))
        return Evaluation(value, atol, edge, p + steady, rounding)


def evaluate(quantity: Quantity, space: StateSpace) -> Evaluation:
    """Return `quantity(space)`. It runs in NumPy if nothing is traced, and else is compiled."""
    if not is_traced(quantity, space):
        with np.errstate(all="ignore"):
            return quantity(space)
    if concrete_or_none((quantity, space)) is None:
        return _compiled(quantity, space)
    if quantity.is_periodic:  # It chooses its times from the known values, and then compiles.
        return quantity(space)
    # The values are known, as under `jax.grad`. Code for one well compiles fastest, so it is tried
    # first. It gives NaN if there are more wells.
    for max_wells in (1, space.max_wells):
        result = _compiled(quantity, replace(space, max_wells=max_wells))
        if not np.isnan(concrete_or_none(result.value)).any():
            return result
    return quantity(space)


_compiled = jax.jit(lambda quantity, space: quantity(space))


def evaluate_or_raise(quantity: Quantity, space: StateSpace) -> Evaluation:
    """Evaluate a quantity. If the value is known to be NaN, raise an error that says why."""
    result = evaluate(quantity, space)
    concrete = concrete_or_none((result.value, quantity, space))
    if concrete is None or not np.isnan(concrete[0]).any():
        return result
    _, quantity, space = concrete
    times = quantity.times if space.generator.time_dependent else None
    for t in [0.0] if times is None else np.linspace(0, times[-1], 257):
        space.check_at(space.as_time(t))
    raise ValueError(f"The master equation could not be solved: {quantity.nan_reason}.")


def checked_for_rounding(result: Evaluation, dtype: np.dtype) -> AnyArray:
    """Return the value or its shares, and warn if rounding spoils it. Under `jit` it is NaN."""
    value, valid = result.value, result.rounding == 0
    if result.shares is not None:
        axes = tuple(range(1, result.shares.ndim))
        expand = lambda a: namespace(a).expand_dims(a, axes)
        value, valid = (
            nan_unless(expand(~namespace(value).isnan(value)), result.shares),
            expand(valid),
        )
    if (concrete := concrete_or_none((result.rounding, result.fragile))) is None:
        value = nan_unless(valid, value)
        return with_nan_derivative(value, value, result.fragile)
    error, fragile = np.max(concrete[0]), concrete[1] and is_traced(result.value)
    if error > 0 or fragile:
        lost = (
            f"the error is near {error:.1g}" if error else "a derivative may have lost its digits"
        )
        warn(
            f"The rates are too far apart for {dtype}: the terms of the fast jumps cancel, so "
            f"{lost}. Slow the fast jumps, or merge the states that they join."
            + ("" if dtype == np.float64 else f" Or use {X64_SWITCH}.")
        )
    return value
