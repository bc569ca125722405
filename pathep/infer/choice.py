"""The methods for continuous positions, and what `method="auto"` makes of a record."""

import functools
from typing import Any, NamedTuple

import numpy as np

from pathep._checks import random_key
from pathep.infer import basis, camera, gaussianity, neural, propagator
from pathep.infer.frames import SAMPLE, Frames, coarser
from pathep.infer.inertial import method as inertial
from pathep.infer.result import Fit

_WIDEST_FILTER = 16
_FORGOTTEN = 0.12


class Survey:
    """What is known of a record. Each part is found when it is first asked for."""

    def __init__(self, frames: Frames):
        self.frames = frames

    @functools.cached_property
    def steps(self) -> camera.Steps:
        return camera.measure(self.frames)

    @functools.cached_property
    def departure(self) -> gaussianity.Departure:
        return gaussianity.departure(self.frames)

    @functools.cached_property
    def linear(self) -> propagator.Verdict:
        verdict = propagator.examine(self.frames)
        return propagator.Verdict() if any(verdict) and self.departure.seen else verdict

    @functools.cached_property
    def with_inertia(self) -> Fit:
        return inertial.fit(self.frames)

    def fit(self, method: str, key: Any) -> Fit:
        """By any method but "spectral"."""
        if method == "inertial":
            return self.with_inertia
        if method == "basis" and self.linear.fit is not None:
            return self.linear.fit
        frames, steps, doubts = self.frames, self.steps, camera.doubts_for_diffusion(self.steps)
        if method == "neural":
            fit = neural.fit(frames, steps.full, steps.thinned, random_key(key))
        else:
            fit = basis.fit(frames, steps.full, steps.thinned)[0]
        return fit._replace(doubts=[*doubts, *fit.doubts])


class Choice(NamedTuple):
    method: str
    survey: Survey
    reason: str


def choose(survey: Survey) -> Choice:
    smooth = survey.steps.smooth
    if survey.linear.fit is not None or not (smooth.any() or survey.linear.has_memory):
        return Choice("basis", survey, "the positions diffuse")
    if not smooth.any():
        return Choice("spectral", survey, "the positions have memory, and are Gaussian")
    if not (survey.departure.seen or _holds_a_velocity(survey.frames, smooth)):
        return Choice("spectral", survey, "the positions move smoothly, and are Gaussian")
    if not smooth.all():
        return Choice("basis", survey, "some of the positions diffuse")
    width = _filter_width(survey.frames)
    if width and not _has_inertia(survey) and (thinned := coarser(survey.frames, width)):
        reason = f"the positions diffuse, once one frame in {width} is taken to undo a smoothing"
        return Choice("basis", Survey(thinned), reason)
    return Choice("inertial", survey, "the positions move smoothly, and are not Gaussian")


def _has_inertia(survey: Survey) -> bool:
    try:
        return not survey.with_inertia.doubts
    except ValueError:
        return False


def _holds_a_velocity(frames: Frames, smooth: np.ndarray) -> bool:
    """Whether coordinates that diffuse, and so may be odd, give the steps of one that does not."""
    if smooth.all():
        return False
    at = frames.sample(20_000)
    here, there = (frames.reduce(frames.x[at[frames.ahead[at] > 0] + k]).T for k in (0, 1))
    steps, middle = (there - here)[:, smooth], (here + there)[:, ~smooth]
    misfit = steps - middle @ np.linalg.lstsq(middle, steps)[0]
    return bool((misfit.var(axis=0) < 0.1 * steps.var(axis=0)).any())


def _filter_width(frames: Frames) -> int | None:
    """The lag from which on the steps have forgotten one another, if that is soon."""
    steps = np.diff(frames.reduce(frames.x[: SAMPLE + 1]))
    linked = frames.ahead[: steps.shape[1]] > 0
    steps = (steps - steps[:, linked].mean(axis=1, keepdims=True)) * linked
    lags = range(min(2 * _WIDEST_FILTER, len(linked) // (10 * max(int(np.sum(~linked)), 1))))
    if len(lags) < 6:
        return None
    memory = np.array([np.sum(steps[:, k:] * steps[:, : len(linked) - k], axis=1) for k in lags])
    memory /= abs(memory[2])  # The first that localisation noise leaves alone.
    # Forces leave a slow correlation of their own, so the sign of the end is that it goes flat.
    flat = lambda k: np.ptp(memory[k : 2 * k], axis=0).max() < _FORGOTTEN > abs(memory[k]).max() / 6
    return next((k for k in range(3, len(memory) // 2 + 1) if flat(k)), None)
