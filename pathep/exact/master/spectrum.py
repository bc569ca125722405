"""The spectra of a master equation, from the resolvent G = (z − W)⁻¹ of its generator at z = −iω.

Let a be a vector of functions of the state, and δa = a − ⟨a⟩. Its power is

    S = X + X†,    Xᵢⱼ = ⟨(G δaᵢ) δaⱼ⟩.

A force h that is conjugate to a multiplies each rate by exp(h·Δa/2). It changes ⟨a⟩ by χh, and it
adds Dh to the mean drift of a:

    χᵢⱼ = ½ Σ P w Δ(G δaᵢ) Δaⱼ,    Dᵢⱼ = ½ Σ P w Δaᵢ Δaⱼ.

So R = χD⁻¹ is the response per unit of drift, as for a diffusion.

In discrete time z = e^(−iω) − 1. The sum over t ≥ 0 is then (1 + z) G, and X has half of t = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import nan_unless
from pathep._jax.programs import Program
from pathep._jax.tracers import is_traced, namespace, stop_gradient
from pathep._numerics.arrays import matmul, scan, take
from pathep._numerics.batches import over_rows
from pathep._types import AnyArray
from pathep.exact.master.equation import MasterEquation
from pathep.exact.master.quantities import Evaluation, Quantity, significant
from pathep.exact.master.space import StateSpace
from pathep.exact.master.sparse import SparseMatrix, solve
from pathep.exact.master.steady import dense_totals, pin
from pathep.laws.generators.base import Generator

_NEGLIGIBLE = 1e-4
"""An entry is judged beside this fraction of the diagonal entries of its row and its column."""


class Resolved(NamedTuple):
    """A function g of the state, in two parts, since the first can round the second away."""

    of_well: AnyArray
    """g at the pinned state of each state's well."""
    within_well: AnyArray
    error: AnyArray
    """The relative error, which is large near a pole of G."""

    @property
    def total(self) -> AnyArray:
        return self.of_well + self.within_well


class Resolvent(NamedTuple):
    """G on the closed class of the steady state p. It stays accurate between deep wells."""

    p: AnyArray
    pinned: AnyArray
    """A column of the identity for each pinned state."""
    free: AnyArray
    block: SparseMatrix
    """−W among the other states of the class, which are `free`."""
    columns: AnyArray
    rows: AnyArray
    """The columns and the rows of W at the pinned states."""

    @classmethod
    def of(cls, space: StateSpace, equation: MasterEquation) -> "Resolvent":
        """Find the steady state, and pin one state in each of its wells."""
        p, one_class = space.steady_state(equation)
        if not is_traced(equation, p) and np.isfinite(p).all() and not one_class:
            space.raise_several_classes(equation, p > 0)
        W, dtype = equation.matrix(), np.result_type(p.dtype, np.complex64)
        pinned, free, n_classes = pin(W, p, space.max_wells)
        p = nan_unless(one_class & (n_classes == 1), p)
        block = (-W._replace(value=W.value.astype(dtype))).restricted(free)
        columns, rows = (W @ pinned).astype(dtype), (W.T @ pinned).T.astype(dtype)
        return cls(p, pinned.astype(dtype), free, block, columns, rows)

    def __call__(self, z: AnyArray, a: AnyArray) -> Resolved:
        """Return g, which is G δa plus a constant, for each column of a.

        It is zero at the likeliest pinned state, the root, and (z − W) g = δa − κ. The
        root's own row fixes the constant κ. For the other rows, z acts as a rate of jumps to the
        root. So they are solved as in `sparse_totals`, and z = 0 is no special case.
        """
        p, pinned, free, block, columns, rows = self
        xp, k, dtype = namespace(self, z, a), pinned.shape[1], pinned.dtype
        root, ones = matmul(p, pinned.real).argmax(), xp.ones((len(p), 1), dtype)
        sources = xp.concatenate([columns, (a - matmul(p, a)[None]).astype(dtype), ones], axis=1)
        matrix = SparseMatrix.sum(block, SparseMatrix.diagonal(xp.where(free, z, 0)))
        first = solve(matrix, xp.where(free[:, None], sources, 0))
        rates, gathered = xp.split(matmul(rows, first) + matmul(pinned.T, sources), [k], axis=1)
        to_root = xp.where((xp.arange(k) == root)[None], z * gathered[:, -1:], 0)
        at_pins = dense_totals(rates + to_root, gathered, root)
        cycle = gathered[root] + matmul(rates[root], at_pins)
        error = np.finfo(p.dtype).eps / abs(cycle[-1])
        kappa = nan_unless(error < 0.01, cycle[:-1] / cycle[-1])
        at_pins, until_pin = (
            g[:, :-1] - xp.outer(g[:, -1], kappa) for g in (at_pins, first[:, k:])
        )

        # A state's weight on the pin of its own well is 1, minus what goes elsewhere.
        weights = first[:, :k] + pinned
        own = xp.arange(k)[None] == xp.abs(weights).argmax(axis=1)[:, None]
        others = xp.where(own, 0, weights)
        others = xp.where(own, -others.sum(axis=1, keepdims=True) - z * first[:, -1:], others)
        of_well = matmul(own.astype(dtype), at_pins)
        return Resolved(of_well, until_pin + matmul(others, at_pins), error)


