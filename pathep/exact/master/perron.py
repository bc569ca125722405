"""The principal eigenvalue of a sparse matrix that has no negative entry off its diagonal."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.programs import shaped
from pathep._jax.tracers import is_traced
from pathep._numerics.arrays import on_host
from pathep._types import AnyArray
from pathep.exact.master.sparse import SparseMatrix, lu_solver, solve
from pathep.exact.master.steady import dense_totals

_MAX_SHIFTS = 200
_MAX_SCALINGS = 100
_MAX_DENSE_STATES = 128
_EPS = float(np.finfo(float).eps)
_MIN_OVERLAP = 1e-200

Eigensystem = tuple[AnyArray, AnyArray, AnyArray, AnyArray]
"""An eigenvalue, r, l and u. The right eigenvector is r exp(u), and the left one is l exp(−u)."""


def perron(T: SparseMatrix, recurrent: AnyArray) -> Eigensystem:
    """Return the principal eigensystem on a closed class, with derivatives of every order.

    r is 1 on the class, so that l is the tilted distribution. It is NaN on failure.
    """
    return _traced_perron(T, recurrent) if is_traced(T) else _perron(T, recurrent)


def eigenvalue_rounding(size: int, activity: AnyArray, scale: AnyArray) -> AnyArray:
    """Estimate the rounding error of a Λ near `scale`, if jumps are made at the rate `activity`.

    It is of second order in that of the eigenvectors, which only a dense elimination keeps small.
    """
    loss = 1 if size <= _MAX_DENSE_STATES else activity / scale
    return _EPS * activity * _EPS * loss


@jax.custom_jvp
def _traced_perron(T: SparseMatrix, recurrent: Array) -> Eigensystem:
    """Call `_perron` on the host, with a rule for its derivatives."""
    dtype = T.value.dtype
    like = (shaped((), dtype), *[shaped(recurrent.shape, dtype)] * 3)
    parts = on_host(_perron, like, T, recurrent)
    # JAX drops the rule below when it splits a scan. This zero then makes the derivative NaN,
    # where it would otherwise be silently wrong.
    zero = 0 * jnp.sqrt(jnp.sum(T.value - lax.stop_gradient(T.value)))
    return jax.tree.map(lambda part: zero + jnp.asarray(part, dtype), parts)


@_traced_perron.defjvp
def _traced_perron_jvp(
    primals: tuple[SparseMatrix, Array], tangents: tuple[SparseMatrix, Array]
) -> tuple[Eigensystem, Eigensystem]:
    """Use dΛ = l·dT r / l·r and (Λ − T) dr = (dT − dΛ) r, which can be differentiated again."""
    T, recurrent = primals
    value, right, left, u = _traced_perron(T, recurrent)
    # The factor can overflow only for an entry that is zero.
    factor = jnp.exp(jnp.minimum(u[T.column] - u[T.row], np.log(jnp.finfo(u.dtype).max) - 1))
    T, dT = (T._replace(value=a.value * factor) for a in (T, tangents[0]))
    d_value = (left * (dT @ right)).sum() / (left * right).sum()
    free = recurrent & (jnp.arange(len(recurrent)) != jnp.argmax(left * right))
    shifted = SparseMatrix.sum(-T, SparseMatrix.diagonal(jnp.full_like(right, value)))
    shifted = shifted.restricted(free)
    d_right = solve(shifted, jnp.where(free, dT @ right - d_value * right, 0))
    d_left = solve(shifted.T, jnp.where(free, dT.T @ left - d_value * left, 0))
    return (value, right, left, u), (d_value, d_right, d_left, jnp.zeros_like(u))


def _perron(matrix: SparseMatrix, recurrent: AnyArray) -> Eigensystem:
    """Return the principal eigenvalue, and its right and left eigenvectors; NaN on failure.

    A strong tilt makes some rows so large that they round the eigenvalue away, or makes the two
    vectors underflow wherever they meet. The matrix is then scaled by an estimate of its right
    eigenvector, which brings the sum of every row close to the eigenvalue.
    """
    n = len(recurrent)
    u, scaled = np.zeros(n), matrix
    for _ in range(_MAX_SCALINGS):
        if not (recurrent.any() and np.isfinite(scaled.value).all()):
            break
        value, right, left = _inverse_iteration(scaled, recurrent)
        if right is None:
            break
        u[recurrent] += np.log(right + 1e-300)
        if left is not None:
            weights = np.zeros(n)
            weights[recurrent] = left * right / (left * right).max()
            return value, recurrent.astype(float), weights, u - u[weights.argmax()]
        scaled = _scaled(matrix, u)
    return np.array(np.nan), np.full(n, np.nan), np.full(n, np.nan), np.zeros(n)


def _scaled(matrix: SparseMatrix, u: np.ndarray) -> SparseMatrix:
    """Return Tᵢⱼ exp(uⱼ − uᵢ), which has the eigenvalues of T."""
    row, column, value = map(np.asarray, matrix)
    exponent = np.where(value == 0, 0, u[column] - u[row])
    # A slight change is an entry of its own, so that a large rate does not round it away.
    slight = abs(exponent) < 0.4
    return SparseMatrix.sum(
        SparseMatrix(row, column, value * np.exp(np.where(slight, 0, exponent))),
        SparseMatrix(row, column, value * np.expm1(np.where(slight, exponent, 0))),
    )


def _inverse_iteration(
    matrix: SparseMatrix, recurrent: AnyArray
) -> tuple[AnyArray, np.ndarray | None, np.ndarray | None]:
    """Return the principal eigenvalue, and its right and left eigenvectors on the recurrent states.

    The shifts σ approach the eigenvalue from above. (σ − T)⁻¹ is positive exactly when σ is above
    it. So a shift that is too low is detected, and the iteration cannot converge to another
    eigenvalue. If the matrix must be scaled first, the left vector is None. On failure both are.
    """
    from scipy.sparse import eye_array

    n = len(recurrent)
    T = matrix.to_scipy(n)[recurrent][:, recurrent]
    ones, row_norms, gains = (
        np.ones(T.shape[0]),
        abs(T).sum(axis=1),
        _row_sums(matrix, n)[recurrent],
    )
    row, column, entries = (coo := T.tocoo()).row, coo.col, coo.data
    # `noise` is the size below which the elimination cannot tell a shift from the eigenvalue.
    slowest = entries[row != column].min(initial=row_norms.max())
    dense = n <= _MAX_DENSE_STATES and row_norms.max() > 1e6 * slowest
    noise = 1e-11 * (abs(gains) + slowest) + (_EPS if dense else 8) * _EPS * row_norms + 1e-150
    margin = 100 * noise.max()
    low, high = T.diagonal().max() - margin, gains.max() + margin
    high = high if dense else min(high, T.sum(axis=0).max() + margin)
    shift, right, left = high, ones, ones
    for _ in range(_MAX_SHIFTS):
        if dense:
            inverse = _dense_inverse(T.toarray(), shift - gains)
        else:
            inverse = lu_solver(shift * eye_array(len(ones)) - T)
        trial = inverse(right)
        if not (np.isfinite(trial).all() and (trial >= 0).all()):
            low, shift = shift, (shift + high) / 2
            continue
        for _ in range(6):
            previous = left * right / (left @ right)
            right, left = inverse(right), inverse(left, "T")
            right, left = right / right.max(), left / left.max()
        if left @ right < _MIN_OVERLAP:
            return np.array(np.nan), right, None
        weights = left * right / (left @ right)
        # This is l·T r / l·r. Written with differences of r, it has no large terms that cancel.
        exchange = (left[row] * entries) @ (right[column] - right[row]) / (left @ right)
        high, value, tolerance = shift, weights @ gains + exchange, weights @ noise
        # The dense elimination subtracts as soon as the sum of a row is above the shift.
        if (gains - shift > (0.1 if dense else 1e3) * (abs(T.diagonal()) + abs(shift))).any():
            return value, right, None
        if abs(weights - previous).sum() < 1e-12 and abs(high - value) < 1e3 * tolerance:
            return value, right, left
        shift = value + max((high - value) / 100, tolerance)
        shift = shift if low < shift <= high else (low + high) / 2
    return np.array(np.nan), None, None


def _row_sums(matrix: SparseMatrix, n: int) -> np.ndarray:
    """Sum each row, with twice the digits of float64.

    The leading parts of the entries are rounded to one grid, so that they add up exactly. See Rump,
    Ogita and Oishi, SIAM J. Sci. Comput. 31, 189 (2008).
    """
    size = np.ldexp(4.0, np.frexp(np.bincount(matrix.row, np.abs(matrix.value), n))[1])[matrix.row]
    leading = (size + matrix.value) - size
    return np.bincount(matrix.row, leading, n) + np.bincount(matrix.row, matrix.value - leading, n)


def _dense_inverse(rates: np.ndarray, leaks: np.ndarray) -> Callable[..., np.ndarray]:
    """Return `solve(b, trans)` for the matrix with −rates off its diagonal and these row sums."""
    n = len(leaks)
    with_root = np.pad(np.column_stack([rates, leaks]), ((0, 1), (0, 0)))
    inverse = dense_totals(with_root, np.eye(n + 1, n), n)[:n]
    return lambda b, trans="N": inverse @ b if trans == "N" else b @ inverse
