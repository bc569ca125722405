"""The master equation dp/dt = p W, and its rates of entropy production and entropy flow.

A jump has the rate w, and its time reverse has the rate w̃. The formulas are those of Schnakenberg,
Rev. Mod. Phys. 48, 571 (1976). Chains, jump processes and diffusions on a grid all use them.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from pathep._checks import nan_unless
from pathep._jax.tracers import namespace, stop_gradient
from pathep._numerics.arrays import log, segment_sum, take, zero_if_below
from pathep._types import AnyArray, Scalar
from pathep.exact.master.sparse import SparseMatrix

_MAX_EXPONENT = 80
"""Above it the exponential could overflow, and make NaN of a rate that is zero."""


class Increments(NamedTuple):
    """An observable on the states and the jumps of a master equation."""

    per_jump: AnyArray
    """d."""
    per_time: AnyArray
    """g, in each state. In discrete time it is what a step adds if it stays there."""


class MasterEquation(eqx.Module):
    """The list of jumps among `size` states at one time. Several may join the same two states."""

    source: AnyArray
    target: AnyArray
    rate: AnyArray
    """w."""
    reverse_rate: AnyArray
    """w̃."""
    affinity: AnyArray
    """ln(w/w̃), or 0 where either rate is 0."""
    one_way: AnyArray
    """Whether w > 0 and w̃ = 0."""
    size: int = eqx.field(static=True)
    has_parity: bool = eqx.field(static=True, default=False)
    """Whether time reversal changes the states, and so the escape rates λ to λ̃."""
    advection: SparseMatrix | None = None
    """The part of W that moves coordinates without noise."""
    divergence: Scalar = 0.0
    """∇·f of those coordinates, at each state."""
    discrete: bool = eqx.field(static=True, default=False)
    """Whether time goes in unit steps. The rates are then probabilities, and a step adds p W."""
    rate_eps: float = eqx.field(static=True, default=0.0)
    """The relative rounding of the rates, in the precision in which the model gave them."""

    @classmethod
    def from_rates(
        cls,
        source: AnyArray,
        target: AnyArray,
        rate: AnyArray,
        reverse_rate: AnyArray,
        size: int,
        given: np.dtype,
    ) -> "MasterEquation":
        """Build the equation from rates that the model has `given` in this precision."""
        jumps = source, target, rate, reverse_rate, *affinities(rate, reverse_rate)
        return cls(*jumps, size, rate_eps=float(np.finfo(given).eps))

    def matrix(self) -> SparseMatrix:
        """Return W."""
        return self._matrix(self.rate, self.advection)

    def tilted_matrix(self, increments: Increments, s: Scalar) -> SparseMatrix:
        """Return W with w exp(−sd) for each jump, and −sg added to the diagonal.

        In discrete time, that plus the identity has p exp(−sd) for each step, even one that stays.
        """
        xp, exponent = namespace(self, increments, s), -s * increments.per_jump
        exponent = xp.where((self.rate == 0) & (exponent > _MAX_EXPONENT), 0, exponent)
        waiting = -s * increments.per_time
        if self.discrete:
            stay = self.stay()
            waiting = stay * xp.expm1(xp.where((stay == 0) & (waiting > _MAX_EXPONENT), 0, waiting))
        # A slight tilt is an entry of its own, so that a large rate does not round it away.
        slight = xp.abs(exponent) < 0.5
        tilt = self.rate * xp.expm1(xp.where(slight, exponent, 0))
        tilts = SparseMatrix(self.source, self.target, tilt), SparseMatrix.diagonal(waiting)
        gain = self.rate * xp.exp(xp.where(slight, 0, exponent))
        return self._matrix(gain, SparseMatrix.sum(*tilts))

    def medium_entropy(self, steady: AnyArray | None = None) -> Increments:
        """Return S_m as an observable: ln(w/w̃) for each jump, and λ̃ − λ per unit time.

        With a `steady` state p, each jump also adds ln p(source) − ln p(target). That changes no
        long-time statistic, and cancels the affinity of a fast link that is nearly balanced.
        """
        if self.has_parity:
            return Increments(self.affinity, self.escape_difference())
        zero = np.zeros(self.size, self.rate.dtype)
        if steady is None:
            return Increments(self.affinity, zero)
        p = namespace(steady).maximum(stop_gradient(steady), np.finfo(steady.dtype).tiny)
        force = self._forces(p, p)[0]
        return Increments(namespace(force).where(self.reverse_rate != 0, force, 0), zero)

    def mean_rate(self, increments: Increments, p: AnyArray) -> AnyArray:
        """Return the rate at which an observable grows in the distribution p."""
        waiting = p * self.stay() if self.discrete else p
        return (self.flux(p) * increments.per_jump).sum() + (waiting * increments.per_time).sum()

    def _matrix(self, gain: AnyArray, extra: SparseMatrix | None) -> SparseMatrix:
        return SparseMatrix.sum(
            SparseMatrix(self.source, self.target, gain),
            SparseMatrix(self.source, self.source, -self.rate),
            *([] if extra is None else [extra]),
        )

    def sum_by_source(self, values: AnyArray) -> AnyArray:
        """Return for each state the sum of `values` over the jumps that leave it."""
        return segment_sum(self.source, values, self.size)

    def max_escape_rate(self) -> float:
        """Return the largest Σ |w| out of one state. The rates must not be traced."""
        return float(self.sum_by_source(np.abs(self.rate)).max())

    def slowest_rate(self, p: AnyArray) -> AnyArray:
        """Return the smallest w + w̃ of a link that p uses, or 0 if there is none."""
        xp, used = namespace(self, p), take(p, self.source) > self.rate_eps * p.max()
        rates = xp.where(used & (self.rate > 0), self.rate + self.reverse_rate, np.inf)
        return stop_gradient(xp.where(rates.min() < np.inf, rates.min(), 0))

    def escape_difference(self) -> AnyArray:
        """Return λ̃ − λ, the log-ratio per unit time of staying in each state."""
        reverse_escape = segment_sum(self.target, self.reverse_rate, self.size)
        return reverse_escape - self.sum_by_source(self.rate)

    def flux(self, p: AnyArray) -> AnyArray:
        """Return p(source) w for each jump."""
        return namespace(self, p).asarray(p)[self.source] * self.rate

    def entropy_flow(self, p: AnyArray) -> AnyArray:
        """Return Ṡ_e = −Σ p w ln(w/w̃) − ⟨λ̃ − λ⟩ + ⟨∇·f of the coordinates without noise⟩."""
        xp, flux = namespace(self, p), self.flux(p)
        medium = (flux * self.affinity).sum()
        if self.has_parity:
            medium = medium + (p * (self.escape_difference() - self.divergence)).sum()
        return -(medium + xp.where((self.one_way & (flux > 0)).any(), np.inf, 0))

    def entropy_production(self, p: AnyArray) -> AnyArray:
        """Return Ṡ_i = Σ [a ln(a/b) − a + b], with a = p(source) w and b = p(target) w̃.

        No term is negative, so nothing cancels near equilibrium. In discrete time, b uses the p
        after the step, and staying in a state counts as a jump.
        """
        if not self.discrete:
            return self._relative_entropy(p, p)
        staying, p_next = self._staying(), self._after_one_step(p)
        return self._relative_entropy(p, p_next) + staying._relative_entropy(p, p_next)

    def _staying(self) -> "MasterEquation":
        """Return the steps of a discrete chain that stay in a state, as jumps."""
        states, stay = np.arange(self.size), self.stay()
        return MasterEquation.from_rates(states, states, stay, stay, self.size, stay.dtype)

    def _after_one_step(self, p: AnyArray) -> AnyArray:
        return p * self.stay() + segment_sum(self.target, self.flux(p), self.size)

    def stay(self) -> AnyArray:
        """Return the probability that a step in discrete time stays in each state."""
        stay = zero_if_below(1 - self.sum_by_source(self.rate), 4 * self.rate_eps)
        return namespace(self).where(stay < 0, 0, stay)

    def entropy_by_jump(self, p: AnyArray, flow: bool) -> AnyArray:
        """Return what each jump adds to Ṡ_i, a ln(a/b), or to Ṡ_e if `flow`, −a ln(w/w̃).

        In discrete time, the jump from a state to itself stands for staying there.
        """
        xp = namespace(self, p)
        if flow:
            flux = self.flux(p)
            return -xp.where(self.one_way & (flux > 0), np.inf, flux * self.affinity)
        if not self.discrete:
            return self._production_by_jump(p, p)
        p_next = self._after_one_step(p)
        staying = take(self._staying()._production_by_jump(p, p_next), self.source)
        return xp.where(self.source == self.target, staying, self._production_by_jump(p, p_next))

    def _production_by_jump(self, p: AnyArray, p_next: AnyArray) -> AnyArray:
        a = self.flux(p)
        infinite = self._is_infinite(a, take(p_next, self.target))
        return namespace(a).where(infinite, np.inf, a * self._forces(p, p_next)[0])

    def _is_infinite(self, a: AnyArray, there: AnyArray) -> AnyArray:
        """Return whether a jump with the flux a has no reverse, or fills an empty state."""
        # An empty state that receives a negligible flux lies in a tail that has underflowed.
        fills_empty_state = (there == 0) & (a > np.finfo(a.dtype).eps * namespace(a).abs(a).sum())
        return fills_empty_state | (self.one_way & (a > 0))

    def housekeeping(self, p: AnyArray, steady: AnyArray) -> AnyArray:
        """Return Σ p w ln [π(source) w / π(target) w̃], where π is `steady`.

        This is the Ṡ_i of π with the terms of each state weighted by p/π, so no term is negative.
        It is NaN if p has weight on states where π has none.
        """
        xp, info = namespace(self, p, steady), np.finfo(self.rate.dtype)
        support = steady > info.tiny / info.eps
        outside = xp.where(support, 0, abs(p)).sum()
        weight = take(xp.where(support, p, 0) / xp.where(support, steady, 1), self.source)
        return nan_unless(outside <= info.eps**0.5, self._relative_entropy(steady, steady, weight))

    def _relative_entropy(self, p: AnyArray, p_next: AnyArray, weight: Scalar = 1) -> AnyArray:
        """Return Σ weight [a ln(a/b) − a + b], with a = p(source) w and b = p_next(target) w̃."""
        xp = namespace(self, p)
        here, there = xp.asarray(p)[self.source], xp.asarray(p_next)[self.target]
        a, b = weight * here * self.rate, weight * there * self.reverse_rate
        both = (here > 0) & (there > 0) & (self.rate != 0)
        force = self._forces(p, p_next)[0]  # ln(a/b)
        near_equilibrium = a * (force + xp.expm1(-xp.maximum(force, -1)))
        terms = xp.where(force > -1, near_equilibrium, a * force - a + b)
        total = xp.where(both, terms, xp.where(a == 0, b, 0)).sum()
        infinite = self._is_infinite(a, there).any()
        return nan_unless(xp.isfinite(a).all(), total + xp.where(infinite, np.inf, 0))

    def _forces(self, p: AnyArray, p_next: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return ln [p(source) w / p_next(target) w̃] for each jump, and its rounding error."""
        xp, here, there = namespace(self, p), take(p, self.source), take(p_next, self.target)
        both = (here > 0) & (there > 0) & (self.rate != 0)
        log_here, log_there = log(xp.where(both, here, 1)), log(xp.where(both, there, 1))
        force = self.affinity + (log_here - log_there)
        error = 2 * np.finfo(p.dtype).eps * (1 + (abs(log_here) + abs(log_there)))
        error = error + self.rate_eps
        # On a fast link or in a deep well the force is only rounding error, which would hide the
        # slow currents.
        return zero_if_below(force, 4 * error), error

    def production_rounding(self, p: AnyArray, p_error: float = 0.0) -> AnyArray:
        """Estimate the error of Ṡ_i, as the net fluxes times the errors of the forces."""
        force, error = self._forces(p, p)
        net_flux = abs(self.flux(p)) * namespace(force).minimum(abs(force), 1)
        return (net_flux * (error + p_error)).sum()

    def scales(self, p: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the activity Σ p w and Σ p w ln²(w/w̃), which set the size of rounding errors."""
        flux = namespace(self, p).abs(stop_gradient(self.flux(p)))
        return flux.sum(), (flux * stop_gradient(self.affinity) ** 2).sum()


def affinities(rate: AnyArray, reverse_rate: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the fields `affinity` and `one_way` of a `MasterEquation` with these rates."""
    xp = namespace(rate, reverse_rate)
    both = (rate > 0) & (reverse_rate > 0)
    forward, backward = xp.where(both, rate, 1), xp.where(both, reverse_rate, 1)
    # The logarithm of a large rate has a large rounding error, so both are scaled first.
    scale = stop_gradient(xp.sqrt(forward) * xp.sqrt(backward))
    return xp.log(forward / scale) - xp.log(backward / scale), (rate > 0) & (reverse_rate == 0)