class JumpSpectrum(Quantity):
    """S and R of the function `of`, as one real vector. See `as_complex`."""

    omega: AnyArray
    of: Program

    nan_reason = (
        "of must be finite, omega must not be a frequency at which a periodic chain repeats, there "
        "can be at most 1,024 wells, and float64 must be able to resolve the rates between them"
    )

    def __call__(self, space: StateSpace) -> Evaluation:
        equation = space.equation()
        resolvent = Resolvent.of(space, equation)
        a = over_rows(_function_at, (space.generator, self.of), space.model_states())
        xp, p, dtype = namespace(self, resolvent, a), resolvent.p, resolvent.pinned.dtype
        # The function need not be defined at states that are never visited.
        a = xp.where(xp.isfinite(a) | (p != 0)[:, None], a, 0).astype(p.dtype)
        a = a - take(a, p.argmax(axis=0, keepdims=True))
        delta = a - matmul(p, a)[None]
        change = lambda f: take(f, equation.target) - take(f, equation.source)
        steps = change(a)
        pushed = equation.flux(p)[:, None] * steps / 2
        inverse_D = _generalised_inverse(matmul(pushed.T, steps), space.generator.dtype)
        gross = equation.sum_by_source(xp.abs(pushed))
        pushed, weighted = pushed.astype(dtype), (p[:, None] * delta).astype(dtype)
        variance = matmul(delta.T.astype(dtype), weighted)

        def at(_: None, omega: AnyArray) -> tuple[None, tuple[AnyArray, ...]]:
            z = xp.expm1(-1j * omega) if equation.discrete else -1j * omega
            g = resolvent(z, a)
            X = matmul(g.total.T, weighted)
            X = (1 + z) * X - variance / 2 if equation.discrete else X
            chi = matmul((change(g.of_well) + change(g.within_well)).T, pushed)
            S, R = X + X.conj().T, matmul(chi, inverse_D.astype(dtype))

            per_drift = lambda size: matmul(size, xp.abs(inverse_D))
            S_error, R_size = g.error * _size(X), per_drift(_size(chi))
            R_error = 2 * np.finfo(p.dtype).eps * per_drift(matmul(xp.abs(g.within_well).T, gross))
            errors = significant(space, S_error, _size(X)), significant(space, R_error, R_size)
            atol = _NEGLIGIBLE * xp.stack([_size(S), R_size])
            atol, rounding = (xp.repeat(parts, 2, axis=0) for parts in (atol, xp.stack(errors)))
            return None, (xp.stack([S.real, S.imag, R.real, R.imag]), stop_gradient(atol), rounding)

        value, atol, rounding = scan(at, None, xp.asarray(self.omega, p.dtype).astype(dtype), xp)[1]
        # A function that grows fast can have its variance where there is little probability.
        edge, squares = space.edge_weights(), stop_gradient(p[:, None] * delta**2)
        total = squares.sum(axis=0)
        share = matmul(edge, squares) / xp.where(total > 0, total, 1)
        edge = xp.maximum(matmul(p, edge), share.max())
        return Evaluation(value.ravel(), atol.ravel(), edge[None], p[None], rounding.ravel())


def as_complex(flat: AnyArray, n: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Return S and R, of n × n entries, from Re S, Im S, Re R and Im R at each frequency."""
    parts = jnp.asarray(flat, dtype).reshape(-1, 4, n, n)
    return lax.complex(parts[:, 0], parts[:, 1]), lax.complex(parts[:, 2], parts[:, 3])


def _function_at(shared: tuple[Generator, Program], row: tuple[Array, Array | None]) -> Array:
    (generator, of), (x, mode) = shared, row
    return of(generator.wrap(x), mode)


def _size(matrix: AnyArray) -> AnyArray:
    """Return √|Mᵢᵢ Mⱼⱼ|, which has the units of each entry. It has no derivative."""
    xp = namespace(matrix)
    root = xp.sqrt(abs(xp.diagonal(stop_gradient(matrix))))
    return xp.outer(root, root)


def _generalised_inverse(D: AnyArray, given: np.dtype) -> AnyArray:
    """Invert D on its range. Its diagonal is first scaled to 1, so that units do not matter.

    A null direction shows the rounding of D, and the square of that of a in its `given` precision.
    """
    xp, size = namespace(D), _size(D)
    size = xp.where(size > 0, size, 1)
    rounding = 16 * len(D) * np.finfo(D.dtype).eps + (64 * np.finfo(given).eps) ** 2
    finite = xp.isfinite(D).all()
    inverse = xp.linalg.pinv(xp.where(finite, D / size, 0), float(rounding), hermitian=True)
    return nan_unless(finite, inverse / size)
