"""Plots of a loop expansion beside exact values, and of a spectrum."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from pathep._checks import describe
from pathep._types import AnyArray, ArrayLike, Scalar
from pathep.doi_peliti import LoopExpansion
from pathep.estimate import Estimate
from pathep.exact import Spectrum
from pathep.infer import Inference
from pathep.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LABELS = 10

_Exact: TypeAlias = Callable[[float], Scalar | Estimate] | Iterable[Scalar | Estimate]


def loop_expansion(
    series: LoopExpansion,
    volumes: ArrayLike,
    *,
    exact: _Exact | None = None,
    species: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw Ṡ_i/V against 1/V, with a curve for each order of the series.

    Args:
        series: What `pp.doi_peliti.loop_expansion` returned.
        volumes: The volumes at which to compare. The curves run from the smallest to V = ∞.
        exact: The values to compare with: a function of V, or one value per volume. Each may be
            an `Estimate`, which gets a bar of two standard errors.
        species: Draw the mean count of this species instead.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If `series` is not a `LoopExpansion`.
        ValueError: If a volume is not positive, if the species is unknown, if `exact` has another
            length, or if the entropy production is infinite.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> pairs = pp.ReactionNetwork({"0 <-> X": (2, 1.5), "2 X <-> 3 X": (1, 0.5)})
        >>> series = pp.doi_peliti.loop_expansion(pairs, start=[1.5])
        >>> len(pp.plot.loop_expansion(series, [4, 8], ax=Figure().add_subplot()).lines)
        2
    """
    if not isinstance(series, LoopExpansion):
        raise TypeError(f"series must be a LoopExpansion; got {describe(series)}.")
    V = np.atleast_1d(canvas.values("volumes", volumes))
    if V.ndim != 1 or not (V.size and (V > 0).all()):
        raise ValueError(f"volumes must be a list of positive numbers; got {volumes}.")
    terms: ArrayLike
    if species is None:
        terms, name = series.entropy_production, rf"$\dot S_\mathrm{{i}} / V$ ({canvas.RATE_UNIT})"
    elif species in series.species:
        terms = series.mean[:, series.species.index(species)]
        name = f"mean count of {canvas.literal(species)} / $V$"
    else:
        raise ValueError(f"species must be one of {series.species}; got {species!r}.")
    if np.isinf(terms := canvas.values("series", terms)).any():
        raise ValueError("The entropy production is infinite. Draw a mean, with species=.")
    points = None if exact is None else _per_volume(exact, V)

    ax, inverse = canvas.axes(ax), np.linspace(0, 1.05 / V.min(), 100)
    for k in range(len(terms)):
        label = ("tree level", "1 loop")[k] if k < 2 else f"{k} loops"
        ax.plot(inverse, np.polynomial.polynomial.polyval(inverse, terms[: k + 1]), label=label)
    if points is not None:
        bars, label = (2 * points[1], "paths") if points[1].any() else (None, "exact")
        ax.errorbar(1 / V, points[0], bars, fmt="ko", ms=4, label=label)
    ax.set(xlabel="$1/V$", ylabel=name)
    canvas.legend(ax)
    return ax


def _per_volume(exact: _Exact, V: np.ndarray) -> np.ndarray:
    """Return two rows: the exact values and their errors, each divided by V."""
    given = [exact(v) for v in V] if callable(exact) else exact
    pairs = [(a.value, a.stderr) if isinstance(a, Estimate) else (a, 0) for a in given]
    if len(pairs) != len(V) or any(np.ndim(value) for value, _ in pairs):
        raise ValueError(f"exact must give one number for each of the {len(V)} volumes.")
    return canvas.values("exact", pairs).T / V


def spectrum(
    omega: ArrayLike | Inference, result: Spectrum | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the density of the entropy production over the frequencies.

    Positive frequencies that span two decades get a logarithmic axis, and ωσ/π is drawn, so that
    the area under the curve is still the rate. A result without that density, as of a model that
    jumps, is drawn as the power Sᵢᵢ of each component.

    Args:
        omega: The frequencies, `(n,)`. Or, alone, what `pp.infer.entropy_production` returned by
            the spectral method: each band is then drawn, with two standard errors round it.
        result: What `pp.exact.spectrum` returned for them.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If `result` is not a `Spectrum`.
        ValueError: If `omega` does not fit `result`, or is an inference by another method.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> swirl = pp.Diffusion(lambda x, t: jnp.array([x[1] - x[0], -x[0] - x[1]]), [1.0, 1.0])
        >>> omega = np.geomspace(0.01, 100)
        >>> result = pp.exact.spectrum(swirl, omega)
        >>> pp.plot.spectrum(omega, result, ax=Figure().add_subplot()).get_xscale()
        'log'
    """
    if isinstance(omega, Inference) and result is None:
        return _bands(omega, ax)
    if not isinstance(result, Spectrum):
        raise TypeError(f"result must be what pp.exact.spectrum returns; got {describe(result)}.")
    omega = canvas.values("omega", cast(ArrayLike, omega))
    sigma = result.entropy_production
    shape = result.power.shape[:-2] if sigma is None else np.shape(sigma)
    if omega.ndim != 1 or omega.shape != shape:
        raise ValueError(
            f"omega must be the row of frequencies of the result, which has shape {shape}; "
            f"got shape {omega.shape}."
        )
    order, wide = np.argsort(omega), 0 < 100 * omega.min() <= omega.max()
    if sigma is None:
        return _powers(omega[order], result.power[order], "log" if wide else "linear", ax)
    density = canvas.values("result", sigma)
    height = (density * omega / np.pi if wide else density)[order]
    ax = canvas.axes(ax)
    [line] = ax.plot(omega[order], height)
    ax.fill_between(omega[order], height, color=line.get_color(), alpha=0.2, lw=0)
    name = (
        rf"$\omega \sigma(\omega) / \pi$ ({canvas.RATE_UNIT})"
        if wide
        else r"$\sigma(\omega)$ ($k_\mathrm{B}$)"
    )
    ax.set(xlabel=r"frequency $\omega$", ylabel=name, xscale="log" if wide else "linear")
    return ax


def _powers(omega: np.ndarray, power: AnyArray, scale: str, ax: Axes | None) -> Axes:
    """Draw the diagonal of the cross-spectrum."""
    powers, ax = canvas.values("result", power.diagonal(0, 1, 2).real), canvas.axes(ax)
    for i, height in enumerate(powers.T):
        ax.plot(omega, height, label=f"$i$ = {i}")
    if 1 < powers.shape[1] <= _MAX_LABELS:
        ax.legend()
    name = r"power $S_{ii}(\omega)$"
    ax.set(xlabel=r"frequency $\omega$", ylabel=name, xscale=scale, yscale=scale)
    return ax


def _bands(result: Inference, ax: Axes | None) -> Axes:
    """Draw each band's share of the rate per unit of ln ω."""
    if result.omega is None or result.by_frequency is None:
        raise ValueError(f'result must come from method="spectral"; got "{result.method}".')
    edges = np.maximum(result.omega, result.omega[1] / 4)
    shares, widths = result.by_frequency, np.diff(np.log(edges))
    height, error = shares.value / widths, 2 * shares.stderr / widths
    ax = canvas.axes(ax)
    colour = ax.stairs(height, edges, baseline=None).get_edgecolor()
    ax.stairs(height + error, edges, baseline=height - error, fill=True, color=colour, alpha=0.2)
    name = rf"rate per $\ln \omega$ ({canvas.RATE_UNIT})"
    ax.set(xlabel=r"frequency $\omega$", ylabel=name, xscale="log")
    return ax
