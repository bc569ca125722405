"""Sparse matrices. SciPy factorises them on the host, and JAX differentiates the solution."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pathep._jax.programs import shaped
from pathep._jax.tracers import is_traced, namespace
from pathep._numerics.arrays import on_host, segment_sum, take
from pathep._types import AnyArray

if TYPE_CHECKING:  # SciPy is slow to import, so each function imports what it needs.
    from scipy.sparse import csr_array


class SparseMatrix(NamedTuple):
    """A square matrix, stored as a list of entries. Entries at the same place add up.

    A generator lists its diagonal term by term, so that the host can sum it in float64.
    """

    row: AnyArray
    column: AnyArray
    value: AnyArray

    @classmethod
    def sum(cls, *terms: "SparseMatrix") -> "SparseMatrix":
        """Return the sum of several matrices."""
        join = lambda parts, **dtype: namespace(parts).concatenate(parts, **dtype)
        row, column, value = zip(*terms, strict=True)
        return cls(join(row, dtype=np.int32), join(column, dtype=np.int32), join(value))

    @classmethod
    def diagonal(cls, value: AnyArray) -> "SparseMatrix":
        """Return the matrix with this diagonal."""
        return cls(np.arange(len(value)), np.arange(len(value)), value)

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.column, self.row, self.value)

    def __neg__(self) -> "SparseMatrix":
        return SparseMatrix(self.row, self.column, -self.value)

    def __matmul__(self, v: AnyArray) -> AnyArray:
        """Multiply one vector `(n,)`, or several `(n, k)`."""
        if v.ndim == 2 and not is_traced(self, v):
            return self.to_scipy(len(v)) @ v
        value = self.value.reshape(-1, *[1] * (v.ndim - 1))
        return segment_sum(self.row, value * take(v, self.column), len(v))

    def to_scipy(self, size: int) -> "csr_array":
        """Convert a matrix whose entries are not traced."""
        from scipy.sparse import csr_array

        matrix = csr_array((self.value, (self.row, self.column)), shape=(size, size))
        matrix.eliminate_zeros()
        return matrix

    def masked(self, keep: AnyArray) -> "SparseMatrix":
        """Set each row and column to zero, except those where `keep` is true."""
        inside = take(keep, self.row) & take(keep, self.column)
        return self._replace(value=namespace(self, keep).where(inside, self.value, 0))

    def restricted(self, free: AnyArray) -> "SparseMatrix":
        """Keep the block of the `free` rows and columns, and put the identity in the others."""
        identity = SparseMatrix.diagonal((~free).astype(self.value.dtype))
        return SparseMatrix.sum(self.masked(free), identity)


def lu_solver(matrix: "csr_array") -> Callable[..., np.ndarray]:
    """Factorise a matrix and return `solve(b, trans="N")`, which gives NaN if it is singular.

    The pivots stay on the diagonal. For an M-matrix the triangular solves then add only terms of
    one sign, so that small entries of the solution keep their relative accuracy.
    """
    from scipy.sparse.linalg import splu

    if np.isfinite(matrix.data).all():
        try:
            options = {"SymmetricMode": True, "Equil": False}
            return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
        except RuntimeError:
            pass
    return lambda b, trans="N": np.full(b.shape, np.nan)


def solve(matrix: SparseMatrix, b: AnyArray) -> AnyArray:
    """Solve `matrix @ x = b`. The solution has derivatives of every order."""
    if not is_traced(matrix, b):
        return _solve_on_host(matrix, b)
    b = jnp.asarray(b, jnp.asarray(matrix.value).dtype)
    like = shaped(b.shape, b.dtype)
    inverse = lambda matrix: lambda _, b: on_host(_solve_on_host, like, matrix, b)
    return lax.custom_linear_solve(matrix.__matmul__, b, inverse(matrix), inverse(matrix.T))


def _solve_on_host(matrix: SparseMatrix, b: AnyArray) -> np.ndarray:
    return lu_solver(matrix.to_scipy(len(b)))(b)


def reachable(graph: "csr_array", start: AnyArray) -> np.ndarray:
    """Return whether each node can be reached from a node where `start` is true."""
    from scipy.sparse.csgraph import dijkstra

    steps = dijkstra(graph != 0, indices=np.flatnonzero(start), unweighted=True, min_only=True)
    return np.isfinite(steps)


def closed_classes(graph: "csr_array", among: AnyArray) -> list[np.ndarray]:
    """Return the sets of nodes that reach each other and no other node, sorted by first node."""
    from scipy.sparse.csgraph import connected_components

    _, label = connected_components(graph != 0, connection="strong")
    source, target = graph.nonzero()
    open_labels = label[source][label[source] != label[target]]
    nodes = np.flatnonzero(among & ~np.isin(label, open_labels))
    nodes = nodes[np.argsort(label[nodes], kind="stable")]
    classes = np.split(nodes, np.flatnonzero(np.diff(label[nodes])) + 1)
    return sorted(classes, key=lambda members: members[0])
