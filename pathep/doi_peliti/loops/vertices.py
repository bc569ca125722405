"""The vertices of a network, with φ = V (c + ηξ), η = V^(−1/2) and the response field φ̃ = φ† − 1.

Reactions happen within one site, so their vertices are the same for all wavevectors.

A conserved total ℓ·n does not fluctuate, so ℓ·(φ†φ − n₀) annihilates the steady state. H is given
one more term with that factor. It makes the total decay, and leaves the steady state unchanged.
"""

import functools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep.doi_peliti.loops.theory import Theory
from pathep.loops.expansion import Gaussian
from pathep.loops.tensors import Piece, einsum, on_leg
from pathep.loops.tree import TreeLevel


def gaussian_moments(gaussian: Gaussian, k: int) -> Iterator[tuple[int, Array]]:
    """Yield the terms of (μ·∇ + ½ C:∇∇)ᵏ/k! at one site, each as a degree and a flat tensor."""
    half = gaussian.covariance.mean(axis=-1).real.ravel() / 2
    for i in range(k + 1):
        factors = [gaussian.mean] * (k - i) + [half] * i
        product = functools.reduce(jnp.kron, factors, jnp.ones(1, half.dtype))
        yield k + i, product / (math.factorial(i) * math.factorial(k - i))


class NetworkVertices:
    """The derivatives of j, where H = φ̃·j."""

    def __init__(self, theory: Theory, tree: TreeLevel):
        self.theory, self.tree = theory, tree

    def has(self, a: int, b: int, k: int) -> bool:
        most_a, most_b = self.theory.degrees
        return a < max(most_a, 2) and b + k <= max(most_b, 1) and a + b + k > 0

    def vertex(self, a: int, b: int, k: int, gaussian: Gaussian, piece: Piece | None) -> Array:
        theory, space, (c, decay_rate) = self.theory, self.theory.space, self.tree[:2]
        if (a, b, k) == (0, 1, 0):
            return theory.jacobians(c, decay_rate).reshape(space.sites, -1).T
        legs = space.legs(1 + a + b, piece)
        shape = (space.n ** (1 + a + b), max(map(len, legs)))
        spread = lambda local: jnp.broadcast_to(local.reshape(-1, 1), shape).astype(
            space.dtype(c.dtype)
        )
        terms = [
            einsum("ij,j->i", theory.vertex(c, a + 1, b + degree).reshape(shape[0], -1), weight)
            for degree, weight in gaussian_moments(gaussian, k)
            if b + degree <= theory.degrees[1]
        ]
        vertex = spread(sum(terms, jnp.zeros(shape[0], c.dtype)) / (a + 1))
        if theory.conserved is None or a != 1 or b + k > 1:
            return vertex
        # This is the derivative of −decay_rate ℓℓ·(φ̃φ), which is added to j for each total.
        same = np.eye(space.n, dtype=c.dtype)
        local = same[:, :, None] * same[None] if b else jnp.diag(gaussian.mean if k else c)
        decay = jnp.moveaxis(decay_rate * theory.conserved, 0, -1).astype(vertex.dtype)
        return vertex - on_leg(space.at(decay, legs[0]), spread(local), 0)
