"""Running sums that keep their digits in float32."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Sum(NamedTuple):
    """A sum and, in float32, what rounding has dropped from it (Kahan's method)."""

    value: Array
    dropped: Array | None

    @classmethod
    def of(cls, value: Array) -> "Sum":
        return cls(value, jnp.zeros_like(value) if value.dtype == jnp.float32 else None)

    def plus(self, term: Array) -> "Sum":
        if self.dropped is None:
            return Sum(self.value + term, None)
        term = term + self.dropped
        value = self.value + term
        return Sum(value, jnp.where(jnp.isfinite(value), term - (value - self.value), 0))

    def short_of(self, target: Array) -> Array:
        """`target − sum`, exact even where the two are large and close."""
        gap = target - self.value
        return gap if self.dropped is None else gap - self.dropped
