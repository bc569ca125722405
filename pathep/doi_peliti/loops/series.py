"""The result of a loop expansion."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._jax.tracers import concrete_or_none
from pathep._types import ArrayLike
from pathep.loops.series import MAX_LAST_TERM, format_series

_SPECIES_SHOWN = 3


class AtVolume(NamedTuple):
    """A loop expansion summed at given volumes, whose shape comes first in each field.

    Attributes:
        mean: The mean counts, `(..., species)`.
        covariance: Their covariance, `(..., species, species)`.
        entropy_production: Ṡ_i, `(...)`.
    """

    mean: Array
    covariance: Array
    entropy_production: Array


class LoopExpansion(eqx.Module):
    """A steady state in powers of 1/V. Along the first axis, term k is the coefficient of V^(1−k).

    `loop_expansion` returns one. The arguments of the constructor are its attributes.

    Attributes:
        mean: The mean counts, `(terms, species)`.
        covariance: Their covariance, `(terms, species, species)`. Its last term needs one more sum
            over wavevectors than the rest, so by default it is left out where that is expensive.
        entropy_production: Ṡ_i, `(terms,)`.
        species: The names of the species.

    >>> pairs = pp.ReactionNetwork({"0 <-> X": (2, 1.5), "2 X <-> 3 X": (1, 0.5)})
    >>> pp.doi_peliti.loop_expansion(pairs, start=[1.5])
    LoopExpansion
      mean X = 1.65063 V − 0.268938 + …
      variance X = 2.0671 V − 0.345637 + …
      entropy production = 0.192979 V − 0.163568 + …
    """

    mean: Array
    covariance: Array
    entropy_production: Array
    species: tuple[str, ...] = eqx.field(static=True)

    def at(self, volume: ArrayLike) -> AtVolume:
        """Sum the series at one volume or several.

        Args:
            volume: V, a positive number or an array of them.

        Returns:
            The sums `.mean`, `.covariance` and `.entropy_production`, each with the shape of
            `volume` in front.

        Raises:
            ValueError: If a volume is not finite and positive.

        Warns:
            AccuracyWarning: If the last term of a mean, a variance or Ṡ_i is over a tenth of the
                sum.

        >>> pairs = pp.ReactionNetwork({"0 <-> X": (2, 1.5), "2 X <-> 3 X": (1, 0.5)})
        >>> print(pp.doi_peliti.loop_expansion(pairs, start=[1.5]).at(20).mean.round(2))
        [32.74]
        """
        V = _checks.parameter("volume", volume)
        error = lambda: f"volume must be finite and positive; got {V}."
        V = _checks.checked(V, (V > 0) & (np.inf > V), error).astype(self.mean.dtype)
        if (concrete := concrete_or_none((self, V))) is not None:
            concrete[0]._warn_of_large_terms(float(np.min(concrete[1])))

        def total(terms: Array) -> Array:
            powers = jnp.stack([V ** (1 - k) for k in range(len(terms))], axis=-1)
            return jnp.tensordot(powers, terms, 1, precision="highest")

        return AtVolume(*map(total, (self.mean, self.covariance, self.entropy_production)))

    def _rows(self, n_species: int) -> dict[str, np.ndarray]:
        """Return the series of Ṡ_i, and those of the first `n_species` species, by name."""
        names = list(enumerate(self.species[:n_species]))
        mean, covariance = np.asarray(self.mean), np.asarray(self.covariance)
        rows = {f"mean {name}": mean[:, i] for i, name in names}
        rows |= {f"variance {name}": covariance[:, i, i] for i, name in names}
        return rows | {"entropy production": np.asarray(self.entropy_production)}

    def _warn_of_large_terms(self, V: float) -> None:
        rounding = 1e3 * np.finfo(self.mean.dtype).eps * np.abs(self.mean).max()
        for name, series in self._rows(len(self.species)).items():
            terms = series * V ** (1.0 - np.arange(len(series)))
            matters = len(terms) > 1 and np.isfinite(terms).all() and abs(series[-1]) > rounding
            if matters and abs(terms[-1]) > MAX_LAST_TERM * abs(terms.sum()):
                return _checks.warn(
                    f"At volume {V:g} the last term of the {name}, {terms[-1]:.3g}, is not small "
                    f"beside the sum, {terms.sum():.3g}. The series is asymptotic, so more terms "
                    "may not help: use pp.exact, or pp.entropy_production."
                )
        return None

    def __repr__(self) -> str:
        if (concrete := concrete_or_none(self)) is None:
            return f"LoopExpansion({len(self.species)} species, traced)"
        power = lambda k: (" V", "", "/V")[k] if k < 3 else f"/V^{k - 1}"
        rows = [
            f"  {name} = {format_series(row, power)}"
            for name, row in concrete._rows(_SPECIES_SHOWN).items()
        ]
        more = len(self.species) - _SPECIES_SHOWN
        return "\n".join(["LoopExpansion", *rows, *[f"  and {more} more species"] * (more > 0)])
