"""What an inference returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from pathep.estimate import Estimate, with_error
from pathep.infer.blocks import Rate

HIDDEN_VARIABLES = "Hidden variables, if there are any, make this a lower bound."

Transition = tuple[tuple[float, ...], tuple[float, ...], int]


class TooCoarse(str):
    """A doubt that accounts for any change of the rate with the frame interval."""


class Fit(NamedTuple):
    """What a method for continuous positions finds."""

    rate: Rate
    drift: tuple[float, float]  # on every second frame, and its error
    local: Callable[[np.ndarray], np.ndarray] | None  # from reduced positions (dim, n) to (n,)
    description: str
    doubts: list[str]
    shares: dict[str, Any] | None = None  # further fields of the `Inference`


class Inference(Estimate):
    """An `Estimate` of the entropy production rate of a recording, and where it is produced.

    `bias` is the estimate from every second frame minus that from every frame.

    Attributes:
        method: "basis", "neural", "spectral", "inertial" or "counts".
        reason: Why `"auto"` chose it. It is empty if the method was asked for.
        fit: One line on what was fitted.
        local: The fitted local rate σ(x) = v·D⁻¹·v, with v the mean velocity at x, as a function
            from `(..., dim)` to `(...)`. Its average over the frames is the rate, plus the noise
            of the fit. For "counts", a state's half of each transition it takes part in, per
            time spent there. For "inertial", the heat over the temperature at each position.
            "spectral" has none.
        states: Where `local` is supported: a sample of the frames, or the distinct states,
            `(n, dim)`.
        period: The period of each coordinate, `(dim,)`, inf where it has none.
        doubts: The warnings that were given.
        one_way: `(source, target, count)` for each transition never seen in reverse.
        omega: For "spectral", the edges of its bands of angular frequency.
        by_frequency: An `Estimate` of each band's share of the rate.
        by_wavevector: For a field, one of each wavevector's, in the order of the FFT.

    >>> path = pp.JumpPath([0, 1, 0] * 40, np.arange(121.0))
    >>> result = pp.infer.entropy_production(path)
    >>> result.method, result.consistent_with_zero, result.states.tolist()
    ('counts', True, [[0], [1]])
    """

    method: str = eqx.field(static=True, kw_only=True)
    fit: str = eqx.field(static=True, kw_only=True)
    local: Callable[[Any], np.ndarray] = eqx.field(static=True, kw_only=True)
    states: np.ndarray = eqx.field(kw_only=True)
    period: np.ndarray = eqx.field(kw_only=True)
    doubts: tuple[str, ...] = eqx.field(static=True, default=())
    one_way: tuple[Transition, ...] = eqx.field(static=True, default=())
    reason: str = eqx.field(static=True, default="", kw_only=True)
    omega: np.ndarray | None = eqx.field(default=None, kw_only=True)
    by_frequency: Estimate | None = eqx.field(default=None, kw_only=True)
    by_wavevector: Estimate | None = eqx.field(default=None, kw_only=True)

    @property
    def consistent_with_zero(self) -> bool:
        """Whether the 95% interval reaches down to zero."""
        return bool(self.value <= 1.96 * self.stderr) and not self.one_way

    def __repr__(self) -> str:
        return "\n".join([summary(self), *(f"Warning: {doubt}" for doubt in self.doubts)])


def summary(result: Inference, per: str = "unit time") -> str:
    """The result in a few lines, without its doubts."""
    rate = f"{with_error(result.value, result.stderr)} k_B per {per}"
    if result.one_way:
        rate = f"at least {rate} (a lower bound: some transitions have no reverse)"
    elif result.consistent_with_zero:
        rate += ", consistent with zero"
    lines = [f"Entropy production: {rate}", f"Method: {result.method} ({result.fit})"]
    lines[1] += f", since {result.reason}" if result.reason else ""
    if np.isnan(result.bias):
        lines.append("Drift with the frame interval: could not be measured")
    elif result.bias or result.bias_stderr:
        drift = with_error(result.bias, result.bias_stderr)
        lines.append(f"Drift with the frame interval: {drift} (not subtracted)")
    return "\n".join([*lines, HIDDEN_VARIABLES])
