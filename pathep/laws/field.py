"""The Onsager–Machlup law of a field, whose log-ratio also splits among its Fourier modes."""

import jax.numpy as jnp
from jax import Array

from pathep.laws.base import BothWays
from pathep.laws.onsager_machlup import OnsagerMachlup, odd_factors
from pathep.steps import Step


class FieldLaw(OnsagerMachlup):
    @property
    def resolves(self) -> dict[str, tuple[int, ...]]:
        return super().resolves | {"wavevector": self.generator.shape[1:]}

    def shares(self, step: Step, resolve: str) -> tuple[BothWays, None]:
        """The odd part is a scalar product, which Parseval's theorem splits. Any divergence of
        the reversible drift belongs to no mode, and is shared evenly."""
        if resolve != "wavevector":
            return super().shares(step, resolve)
        move, force, expansion = odd_factors(self.generator, step)
        odd = (_modes(move).conj() * _modes(force)).real.sum(axis=0)
        odd += jnp.sum(expansion) / odd.size
        return BothWays(odd, self._if_reversible(step, -odd)), None


def _modes(field: Array) -> Array:
    return jnp.fft.fftn(field, axes=range(1, field.ndim), norm="ortho")
