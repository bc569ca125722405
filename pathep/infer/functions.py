"""Nested sets of basis functions, in order of degree."""

import dataclasses
import itertools
import math

import numpy as np

_MOST_DEGREE = {False: 12, True: 40}  # of a polynomial, and of a Fourier series
_SATURATION = 3.0  # standard deviations

Term = tuple[tuple[int, int], ...]  # a product of factors (coordinate, index in its family)


@dataclasses.dataclass(frozen=True)
class Basis:
    """Products of one function of each coordinate.

    On a ring those are 1, cos z, sin z, cos 2z, ...; on a line, 1, z, T₂(u), T₃(u), ..., with
    Chebyshev polynomials of u = z / √(z² + 9), which stay bounded in the rarely visited tails.
    """

    periodic: tuple[bool, ...]
    terms: tuple[Term, ...]
    sizes: tuple[int, ...]  # the number of terms up to each degree, from degree 1

    def __len__(self) -> int:
        return self.sizes[-1]

    @property
    def degree(self) -> int:
        return len(self.sizes)

    def up_to(self, degree: int) -> "Basis":
        return Basis(self.periodic, self.terms[: self.sizes[degree - 1]], self.sizes[:degree])

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """From (dim, n) to (len(self), n)."""
        values = np.empty((len(self), z.shape[1]))
        rows = dict(zip(self.terms, values, strict=True))
        rows[()][:] = 1
        u = None if len(self.sizes) == 1 else z / np.sqrt(z * z + _SATURATION**2)
        for term, row in itertools.islice(rows.items(), 1, None):
            if len(term) > 1:
                np.multiply(rows[term[:-1]], rows[term[-1:]], out=row)
                continue
            ((i, k),) = term
            earlier = lambda j, i=i: rows[((i, j),) if j else ()]
            if self.periodic[i] and k <= 2:
                (np.cos if k == 1 else np.sin)(z[i], out=row)
            elif self.periodic[i]:  # f((n + 1) z) = 2 cos z f(n z) − f((n − 1) z)
                row[:] = 2 * earlier(1) * earlier(k - 2) - (k != 4) * earlier(max(k - 4, 0))
            elif k == 1 or u is None:
                row[:] = z[i]
            else:
                last, before = (u[i] if j == 1 else earlier(j) for j in (k - 1, k - 2))
                row[:] = 2 * u[i] * last - before
        return values


def ladder(periodic: np.ndarray, most: int) -> Basis:
    """All degrees that fit in `most` functions, and the first in any case.

    Where the products of the second degree would not fit, as in many dimensions, each function
    depends on one coordinate only, and the degree stops at three.
    """
    flags, dim = tuple(map(bool, periodic)), len(periodic)
    additive = math.comb(dim + sum(flags) + 2, 2) - 3 * sum(flags) > most
    terms: list[Term] = [()]
    sizes: list[int] = []
    for degree in range(1, 4 if additive else _MOST_DEGREE[all(flags)] + 1):
        if additive:
            choices = [(i,) * degree for i in range(dim)]
        elif sizes and len(terms) + math.comb(dim + degree - 1, degree) > most:
            break
        else:
            choices = list(itertools.combinations_with_replacement(range(dim), degree))
        new = [term for choice in choices for term in _terms(choice, flags)]
        if sizes and len(terms) + len(new) > most:
            break
        terms += new
        sizes.append(len(terms))
    return Basis(flags, tuple(terms), tuple(sizes))


def _terms(choice: tuple[int, ...], periodic: tuple[bool, ...]) -> list[Term]:
    """The products whose degree in each coordinate is the number of times it is chosen."""
    factors = []
    for i in sorted(set(choice)):
        n = choice.count(i)
        factors.append([(i, 2 * n - 1), (i, 2 * n)] if periodic[i] else [(i, n)])
    return list(itertools.product(*factors))
