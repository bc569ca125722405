"""How a series is written, and when its last term is too large."""

from collections.abc import Callable

import numpy as np

MAX_LAST_TERM = 0.1


def format_series(series: np.ndarray, power: Callable[[int], str], zeros: bool = True) -> str:
    """Write a series as `a + b ε + …`. Rounding counts as zero, and is shown only with `zeros`."""
    if np.isinf(series).any():
        return "inf"
    series = np.where(abs(series) < 64 * np.finfo(series.dtype).eps * abs(series).max(), 0, series)
    terms = [
        f"{'−' if a < 0 else '+'} {abs(a):.6g}{power(k)}"
        for k, a in enumerate(series)
        if a or zeros
    ]
    return " ".join([*(terms or ["0"]), "+ …"]).removeprefix("+ ")
