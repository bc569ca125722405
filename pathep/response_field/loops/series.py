"""The result of an expansion in the noise."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._jax.tracers import concrete_or_none
from pathep._types import ArrayLike
from pathep.loops.series import MAX_LAST_TERM, format_series

_SHOWN = 3
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


class AtNoise(NamedTuple):
    """A series summed at given values of ε, whose shape comes first in each field.

    Attributes:
        mean: The mean state.
        covariance: Its covariance.
        entropy_production: Ṡ_i.
    """

    mean: Array
    covariance: Array
    entropy_production: Array


class NoiseExpansion(eqx.Module):
    """A steady state with the noise εD. Along the first axis, term k is the coefficient of εᵏ.

    `loop_expansion` returns one. For a `Field`, each result is per site. The arguments of the
    constructor are its attributes.

    Attributes:
        mean: The mean, `(terms, *state)`, or `(terms, components)` for a field.
        covariance: The covariance of the flattened state, or of the components at one site,
            `(terms, n, n)`. Its term 0 is zero.
        entropy_production: Ṡ_i, `(terms,)`, or `(terms, *grid)` by wavevector.

    >>> well = pp.Diffusion(lambda x, t: -x - x**3, 0.01)
    >>> pp.response_field.loop_expansion(well, start=0.0, order=2)
    NoiseExpansion
      mean[0] = 0 + …
      variance[0] = 0.01 ε − 0.0003 ε² + …
      entropy production = 0 + …
    """

    mean: Array
    covariance: Array
    entropy_production: Array
    _next_variance: Array
    """The first term of the variances that `covariance` lacks."""
    _whole_rate: Array
    """Ṡ_i, summed over any shares."""

    def at(self, epsilon: ArrayLike = 1.0) -> AtNoise:
        """Sum the series for the noise εD.

        Args:
            epsilon: ε, a number that is not negative, or an array of them. The model as written
                has ε = 1.

        Returns:
            The sums `.mean`, `.covariance` and `.entropy_production`, each with the shape of
            `epsilon` in front.

        Raises:
            ValueError: If ε is negative or not finite.

        Warns:
            AccuracyWarning: If the last term is large, as in `loop_expansion`.

        >>> well = pp.Diffusion(lambda x, t: -x - x**3, 0.01)
        >>> series = pp.response_field.loop_expansion(well, start=0.0, order=2)
        >>> print(f"{series.at(2).covariance[0, 0]:.4f}")
        0.0188
        """
        e = _checks.parameter("epsilon", epsilon)
        error = lambda: f"epsilon must be finite and not negative; got {e}."
        e = _checks.checked(e, (e >= 0) & (np.inf > e), error).astype(self.mean.dtype)
        if (concrete := concrete_or_none((self, e))) is not None:
            warn_of_large_terms(concrete[0], float(np.max(concrete[1])))
        powers = jnp.stack([e**k for k in range(len(self.mean))], axis=-1)
        total = lambda terms: jnp.tensordot(powers, terms, 1, precision="highest")
        rate = self.entropy_production
        rate = jnp.where(jnp.isinf(rate).any(), jnp.inf, total(rate))
        return AtNoise(total(self.mean), total(self.covariance), rate)

    def __repr__(self) -> str:
        if (concrete := concrete_or_none(self)) is None:
            return "NoiseExpansion(traced)"
        means, variances, rate = _series_of(concrete)
        widths = np.sqrt(abs(variances[:, 1:2]))
        means = np.where(abs(means) < 64 * np.finfo(means.dtype).eps * widths, 0, means)
        power = lambda k: ("", " ε")[k] if k < 2 else " ε" + str(k).translate(_SUPERSCRIPTS)
        rows = {f"mean[{i}]": row for i, row in enumerate(means[:_SHOWN])}
        rows |= {f"variance[{i}]": row[:-1] for i, row in enumerate(variances[:_SHOWN])}
        rows |= {"entropy production": rate}
        lines = [
            f"  {name} = {format_series(row, power, zeros=False)}" for name, row in rows.items()
        ]
        more = len(means) - _SHOWN
        return "\n".join(
            ["NoiseExpansion", *lines, *[f"  and {more} more coordinates"] * (more > 0)]
        )


def _series_of(series: NoiseExpansion) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the terms of each mean, of each variance with its next term, and of the whole rate."""
    means = np.reshape(series.mean, (len(series.mean), -1))
    variances = np.vstack([np.diagonal(series.covariance, axis1=1, axis2=2), series._next_variance])
    return means.T, variances.T, np.asarray(series._whole_rate)


def warn_of_large_terms(series: NoiseExpansion, epsilon: float) -> None:
    """Warn if the term with the most loops is not small beside the sum of those before it."""
    finite = (np.where(np.isinf(a), 0, a) for a in _series_of(series)[1:])
    variances, rate = (a * epsilon ** np.arange(a.shape[-1]) for a in finite)
    rows = {"Ṡ_i": rate} | {f"variance[{i}]": row for i, row in enumerate(variances)}
    for name, terms in rows.items():
        last, rest = terms[-1], terms[:-1].sum()
        is_first = not abs(terms[:-1]).sum() > np.finfo(series.mean.dtype).eps * abs(last)
        if not is_first and abs(last) > MAX_LAST_TERM * abs(rest):
            return _checks.warn(
                f"At ε = {epsilon:g} the last term computed for {name}, {last:.3g}, is not "
                f"small beside the sum before it, {rest:.3g}. Each term is right, but the series "
                "is asymptotic, so its sum may be far off: use pp.exact, or pp.entropy_production."
            )
    return None
