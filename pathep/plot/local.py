"""Where in state space entropy is produced."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pathep._checks import describe
from pathep.infer import Inference

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATE = r"local entropy production ($k_\mathrm{B}$ / time)"
_MOST_LABELS = 30


def local_entropy_production(result: Inference, *, ax: Axes | None = None) -> Axes:
    """Draw the fitted local rate σ(x) = v·D⁻¹·v where the recording has been.

    Discrete states get a bar each. One coordinate gets a curve, over a histogram of the frames.
    Two or more get a sample of the frames in the plane of the first two, coloured by σ(x).

    Args:
        result: What `pathep.infer.entropy_production` returned.
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> from matplotlib.figure import Figure
        >>> from pathep.plot import local_entropy_production
        >>> hops = np.random.default_rng(0).choice([1, -1], size=1000, p=[0.7, 0.3])
        >>> result = pp.infer.entropy_production(pp.JumpPath(hops.cumsum() % 3, np.arange(1001.0)))
        >>> local_entropy_production(result, ax=Figure().add_subplot()).get_xlabel()
        'state'
    """
    if not isinstance(result, Inference):
        raise TypeError(
            f"result must come from pathep.infer.entropy_production; got {describe(result)}."
        )
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError('plots need matplotlib: pip install "pathep[plot]"') from error
        ax = plt.subplots(layout="constrained")[1]
    if result.method == "counts":
        _bars(result, ax)
    elif result.states.shape[1] == 1:
        _curve(result, ax)
    else:
        _cloud(result, ax)
    return ax


def _bars(result: Inference, ax: Axes) -> None:
    states = result.states
    ax.bar(np.arange(len(states)), result.local(states))
    shown = np.arange(0, len(states), -(-len(states) // _MOST_LABELS))
    labels = [",".join(f"{value:g}" for value in states[i]) for i in shown]
    ax.set_xticks(shown, labels, rotation=90 if len("".join(labels)) > 40 else 0)
    ax.set(xlabel="state", ylabel=_RATE)


def _curve(result: Inference, ax: Axes) -> None:
    x, (period,) = result.states[:, 0], result.period
    ends = (0.0, period) if np.isfinite(period) else tuple(np.quantile(x, [0.002, 0.998]))
    grid = np.linspace(ends[0], ends[1], 400)
    rate = result.local(grid)
    visits, edges = np.histogram(x, 60, ends)
    heights = visits / visits.max() * rate.max() / 2
    ax.stairs(heights, edges, fill=True, color="0.85", label="time spent (not to scale)")
    ax.plot(grid, rate, label="fitted rate")
    ax.set(xlabel="$x$", ylabel=_RATE, xlim=ends)
    ax.legend(frameon=False)


def _cloud(result: Inference, ax: Axes) -> None:
    states = result.states
    rate = result.local(states)
    points = ax.scatter(
        states[:, 0], states[:, 1], c=rate, s=8, linewidths=0, vmin=0, vmax=np.quantile(rate, 0.99)
    )
    ax.figure.colorbar(points, ax=ax, label=_RATE, extend="max")
    ax.set(xlabel="$x_0$", ylabel="$x_1$")
