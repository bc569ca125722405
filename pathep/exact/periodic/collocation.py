"""The periodic solution of a linear equation dy/dt = y M(t) + source, by collocation.

Each panel takes one Radau step, which stays accurate however stiff M is. A sweep through the panels
applies the propagator Φ of one cycle. The periodic solution is found from Φ − 1, which is summed
from the changes in each panel, so that it keeps its digits however little happens in a cycle. Small
systems form that matrix, and large ones a Krylov space of it (Arnoldi, Q. Appl. Math. 9, 17, 1951).

SciPy does this on the host, and JAX differentiates the equations that the solution obeys.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.programs import shaped
from pathep._jax.tracers import is_traced, namespace, stop_gradient
from pathep._numerics.arrays import matmul, on_host
from pathep._types import AnyArray
from pathep.exact.master.sparse import SparseMatrix
from pathep.exact.periodic.panels import integration_matrix

_MAX_DENSE = 50
_MAX_KRYLOV = 1200

_Map = Callable[[np.ndarray], np.ndarray]


class System(NamedTuple):
    """A periodic equation on its panels. Its solution has the shape `(panels, nodes, n)`."""

    flow: SparseMatrix
    """M times the length of the panel, with the values `(panels, nodes, entries)`."""
    factor: AnyArray
    kick: SparseMatrix | None = None
    """At the start of a panel, y becomes y `factor` + y `kick`. Both have one row per panel."""
    border: AnyArray | None = None
    """The start of the cycle loses this vector times Σ y, which fixes the sum of the solution."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the solution."""
        return len(self.factor), self.flow.value.shape[1], self.factor.shape[1]

    @property
    def pace(self) -> AnyArray:
        """The size of Φ − 1, up to 1. A `border` of this size rounds nothing away."""
        parts = [self.flow.value[:, -1], self.factor - 1] + ([self.kick.value] if self.kick else [])
        total = stop_gradient(sum(namespace(part).abs(part).max(axis=1).sum() for part in parts))
        return namespace(self).where((total > 0) & (total < 1), total, 1)

    def rescaled(self, logs: AnyArray) -> "System":
        """Divide y by exp(`logs`) at the start of each panel."""
        scale = namespace(logs).exp(-logs)[:, None]
        kick = self.kick and self.kick._replace(value=self.kick.value * scale)
        return self._replace(factor=self.factor * scale, kick=kick)

    def residual(self, y: Array) -> Array:
        """Return the left side of the equations, whose right side is the integral of the source."""
        times = lambda matrix: lambda value, y: matrix._replace(value=value).T @ y
        before = jnp.roll(y[:, -1], 1, axis=0)
        start = before * self.factor
        if self.kick is not None:
            start += jax.vmap(times(self.kick))(self.kick.value, before)
        if self.border is not None:
            start = start.at[0].add(-self.border * before[0].sum())
        slopes = jax.vmap(jax.vmap(times(self.flow)))(self.flow.value, y)
        rule = integration_matrix(y.shape[1]).astype(y.dtype)
        return y - start[:, None] - matmul(rule[None], slopes)


def solver(system: System) -> Callable[[AnyArray], AnyArray]:
    """Return the periodic solution as a function of the integral of the source in each panel."""
    cycle = None if is_traced(system) else _Cycle(system)

    def solve(right: AnyArray) -> AnyArray:
        if cycle is not None and not is_traced(right):
            return cycle.solve(np.asarray(right))
        right = jnp.asarray(right, jnp.asarray(system.factor).dtype)
        on_cycle = lambda back: lambda system, right: _Cycle(system).solve(right, back)
        like = shaped(right.shape, right.dtype)
        inverse = lambda back: lambda _, right: on_host(on_cycle(back), like, system, right)
        return lax.custom_linear_solve(system.residual, right, inverse(False), inverse(True))

    return solve


