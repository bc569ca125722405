"""What `method="auto"` makes of continuous positions."""

import functools
from typing import NamedTuple

import numpy as np

from pathep.infer import camera, gaussianity
from pathep.infer.frames import SAMPLE, Frames, coarser

_WIDEST_FILTER = 16
_FORGOTTEN = 0.04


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


class Choice(NamedTuple):
    method: str
    survey: Survey
    reason: str


def choose(survey: Survey) -> Choice:
    if not survey.steps.smooth.all():
        return Choice("basis", survey, "the positions diffuse")
    if not survey.departure.seen:
        return Choice("spectral", survey, "the positions move smoothly, and are Gaussian")
    if (width := _filter_width(survey.frames)) and (thinned := coarser(survey.frames, width)):
        reason = f"the positions diffuse, once one frame in {width} is taken to undo a smoothing"
        if not (fewer := Survey(thinned)).steps.smooth.any():
            return Choice("basis", fewer, reason)
    return Choice("inertial", survey, "the positions move smoothly, and are not Gaussian")


def _filter_width(frames: Frames) -> int | None:
    """The lag from which on the steps have forgotten one another, if that is soon."""
    steps = np.diff(frames.reduce(frames.x[: SAMPLE + 1]))
    linked = frames.ahead[: steps.shape[1]] > 0
    steps = (steps - steps[:, linked].mean(axis=1, keepdims=True)) * linked
    lags = range(min(2 * _WIDEST_FILTER, steps.shape[1]))
    memory = np.array([np.sum(steps[:, k:] * steps[:, : len(linked) - k], axis=1) for k in lags])
    memory /= abs(memory[:3]).max(axis=0)
    # Forces leave a slow correlation of their own, so the sign of the end is that it goes flat.
    flat = lambda k: np.ptp(memory[k : 2 * k], axis=0).max() < _FORGOTTEN > abs(memory[k]).max() / 8
    return next((k for k in range(3, len(memory) // 2 + 1) if flat(k)), None)
