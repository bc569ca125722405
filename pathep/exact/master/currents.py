"""The mean and the variance of a current, per unit time, from a master equation.

Let each jump add d to the current. From one state it then grows at the mean rate v = Σ w d. Let h
solve the Poisson equation −W h = v − ⟨v⟩. The current plus h, minus its mean, is a martingale. So
the variance is Σ P w (d + Δh)².

The difference of any function of the state can be added to d, with no effect on either. One is
chosen that makes d zero on a spanning tree of the busiest links. Otherwise the net flux of a fast
link would be the small difference of two large ones.
"""

import numpy as np

from pathep._checks import nan_unless
from pathep._jax.programs import shaped
from pathep._jax.tracers import is_traced, namespace, stop_gradient
from pathep._numerics.arrays import matmul, on_host, scan, take, zero_if_below
from pathep._types import AnyArray, PyTree
from pathep.exact.master.equation import MasterEquation
from pathep.exact.master.quantities import Evaluation, Quantity, significant
from pathep.exact.master.space import StateSpace
from pathep.exact.master.steady import sparse_totals
from pathep.observables import Increment


class Cumulants(Quantity):
    """The mean and the variance of the current with this `weight`, in that order."""

    weight: Increment

    nan_reason = (
        "weight must be a finite number, there can be at most 1,024 wells or groups of fast links, "
        "and float64 must be able to resolve the rates between them"
    )

    def __call__(self, space: StateSpace) -> Evaluation:
        equation = space.equation()
        p, one_class = space.steady_state(equation)
        d, between_jumps = space.current_increments(self.weight)
        if not is_traced(equation, p) and np.isfinite(p).all() and not one_class:
            space.raise_several_classes(equation, p > 0)
        xp, flux = namespace(equation, p, d), equation.flux(p)
        eps, given_eps = (float(np.finfo(a.dtype).eps) for a in (flux, space.generator))
        given = xp.where(equation.rate == 0, 0, d)
        on_chords = _off_the_tree(equation, p, given)
        given_size, size = (matmul(xp.abs(flux), xp.abs(a)) for a in (given, on_chords))
        d, size = xp.where(size < given_size / 4, on_chords, given), xp.minimum(size, given_size)
        v = equation.sum_by_source(equation.rate * d) + between_jumps
        mean: AnyArray = matmul(p, v)
        production = equation.entropy_production(p)
        # The sizes that the two would have if no terms cancelled.
        sizes = xp.stack([size + matmul(xp.abs(p), xp.abs(v)), matmul(xp.abs(flux), d**2)])
        mean = zero_if_below(mean, xp.where(production > 0, 2, 64) * eps * sizes[0])

        # The second column is what h would be if no terms cancelled, which sets its rounding error.
        gross = stop_gradient(equation.sum_by_source(xp.abs(equation.rate * d)) + xp.abs(mean))
        h = sparse_totals(equation.matrix(), xp.stack([v - mean, gross], 1), p, space.max_wells)
        here, there = take(h, equation.source), take(h, equation.target)
        increment = d + zero_if_below(there - here, 4 * eps * (xp.abs(here) + xp.abs(there)))[:, 0]
        variance = matmul(flux, increment**2) - (mean**2 if equation.discrete else 0)

        blur = xp.minimum(eps * xp.abs(there - here)[:, 1], xp.abs(increment))
        errors = xp.stack(
            [2 * given_eps * size, matmul(xp.abs(flux), 2 * blur * xp.abs(increment))]
        )
        rate = xp.maximum(equation.slowest_rate(p), xp.where(production < np.inf, production, 0))
        value, step = xp.stack([mean, variance]), xp.abs(given).max()
        scale = xp.maximum(xp.abs(value), rate * xp.stack([step, step**2]))
        # In equilibrium no net flux remains to be lost.
        rounding = significant(space, errors * (production > 0), scale)
        fragile = significant(space, eps * equation.scales(p)[0] * step, scale[0]) > 0

        p = xp.stack([p, p])
        edge, atol = matmul(p, space.edge_weights()), given_eps**0.75 * sizes
        return Evaluation(nan_unless(one_class, value), atol, edge, p, rounding, fragile)


def _off_the_tree(equation: MasterEquation, p: AnyArray, d: AnyArray) -> AnyArray:
    """Return d + u(target) − u(source), with the u that makes it zero on the busiest tree."""
    xp, n = namespace(equation, p, d), equation.size
    ends = equation.source, equation.target
    like = shaped((n,), np.int32), shaped((n,), np.int32), shaped((n,), np.int32)
    parent, jump, sign = on_host(_busiest_tree, like, *ends, equation.flux(p), p)
    step = sign.astype(d.dtype) * take(d, jump)

    def double(carry: tuple[AnyArray, AnyArray], _: object) -> tuple[PyTree, None]:
        """Extend the sums of d and of |d| over twice as many ancestors."""
        u, ancestor = carry
        return (u + take(u, ancestor), take(ancestor, ancestor)), None

    first = xp.stack([step, xp.abs(step)], axis=1), xp.asarray(parent)
    u = scan(double, first, np.arange(n.bit_length()), xp)[0][0]
    here, there = (take(u, end) for end in ends)
    rounding = 4 * (equation.rate_eps * xp.abs(d) + np.finfo(d.dtype).eps * (here + there)[:, 1])
    return xp.where(equation.rate == 0, 0, zero_if_below(d + (there - here)[:, 0], rounding))


def _busiest_tree(
    source: np.ndarray, target: np.ndarray, flux: np.ndarray, p: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the spanning forest of the largest fluxes. Each root is its own parent.

    For each state it gives the parent, the jump that joins them, and +1 if that jump leaves the
    state, −1 if it arrives, or 0 at a root.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    n, used = len(p), np.flatnonzero((flux > 0) & (source != target))
    used = used[np.argsort(-flux[used])]
    # Node n comes last, and joins each tree at its likeliest state. A link's weight is its rank.
    low = np.append(np.minimum(source, target)[used], np.argsort(-p)).astype(np.int64)
    high = np.append(np.maximum(source, target)[used], np.full(n, n))
    rank = np.unique(low * (n + 1) + high, return_index=True)[1]
    links = low[rank].astype(np.int32), high[rank].astype(np.int32)
    tree = minimum_spanning_tree(csr_array((rank + 1.0, links), shape=(n + 1, n + 1))).tocoo()
    parent, states = breadth_first_order(tree, n, directed=False)[1], np.arange(n)
    child = np.where(parent[tree.row] == tree.col, tree.row, tree.col)
    jump, is_root = np.zeros(n, int), parent[:n] == n
    jump[child] = np.append(used, np.zeros(n, int))[tree.data.astype(int) - 1]
    sign = np.where(is_root, 0, np.where(source[jump] == states, 1, -1))
    return np.where(is_root, states, parent[:n]), jump, sign
