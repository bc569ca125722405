"""One cycle, cut into panels within each of which everything is a polynomial in time.

The switches of the protocol cut the cycle into stretches, and each stretch is cut further where
the solution needs it. A panel has a node at its start, and the nodes of Radau's quadrature. See
Hairer and Wanner, Solving Ordinary Differential Equations II (1996), section IV.5.
"""

import functools
from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from pathep import _checks
from pathep._checks import nan_unless
from pathep._jax.programs import Program
from pathep._jax.pytrees import replace
from pathep._jax.tracers import concrete_or_none, eagerly, is_traced, namespace, stop_gradient
from pathep._numerics.arrays import matmul, take, to_numpy64
from pathep._types import AnyArray, PyTree, Scalar
from pathep.exact.periodic.switches import clearance, find_switches, moving
from pathep.laws.generators.base import Generator
from pathep.laws.generators.cycle import at_irregular_states, programs_of_time, scan_points

Result = TypeVar("Result")

STAGES = 7
MAX_PANELS = 4096
TRACED_PANELS = 192
"""The number of panels when `jit` or `vmap` hides how many are needed."""
_TRACED_SWITCHES = 32
_MAX_PASSES = 40

_RADAU = np.append(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real[:-1], 1)
_NODES = np.append(0, (1 + _RADAU) / 2)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _NODES - 1, STAGES))
_BASIS = np.linalg.inv(legendre.legvander(_RADAU, STAGES - 1))
_INTEGRALS = np.pad(legendre.legval(_RADAU, legendre.legint(_BASIS, lbnd=-1)).T / 2, (1, 0))


def tolerance_for(dtype: np.dtype) -> float:
    """Return how large the last Legendre coefficient may be. The error is much smaller."""
    return 1e-8 if dtype == np.float64 else 2e-5


def integration_matrix(n_nodes: int) -> np.ndarray:
    """Return the matrix that integrates values at the nodes from the start of a unit panel."""
    return _INTEGRALS[:n_nodes, :n_nodes]


