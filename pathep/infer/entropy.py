"""`entropy_production`: choose the method, run it, and say what speaks against its answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pathep import _checks
from pathep.infer import basis, camera, counts, neural, stationarity
from pathep.infer.frames import gather
from pathep.infer.result import Inference, TooCoarse
from pathep.paths import JumpPath, Path

_TOLERATED_DRIFT = 0.1  # of the rate, on every second frame


def entropy_production(
    path: Path | JumpPath,
    *,
    method: str = "auto",
    period: Any = None,
    key: jax.Array | None = None,
) -> Inference:
    """The steady-state entropy production rate of recorded trajectories, with no model.

    For overdamped motion with mean local velocity v(x) and diffusion D(x), and for jumps that
    occur N_nm times in a time T,

        σ = ⟨v·D⁻¹·v⟩,        σ = (1/T) Σ_{n<m} (N_nm − N_mn) ln(N_nm / N_mn).

    Every coordinate is taken to be even under time reversal. Hidden variables make the result a
    lower bound. An `AccuracyWarning` says when sampling is too coarse, the data are not
    stationary, or a transition is never seen in reverse.

    Args:
        path: One track or a batch of tracks of the same system, evenly sampled apart from masked
            or dropped frames; or a `JumpPath`.
        method: "basis" projects the current on functions chosen on held-out data. "neural" trains
            a network on the bound ⟨ΔS − exp(−ΔS) + 1⟩. Both correct for localisation noise and
            motion blur. "counts" is for discrete states. "auto" takes "counts" for those, and
            otherwise "basis".
        period: The period of every coordinate, or of each, with None where there is none.
            Positions may be wrapped or unwrapped.
        key: A JAX key, for "neural" only.

    Returns:
        An `Inference`: the rate per track in k_B per unit of `path.t`, its standard error, its
        drift with the frame interval as `bias`, and the local rate as the function `local`.

    Examples:
        A particle driven round a ring at v = 2 with D = 0.5 produces v²/D = 8.

        >>> steps = 2 * 0.01 + np.sqrt(2 * 0.5 * 0.01) * np.random.default_rng(0).normal(size=10**5)
        >>> result = pp.infer.entropy_production(pp.Path(steps.cumsum(), 0.01), period=2 * np.pi)
        >>> abs(result.value - 8) < 3 * result.stderr < 1
        True
    """
    if not isinstance(path, Path | JumpPath):
        raise TypeError(
            f"path must be a Path or a JumpPath; got {_checks.describe(path)}. Wrap positions as "
            "pathep.Path(x, dt), or load a file with pathep.read_paths."
        )
    if _checks.is_traced(path, period, key):
        raise TypeError("path must hold values, not tracers: the fit adapts itself to the data.")
    _checks.choice("method", method, ("auto", "basis", "neural", "counts"))
    if not path.x.size:
        raise ValueError(f"path must hold some states; got x of shape {path.x.shape}.")
    if isinstance(path, JumpPath):
        _checks.choice("method, for a JumpPath,", method, ("auto", "counts"))
        result = counts.from_jumps(path, period)
    elif method == "counts" or (method == "auto" and counts.looks_discrete(path, period)):
        result = counts.from_frames(path, period)
    else:
        result = _continuous(path, period, _checks.random_key(key) if method == "neural" else None)
    doubts = tuple(map(str, result.doubts))
    if not any(isinstance(doubt, TooCoarse) for doubt in result.doubts):
        doubts += _drifts(result)
    for doubt in doubts:
        _checks.warn(doubt)
    t = np.asarray(path.t)
    return dataclasses.replace(
        result,
        doubts=doubts,
        local=_on_any_shape(result.local, len(result.period)),
        t=np.array([np.nanmin(t), np.nanmax(t)]),
    )


def _continuous(path: Path, period: Any, key: jax.Array | None) -> Inference:
    frames = gather(path, period)
    full, thinned, doubts = camera.measure(frames)
    if key is None:
        fit = basis.fit(frames, full, thinned)
    else:
        fit = neural.fit(frames, full, thinned, key)
    if path.mode is not None:
        doubts.append("path.mode is not used, so the modes count as a hidden variable.")
    states = frames.x[frames.sample(5000)]
    ring = frames.periodic
    states[:, ring] %= frames.period[ring].astype(states.dtype)
    units = dataclasses.replace(frames, x=states, ahead=np.empty(0))  # lets go of the record
    bias, bias_stderr = fit.drift
    return Inference(
        fit.rate.value,
        fit.rate.stderr,
        bias,
        bias_stderr=bias_stderr,
        method="basis" if key is None else "neural",
        fit=fit.description,
        local=lambda x: fit.local(units.reduce(x)),
        states=states,
        period=frames.period,
        doubts=(*frames.doubts, *doubts, *fit.doubts, *stationarity.doubts(frames, fit.rate)),
    )


def _drifts(result: Inference) -> tuple[str, ...]:
    excess = abs(result.bias) - 2 * result.bias_stderr
    if not excess > max(_TOLERATED_DRIFT * abs(result.value), result.stderr / 2):
        return ()
    return (
        f"sampling is too coarse: on every second frame the rate goes from {result.value:.3g} to "
        f"{result.value + result.bias:.3g}, so it has not converged in the frame interval.",
    )


def _on_any_shape(
    local: Callable[[np.ndarray], np.ndarray], dim: int
) -> Callable[[Any], np.ndarray]:
    """From a function of (n, dim) to one of (..., dim). If dim is 1, that axis may be absent."""

    def local_entropy_production(x: Any) -> np.ndarray:
        x = _checks.real_array("x", x)
        if dim == 1 and (x.ndim < 2 or x.shape[-1] != 1):
            x = x[..., None]
        if x.shape[-1:] != (dim,):
            raise ValueError(f"x must have shape (..., {dim}); got {x.shape}.")
        rows = x.reshape(-1, dim)
        parts = [local(rows[start : start + 2**16]) for start in range(0, len(rows), 2**16)]
        return np.concatenate([np.empty(0), *parts]).reshape(x.shape[:-1])

    return local_entropy_production