def at_start(vector: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """Return the integral of a source that adds this vector at the start of the cycle."""
    xp = namespace(vector)
    return xp.broadcast_to(
        xp.where((np.arange(shape[0]) == 0)[:, None, None], vector[None, None], 0), shape
    )


def largest_multiplier(system: System) -> AnyArray:
    """Return ln of the largest modulus of an eigenvalue of Φ, for a small system."""

    def find(system: System) -> np.ndarray:
        change = _Cycle(system).change(np.eye(system.shape[2]))
        values = np.linalg.eigvals(change) if np.isfinite(change).all() else np.array([np.nan])
        return np.log1p(np.maximum(2 * values.real + abs(values) ** 2, -1).max()) / 2

    return on_host(find, shaped((), system.factor.dtype), system)


class Leading(NamedTuple):
    """The solution that grows fastest, for an M with no negative entry off its diagonal."""

    logs: AnyArray
    """It is periodic in the system that is `rescaled` by these. Their sum is its growth."""
    y: AnyArray
    future: AnyArray
    """The right eigenvector at the start of each panel. It has no derivative."""
    mismatch: AnyArray
    """The difference between the growths that the left and the right eigenvector give."""


def leading(system: System) -> Leading:
    """Return the leading eigenvalue of Φ and its eigenvectors, with derivatives of every order."""
    return _traced_leading(system) if is_traced(system) else _Cycle(system).leading()


@jax.custom_jvp
def _traced_leading(system: System) -> Leading:
    (panels, _, n), dtype = system.shape, system.factor.dtype
    like = [shaped(shape, dtype) for shape in ((panels,), system.shape, (panels, n), ())]
    found = Leading(*on_host(lambda system: [*_Cycle(system).leading()], like, system))
    # JAX drops the rule below when it splits a scan. This zero then makes the derivative NaN.
    zero = 0 * jnp.sqrt(jnp.sum(system.factor - lax.stop_gradient(system.factor)))
    return jax.tree.map(lambda part: zero + jnp.asarray(part, dtype), found)


@_traced_leading.defjvp
def _traced_leading_jvp(primals: tuple[System], tangents: tuple[System]) -> tuple[Leading, Leading]:
    """Differentiate the equations of y. The border stands for the change of the growth."""
    logs, y, future, mismatch = found = _traced_leading(*primals)
    change = jax.jvp(lambda system: system.rescaled(logs).residual(y), primals, tangents)[1]
    periodic = primals[0].rescaled(logs)
    response = solver(periodic._replace(border=periodic.pace * y[0, 0]))(-change)
    total = response[-1, -1].sum()
    d_logs = jnp.zeros_like(logs).at[0].set(periodic.pace * total)
    return found, Leading(d_logs, response - total * y, *map(jnp.zeros_like, (future, mismatch)))


class _Cycle:
    """A system that is factorised on the host. Its vectors are columns, and may be several."""

    def __init__(self, system: System):
        from scipy.sparse import csc_array, csr_array, diags_array
        from scipy.sparse.linalg import SuperLU, splu

        self.shape = _, nodes, n = system.shape
        self.border, self.scales = system.border, np.ones(len(system.factor))
        self.valid = all(np.isfinite(a).all() for a in jax.tree.leaves(system))
        # Entries at one place are summed first. The unknown i at node j has the index j n + i.
        places, place = np.unique(
            system.flow.column * np.int64(n) + system.flow.row, return_inverse=True
        )
        rule, offsets = integration_matrix(nodes)[:, :, None], n * np.arange(nodes)
        rows, columns = np.broadcast_arrays(
            offsets[:, None, None] + places // n, offsets[None, :, None] + places % n
        )
        identity = diags_array(np.ones(nodes * n), format="csc")
        self.kicks: list[tuple[AnyArray, csr_array | None]] = []
        self.steps: list[tuple[csc_array, SuperLU] | None] = []
        for k, values in enumerate(system.flow.value if self.valid else ()):
            kick = system.kick and system.kick._replace(value=system.kick.value[k]).T.to_scipy(n)
            self.kicks.append((system.factor[k][:, None], kick))
            entries = rule * np.stack([np.bincount(place, a, len(places)) for a in values])[None]
            if not (used := entries != 0).any():
                self.steps.append(None)
                continue
            block = csc_array((entries[used], (rows[used], columns[used])), shape=identity.shape)
            self.steps.append((block, splu(identity - block, "MMD_AT_PLUS_A", 0.01)))

    def _kick(self, k: int, y: np.ndarray, back: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return y after the kick of a panel, and its change."""
        (factor, kick), scale = self.kicks[k], self.scales[k]
        added = 0 * y if kick is None else scale * ((kick.T if back else kick) @ y)
        if k == 0 and self.border is not None:
            added -= self.border @ y if back else np.outer(self.border, y.sum(axis=0))
        return scale * factor * y + added, (scale * factor - 1) * y + added

    def _step(self, k: int, y: np.ndarray, right: np.ndarray | float, back: bool) -> np.ndarray:
        """Return how much the solution at the nodes of a panel differs from y."""
        if (step := self.steps[k]) is None:
            return right + 0 * y
        flat = (step[0].T if back else step[0]) @ y.reshape(-1, y.shape[-1])
        right = (flat.reshape(y.shape) + right).reshape(flat.shape)
        return step[1].solve(right, "T" if back else "N").reshape(y.shape)

    def sweep(
        self, y: np.ndarray, right: np.ndarray | None = None, back: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the solution in each panel and its change there. `back` solves the transpose."""
        panels, nodes, _ = self.shape
        for k in range(panels)[:: -1 if back else 1]:
            source = 0.0 if right is None else right[k][..., None]
            if back:
                solution = np.zeros((nodes, *y.shape))
                solution[-1] = y
                solution += (rest := self._step(k, solution, source, back))
                y, change = self._kick(k, solution.sum(axis=0), back)
                yield solution, change + rest.sum(axis=0)
            else:
                y, change = self._kick(k, y, back)
                rest = self._step(k, np.repeat(y[None], nodes, axis=0), source, back)
                y = (solution := y + rest)[-1]
                yield solution, change + rest[-1]

    def change(
        self, y: np.ndarray, right: np.ndarray | None = None, back: bool = False
    ) -> np.ndarray:
        """Return (Φ − 1) y, plus what any source adds in a cycle."""
        changes = (change for _, change in self.sweep(y.reshape(len(y), -1), right, back))
        return sum(changes, np.zeros(())).reshape(y.shape) if self.valid else np.nan * y

    def _through(self, y: np.ndarray, right: np.ndarray | None, back: bool) -> np.ndarray:
        found = [solution[..., 0] for solution, _ in self.sweep(y[:, None], right, back)]
        return np.stack(found[:: -1 if back else 1])

    def solve(self, right: np.ndarray, back: bool = False) -> np.ndarray:
        """Return the periodic solution, or NaN."""
        gain = self.change(np.zeros(self.shape[2]), right := np.asarray(right, float), back)
        if not np.isfinite(gain).all():
            return np.full(self.shape, np.nan)
        y = _solved(lambda y: -self.change(y, None, back), gain) if gain.any() else gain
        return self._through(y, right, back)

    def leading(self) -> Leading:
        """Return the leading solution. Its sum at the end of the cycle is 1."""
        panels, _, n = self.shape
        if not self.valid:
            shapes = (panels,), self.shape, (panels, n), ()
            return Leading(*(np.full(shape, np.nan) for shape in shapes))
        y = np.ones(n)
        for _ in range(3):  # Keep y from overflowing, and bring the eigenvalue near 1.
            y, self.scales[:] = y / abs(y).sum(), 1
            for k, (solution, _) in enumerate(self.sweep(y[:, None])):
                if not 0.1 < (size := abs(solution[-1]).sum()) < 10:
                    self.scales[k] = 1 / size
                    solution /= size  # The sweep goes on from this array.
            y = solution[-1, :, 0]
        # With a rough right eigenvector as its scale, Φ is nearly a stochastic matrix.
        scale = np.ones(n)
        for _ in range(2):
            scale = abs(scale + self.change(scale, None, True)) + 1e-15 * scale
        column = lambda a: scale.reshape(-1, *[1] * (a.ndim - 1))
        value, y = _dominant(lambda a: self.change(a / column(a)) * column(a), y * scale)
        back = lambda a: self.change(a * column(a), None, True) / column(a)
        other, future = _dominant(back, np.ones(n))
        y, future = y / scale, future * scale
        y, future = self._through(y / y.sum(), None, False), self._through(future, None, True)
        logs = -np.log(self.scales)
        logs[0] += np.log1p(value)
        return Leading(logs, y / (1 + value), abs(future.sum(axis=1)), np.array(abs(value - other)))


def _krylov(apply: _Map, start: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield growing orthonormal bases V, as rows, with the H for which apply(Vᵢ) = Σⱼ Hⱼᵢ Vⱼ."""
    size = min(len(start), _MAX_KRYLOV)
    V, H, wanted = np.empty((size + 1, len(start))), np.zeros((size + 1, size)), 2
    V[0] = start / np.linalg.norm(start)
    for m in range(1, size + 1):
        vector = apply(V[m - 1])
        for _ in range(2):
            H[:m, m - 1] += (overlaps := V[:m] @ vector)
            vector = vector - overlaps @ V[:m]
        if not np.isfinite(norm := float(np.linalg.norm(vector))):
            return
        H[m, m - 1] = norm = 0 if m == len(start) else norm
        if m in (wanted, size) or norm == 0:
            yield V[:m], H[: m + 1, :m]
            wanted = m + 1 + m // 8
        if norm == 0:
            return
        V[m] = vector / norm


def _solved(apply: _Map, right: np.ndarray) -> np.ndarray:
    """Return the y with apply(y) = right, or NaN."""
    try:
        if len(right) <= _MAX_DENSE:
            return np.linalg.solve(apply(np.eye(len(right))), right)
        for V, H in _krylov(apply, right):
            parts = np.linalg.solve(H[:-1], np.eye(len(V))[0])
            if abs(H[-1, -1] * parts[-1]) <= 1e-15:
                return np.linalg.norm(right) * parts @ V
    except np.linalg.LinAlgError:
        pass
    return np.nan * right


def _dominant(apply: _Map, start: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the eigenvalue with the largest real part and its eigenvector, or NaN."""
    n = len(start)
    dense = lambda: [(np.eye(n), np.pad(apply(np.eye(n)), ((0, 1), (0, 0))))]
    for V, H in dense() if n <= _MAX_DENSE else _krylov(apply, start):
        if np.isfinite(H).all():
            values, vectors = np.linalg.eig(H[:-1])
            parts = vectors[:, (i := values.real.argmax())]
            if abs(H[-1, -1] * parts[-1]) <= 1e-15 * abs(H).max():
                return values[i].real, parts.real @ V
    return np.nan, np.nan * start