class Panels(eqx.Module):
    """The panels of a cycle, in order. In discrete time each is one step, with one node."""

    switches: AnyArray
    """The ends of the stretches. They decrease if the cycle is followed backwards."""
    gaps: AnyArray
    """How far from each of them the protocol is read."""
    stretch: AnyArray
    """The stretch of each panel."""
    low: AnyArray
    high: AnyArray
    """The fractions of its stretch at which a panel begins and ends. In padding both are 1."""
    discrete: bool = eqx.field(static=True, default=False)

    @property
    def cycle(self) -> AnyArray:
        return abs(self.switches[-1] - self.switches[0])

    @property
    def lengths(self) -> AnyArray:
        spans = self.switches[1:] - self.switches[:-1]
        return namespace(self).abs(take(spans, self.stretch)) * (self.high - self.low)

    @property
    def times(self) -> AnyArray:
        """The time at each node, `(panels, nodes)`."""
        xp, ends = namespace(self), (self.stretch, self.stretch + 1)
        first, last = (take(self.switches, end)[:, None] for end in ends)
        if self.discrete:
            return first
        fractions = self.low[:, None] + xp.outer(self.high - self.low, _NODES.astype(first.dtype))
        t, sign = first + (last - first) * fractions, xp.sign(last - first)
        before, after = (take(self.gaps, end)[:, None] for end in ends)
        inside = sign * xp.clip(sign * t, sign * first + before, sign * last - after)
        return t + stop_gradient(xp.where(sign == 0, first + before, inside) - t)

    @property
    def rule(self) -> np.ndarray:
        """The weight of each node in the mean over a panel."""
        return (np.ones(1) if self.discrete else _INTEGRALS[-1]).astype(self.low.dtype)

    @property
    def weights(self) -> AnyArray:
        """The weight of each node in the mean over the cycle."""
        return namespace(self).outer(self.lengths / self.cycle, self.rule)

    def astype(self, dtype: np.dtype) -> Self:
        """Return the panels in another precision."""
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, self)

    def reversed(self) -> Self:
        """Return the same panels, for an equation that runs backwards in time."""
        # Padding stays padding, and is then at the start.
        used = self.high > self.low
        low, high = (namespace(self).where(used, 1 - a, 1)[::-1] for a in (self.high, self.low))
        stretch = len(self.switches) - 2 - self.stretch[::-1]
        return type(self)(self.switches[::-1], self.gaps[::-1], stretch, low, high)

    def mean(self, values: AnyArray) -> AnyArray:
        """Return the mean over the cycle of values at the nodes. An infinite one stays so."""
        weights = _along(self.weights, values)
        return (weights * namespace(weights, values).where(weights > 0, values, 0)).sum(axis=(0, 1))

    def times_length(self, values: AnyArray) -> AnyArray:
        """Multiply values at the nodes by the length of their panel."""
        return _along(self.lengths, values) * values

    def integrals(self, values: AnyArray) -> AnyArray:
        """Return the integral of `(panels, nodes, n)` values from the start of each panel."""
        rule = integration_matrix(values.shape[1]).astype(values.dtype)
        return matmul(rule[None], self.times_length(values))

    def across_switches(self, change: Callable[[Array, Array], AnyArray], traced: bool) -> AnyArray:
        """Return `change(t, dt)` across the switch with which each panel begins, or else 0."""
        gaps = self.gaps.min() + 0 * self.gaps
        # Only the earlier end of the cycle is known to lie exactly on its switch.
        xp, switches = namespace(self), self.switches[:-1]
        switches = xp.where(switches == self.switches.max(), self.switches.min(), switches)
        found = take(
            at_each(change, switches - gaps[1:], 2 * gaps[1:], traced=traced), self.stretch
        )
        return namespace(self, found).where(_along(self.low == 0, found), found, 0)

    def phase(self, t: AnyArray) -> AnyArray:
        """Return the time in the first cycle that is a whole number of cycles from t."""
        return t - self.cycle * stop_gradient(namespace(self, t).floor(t / self.cycle))

    def interpolate(self, values: AnyArray, t: AnyArray) -> AnyArray:
        """Return the values at the nodes of a periodic function, interpolated at the times t."""
        xp, first, lengths = namespace(self, values, t), self.switches[0], self.lengths
        t, ends = self.phase(t - first), xp.cumsum(lengths)
        panel = xp.searchsorted(ends, t, side="right")
        panel = xp.minimum(panel, (lengths > 0).sum().astype(panel.dtype) - 1)
        if self.discrete:
            return nan_unless(_along(t == xp.round(t), values[:, 0]), take(values, panel)[:, 0])
        x = 1 + 2 * (t - take(ends, panel)) / take(lengths, panel)
        basis = [xp.ones_like(x), x]
        for k in range(1, STAGES):
            basis.append(((2 * k + 1) * x * basis[k] - k * basis[k - 1]) / (k + 1))
        weights = matmul(xp.stack(basis, axis=1), _TO_LEGENDRE.astype(x.dtype))
        return (_along(weights, values) * take(values, panel)).sum(axis=1)

    def roughness(self, values: AnyArray) -> AnyArray:
        """Return the size of the last Legendre coefficient in each panel, an error estimate."""
        if self.discrete:
            return 0 * values[:, 0]
        last = _along(_TO_LEGENDRE[-1:].astype(values.dtype), values)
        return abs((last * values).sum(axis=1))

    def error_of_mean(self, values: AnyArray, floor: Scalar) -> AnyArray:
        """Return each panel's part of the relative error of a mean that is not below `floor`."""
        values = namespace(values).where(namespace(values).isfinite(values), values, 0)
        scale = self.mean(abs(values)) + floor + np.finfo(values.dtype).tiny
        return stop_gradient(self.roughness(values) / scale * (self.lengths / self.cycle))

    def error_of_solution(
        self,
        y: AnyArray,
        weights: AnyArray,
        tolerance: float,
        floor: Scalar = 0.0,
        local: bool = False,
    ) -> AnyArray:
        """Return the error of Σ weights |y| in each panel, in units of the tolerance.

        It is relative to how much y varies over the cycle, or if `local` to a smaller y there.
        """
        y, weights = stop_gradient((y, weights))
        xp, norm = namespace(self, y, weights), lambda a: (a * weights).sum(axis=1)
        size = norm(xp.abs(y).max(axis=1) if local else xp.abs(y).max(axis=(0, 1))[None])
        scale = xp.minimum(norm(xp.ptp(y, axis=(0, 1))[None]), size) + stop_gradient(floor)
        # Rounding errors must not count as a variation.
        scale = scale + min(1, 100 * tolerance**0.5) * size + np.finfo(y.dtype).tiny
        return norm(self.roughness(y)) / scale / tolerance

    def split(self, counts: AnyArray, graded: bool = True) -> Self:
        """Cut each panel into so many. The cuts crowd towards a switch if `graded`."""
        xp, dtype = namespace(self, counts), self.low.dtype
        counts = xp.where(self.lengths > 0, counts, 0).astype(np.int32)
        ends = xp.cumsum(counts, dtype=np.int32)
        index = np.arange(int(ends[-1]) if xp is np else TRACED_PANELS, dtype=np.int32)
        parent = xp.searchsorted(ends, xp.minimum(index, ends[-1] - 1), side="right")
        low, high, n = take(self.low, parent), take(self.high, parent), counts[parent].astype(dtype)

        def cut(i: AnyArray) -> AnyArray:
            share = xp.where((low == 0) & graded & (i > 0), 2.5 ** (i - n), i / n)
            return xp.where(index < ends[-1], xp.where(i < n, low + (high - low) * share, high), 1)

        i = (index - ends[parent]).astype(dtype) + n
        low, high = (nan_unless(ends[-1] <= len(index), a) for a in (cut(i), cut(i + 1)))
        return replace(self, stretch=take(self.stretch, parent), low=low, high=high)


