"""The forms of a current in which the fewest terms cancel.

The difference of any function of the state can be added to what each jump adds, with no effect at
long times. One choice makes the current zero on a spanning tree of the busiest links. Otherwise the
net flux of a fast link would be the small difference of two large ones. Another gives all the jumps
one sign, so that a strong tilt cannot overflow.
"""

import numpy as np

from pathep._jax.programs import shaped
from pathep._jax.tracers import namespace
from pathep._numerics.arrays import matmul, on_host, scan, take, zero_if_below
from pathep._types import AnyArray, PyTree
from pathep.exact.master.equation import MasterEquation


def in_best_gauge(equation: MasterEquation, p: AnyArray, d: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return d, or its form that is zero on the tree if that is much smaller, and Σ p w |d|."""
    xp, on_chords = namespace(equation, p, d), _on_chords(equation, p, d)
    given_size, size = (matmul(xp.abs(equation.flux(p)), xp.abs(a)) for a in (d, on_chords))
    return xp.where(size < given_size / 4, on_chords, d), xp.minimum(size, given_size)


def without_negative_steps(
    source: np.ndarray, target: np.ndarray, d: np.ndarray, eps: float, size: float
) -> np.ndarray:
    """Return a form of d that is nowhere negative, or d itself if a cycle has a negative sum.

    u is the least sum along any path from each state (Bellman and Ford). The rounding error of d is
    `eps` times |d| + `size`.
    """
    n = max(source.max(initial=0), target.max(initial=0)) + 1
    u, best = np.zeros(n), np.full(n, -1)
    for count in range(1, n + 2):
        here, there = u[source], u[target]
        step = zero_if_below(d + (there - here), 4 * eps * (abs(d) + size - here - there))
        if not (better := np.flatnonzero(step < 0)).size:
            return np.asarray(step)
        sums = d[better] + there[better]
        np.minimum.at(u, source[better], sums)
        better = better[sums == u[source[better]]]
        best[source[better]] = better
        if count.bit_count() == 1 and has_cycle(source[best[best >= 0]], target[best[best >= 0]]):
            break
    return d


def has_cycle(source: np.ndarray, target: np.ndarray) -> bool:
    """Return whether a path that makes only these steps can go on for ever."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    n = max(source.max(initial=0), target.max(initial=0)) + 1
    graph = csr_array((np.ones(len(source)), (source, target)), shape=(n, n))
    label = connected_components(graph, connection="strong")[1]
    return bool((label[source] == label[target]).any())


def _on_chords(equation: MasterEquation, p: AnyArray, d: AnyArray) -> AnyArray:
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
    return zero_if_below(d + (there - here)[:, 0], rounding)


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