def _along(factor: AnyArray, values: AnyArray) -> AnyArray:
    """Give a factor as many axes as the values, at its end."""
    return factor.reshape(*factor.shape, *[1] * (values.ndim - factor.ndim))


def at_each(function: Callable[..., PyTree], *arrays: AnyArray, traced: bool = False) -> PyTree:
    """Map a function over times, or over panels and nodes. Unless `traced`, Python loops."""
    shape = arrays[0].shape[:2]
    rows = [a.reshape(-1, *a.shape[len(shape) :]) for a in arrays]
    if traced or is_traced(arrays):
        found = lax.map(lambda row: function(*row), [*map(jnp.asarray, rows)])
    else:
        found = jax.tree.map(lambda *parts: np.stack(parts), *map(function, *rows))
    return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), found)


def refined(
    solve: Callable[[PyTree, Panels], tuple[Result, AnyArray]], args: PyTree, panels: Panels
) -> tuple[Result, Panels, AnyArray]:
    """Cut the panels until `solve(args, panels)` gives a result, and no error above 1.

    Return the result, its panels, and whether it is accurate. `solve` must be hashable.
    """
    if (concrete := concrete_or_none((args, panels))) is None:
        if not panels.discrete:
            found = _refined_in_a_loop(solve, *lax.stop_gradient((args, panels)))
            panels = replace(found, switches=panels.switches)
    else:
        known, found = concrete[0], to_numpy64(concrete[1])
        with eagerly(), np.errstate(all="ignore"):
            for _ in range(_MAX_PASSES):
                result, error = solve(known, found)
                if not error.max() > 1 or (counts := _counts(error)).sum() > MAX_PANELS:
                    break
                found = found.split(counts)
        if not is_traced(args, panels):
            return result, found, error.max() <= 1
        # Under `jax.grad` the values were known, and the derivative remains to be taken.
        panels = replace(_padded(found), switches=panels.switches)
    result, traced_error = _compiled(solve, args, panels)
    return result, panels, (traced_error if concrete is None else error).max() <= 1


def _counts(error: AnyArray) -> AnyArray:
    xp = namespace(error)
    return xp.where(error > 1, xp.minimum(xp.ceil(1.2 * error ** (1 / STAGES)), 4), 1)


def _padded(panels: Panels) -> Panels:
    """Round the number of panels up to a power of two, so that compiled code is shared."""
    n = len(panels.low)
    more = 0 if panels.discrete else 2 ** max((n - 1).bit_length(), 5) - n
    pad = lambda a, value: np.append(a, np.full(more, value, a.dtype))
    stretch = pad(panels.stretch, panels.stretch[-1])
    return replace(panels, stretch=stretch, low=pad(panels.low, 1), high=pad(panels.high, 1))


@functools.partial(jax.jit, static_argnums=0)
def _compiled(solve: Callable[[PyTree, Panels], PyTree], args: PyTree, panels: Panels) -> PyTree:
    return solve(args, panels)


@functools.partial(jax.jit, static_argnums=0)
def _refined_in_a_loop(
    solve: Callable[[PyTree, Panels], PyTree], args: PyTree, panels: Panels
) -> Panels:
    def cut(search: tuple[Panels, Array, Array]) -> tuple[Panels, Array, Array]:
        counts = _counts(solve(args, search[0])[1]).astype(np.int32)
        counts = jnp.where(search[0].lengths > 0, counts, 0)
        cuts = (counts.max() > 1) & (counts.sum() <= TRACED_PANELS)
        return search[0].split(jnp.where(cuts, counts, 1)), cuts, search[2] + 1

    first = panels.split(jnp.ones(len(panels.low))), jnp.array(True), jnp.array(0, np.int32)
    return lax.while_loop(lambda search: search[1] & (search[2] < _MAX_PASSES), cut, first)[0]


def panels_for(generator: Generator, cycle: AnyArray, observable: PyTree = None) -> Panels:
    """Return panels that resolve the protocol of a model, and that of any observable."""
    protocol, dtype = (generator, observable), generator.dtype
    if generator.is_discrete:
        if is_traced(cycle):
            raise TypeError(
                "cycle is the number of steps of a discrete chain, so it cannot be traced."
            )
        steps = np.arange(int(cycle) + 1, dtype=dtype)
        zero = 0 * steps[1:]
        return Panels(steps, 0 * steps, np.arange(len(zero), dtype=np.int32), zero, zero + 1, True)
    known = concrete_or_none((protocol, cycle))
    fixed, length = known or lax.stop_gradient((protocol, cycle))
    with eagerly():
        capacity = MAX_PANELS // 4 if known else _TRACED_SWITCHES
        found, n = find_switches(fixed, jnp.asarray(length, dtype), capacity)
    too_many = lambda: f"The protocol can switch at most {capacity} times in a cycle."
    if known:
        found, n, length = to_numpy64((found, n, length))
        found = found[: max(n, 1)]

    def with_end(found: AnyArray, cycle: AnyArray) -> AnyArray:
        xp = namespace(found, cycle)
        inner = np.arange(len(found) + 1, dtype=np.int32) < xp.maximum(n, 1)
        return xp.where(inner, xp.append(found, found[0]), found[0] + cycle.astype(found.dtype))

    switches = _checks.checked(with_end(found, length), n <= capacity, too_many)
    xp, index = namespace(switches), np.arange(len(found), dtype=np.int32)
    # The cycle may be off in its last digits, and so may the switch that ends it.
    gaps = xp.where((switches == switches[-1]) & (n > 0), 4e-9 * length, 0)
    gaps = (gaps + clearance(length, dtype)).astype(switches.dtype)
    whole = Panels(switches, gaps, index, 0 * found, 0 * found + 1)
    whole = whole.split(xp.ceil(8 * whole.lengths / whole.cycle - 0.01).clip(min=1), graded=False)
    _, panels, resolved = refined(_protocol_error, (fixed, xp.zeros((), dtype)), whole)
    if is_traced(protocol, cycle):
        found = moving(protocol, *(jnp.asarray(a, dtype) for a in (found, gaps.min())))
        switches = with_end(found, jnp.asarray(cycle))
    unresolved = lambda: (
        "The protocol could not be resolved: it changes too often in a cycle, or the observable "
        "jumps at a time that depends on the state, or that is computed in a loop."
    )
    return replace(panels, switches=_checks.checked(switches, resolved, unresolved))


def _protocol_error(args: tuple[PyTree, AnyArray], panels: Panels) -> tuple[None, AnyArray]:
    """Compare the protocol with its polynomials at many times, so that no pulse is missed."""
    protocol, dtype = args[0], args[1].dtype
    padded = (panels if is_traced(panels) else _padded(panels)).astype(dtype)
    errors = [_misfit(*pair, padded)[: len(panels.low)] for pair in programs_of_time(protocol)]
    errors = to_numpy64([0 * panels.low, *errors])
    return None, namespace(errors).stack(errors).max(axis=0)


@functools.partial(jax.jit, static_argnums=1)
def _misfit(program: Program, position: int, panels: Panels) -> Array:
    values, dtype = at_irregular_states(program, position), panels.low.dtype
    eps, zero = jnp.finfo(dtype).eps, jnp.zeros((), dtype)
    with_slope = lambda t, dt: jax.jvp(lambda dt: values(t, dt), (dt,), (zero + 1,))
    levels = lambda t: jnp.nan_to_num(jnp.hstack(with_slope(t, zero)[:-position]))
    t = panels.switches[0] + panels.cycle * scan_points(program).astype(dtype)
    clear = abs(t[:, None] - panels.switches[None]) > 2 * panels.gaps[None]
    times = panels.times
    scanned, at_nodes = jnp.split(jax.vmap(levels)(jnp.append(t, times)), [len(t)])
    at_nodes = at_nodes.reshape(*times.shape, -1)
    size, allowed = abs(scanned).max(axis=0), max(1e-8, 64 * eps)
    scale = jnp.ptp(scanned, axis=0) + eps**0.3 * size + jnp.finfo(dtype).tiny
    if position == -2:  # A work that is zero in some step still has the rounding of its energies.
        units = jnp.repeat(jnp.stack([zero + 1, panels.cycle]), len(size) // 2)
        scale += 32 * eps / allowed * (size * units).max() / units
    misfit = (abs(panels.interpolate(at_nodes, t) - scanned) / scale[None]).max(axis=1)
    panel = jnp.searchsorted(jnp.cumsum(panels.lengths), t - panels.switches[0], side="right")
    misfit = jnp.where(clear.all(axis=1), misfit, 0)
    error = jax.ops.segment_sum(misfit, panel, len(times)) / len(t) / allowed
    if position == -1:
        return error
    # What an increment adds in a panel must be the integral of its slope, or a jump is hidden.
    over_panel = lambda t: jax.vmap(with_slope, (None, 0))(t[0], t - t[0])
    added, slopes = jax.vmap(over_panel)(times)
    hidden = abs(added[:, -1] - added[:, 0] - panels.integrals(slopes)[:, -1])
    scale = abs(added).max(axis=1).sum(axis=0)
    scale += eps**0.3 * scale.max() + jnp.finfo(dtype).tiny
    return jnp.maximum(error, (hidden / scale[None]).max(axis=1) / eps**0.35)
