"""Control variates: the steady rate from far fewer paths.

The log-ratio of a step is replaced by its conditional mean s(x) dt. In a steady state ⟨Lg⟩ = 0 for
any function g, so s − c·Lg has the same mean as s, and for the best c it is nearly constant. The
noise that the conditional mean took out has mean zero too, and is one more control, so the result
is never noisier than the plain one.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._checks import default_int
from pathep._numerics.programs import Program, function, shaped, trace
from pathep.ensemble import features
from pathep.ensemble.averages import Average, Window
from pathep.ensemble.generator import expected_rate
from pathep.ensemble.observers import Entropy
from pathep.ensemble.run import Run
from pathep.ensemble.statistics import Moments
from pathep.ensemble.sums import entropy_in
from pathep.models.base import Law, Step, real_result

_FOLDS = 4
_PATHS_A_CONTROL = 4
_DRIFTING = 5.0
"""By how many standard errors a feature's mean may change before it counts as not steady."""


class Controlled(Entropy):
    """Beside the log-ratio: the integrals of s and of each Lg, and the change of each g."""

    g: Program | None = None

    folds = _FOLDS

    def increment(self, law: Law, step: Step) -> dict[str, Any]:
        def change(step: Step) -> Array:
            return jnp.append(
                law.log_ratio(step), self._features(step.x_next, step.mode_next) - here
            )

        here = self._features(step.x, step.mode)
        rates = expected_rate(law, change, step.x, step.mode, step.t)
        return super().increment(law, step) | {"rates": rates * step.dt, "fall": None}

    def zero(self, law: Law) -> Any:
        assert self.g is not None
        return super().zero(law) | {"fall": jnp.zeros(self.g.output.shape, law.dtype)}

    def level(self, law: Law, x: Array, mode: Array | None, t: Array) -> dict[str, Any]:
        return self.zero(law) | {"fall": self._features(x, mode)}

    def _features(self, x: Array, mode: Array | None) -> Array:
        # Positions stay unwrapped, so a feature that is not periodic shows itself by drifting.
        assert self.g is not None
        return self.g(x, mode)


def controlled(run: Run, controls: Any) -> Run:
    """The run, observing what control variates need."""
    law = run.law
    if law.time_dependent:
        raise ValueError(
            "controls need a steady state, so the model must not depend on t; got a "
            "time-dependent one. Leave controls out, and pass bins= for the rate in time."
        )
    state = (
        shaped(law.shape, law.state_dtype),
        shaped((), default_int()) if law.has_modes else None,
    )
    tidy = lambda value: real_result("controls", value, law.dtype).ravel()
    if isinstance(controls, str):
        _checks.choice("controls, if not a function,", controls, ("auto",))
        g = trace(
            "controls", function("controls", features.automatic(run), "x", "mode"), state, tidy
        )
    else:
        names = ("x", "mode")[: 1 + law.has_modes]
        g = trace("controls", function("controls", controls, *names), state[: len(names)], tidy)
    n = g.output.size
    if n == 0 or run.n_paths < _PATHS_A_CONTROL * (n + 1):
        raise ValueError(
            f"controls must give at least one feature, and n_paths must be at least "
            f"{_PATHS_A_CONTROL * (n + 1)} to fit {n} of them; got n_paths = {run.n_paths}."
        )
    return run.observing(Controlled(g=g))


class ControlledAverage(Average):
    """Path i is in fold i mod 4, and is corrected by a combination fitted on the other three."""

    def __init__(self, run: Run, window: Window):
        super().__init__(run, window)
        self._batches: list[Any] = []
        self._fit: tuple[int, Any, Any] | None = None

    def add(self, batch: Any) -> None:
        entropy_in(self.run, batch)
        self._batches.append(batch)
        self.n += len(batch["entropy"])

    def rate(self) -> Moments:
        rate = Moments().add(self.rows(self._all()))
        # With perfect controls all that is left is rounding, which the spread need not show.
        rate.floor = 64 * np.finfo(self.run.law.dtype).eps * abs(rate.mean)
        return rate

    def rows(self, batch: Any) -> Any:
        return self.window.rates(self._corrected(batch))

    def slowdown(self) -> Moments:
        return Moments().add(self.window.slowdowns(self._corrected(self._all())))

    def warn_of_doubts(self) -> None:
        dropped = np.flatnonzero(~self._fitted()[1])
        if len(dropped):
            _checks.warn(
                f"The means of the controls {dropped.tolist()} are not steady, so they were left "
                "out, and the error bar is larger. Raise burn_in. On a ring, give the model its "
                "period and use periodic features."
            )
        super().warn_of_doubts()

    def _all(self) -> Any:
        if len(self._batches) > 1:
            self._batches = [jax.tree.map(lambda *a: np.concatenate(a), *self._batches)]
        return self._batches[0]

    def _corrected(self, batch: Any) -> Any:
        """∫ (s − c·Lg) dt over each interval of each path."""
        target, controls = _columns(batch)
        weights = self._fitted()[0][np.arange(len(target)) % _FOLDS]
        return target - (controls * weights[:, None]).sum(axis=-1)

    def _fitted(self) -> tuple[Any, Any]:
        """The weights for each fold, and which features are steady."""
        if self._fit is None or self._fit[0] != self.n:
            batch = self._all()
            if not isinstance(batch["entropy"], np.ndarray):
                batch = jax.lax.stop_gradient(batch)
            target, controls = (a.sum(axis=1) for a in _columns(batch))
            xp = target.__array_namespace__()
            fall = Moments().add(batch["fall"].sum(axis=1))
            steady = abs(fall.mean) <= _DRIFTING * fall.stderr
            controls = xp.where(xp.concat([xp.ones(1, bool), steady])[None], controls, 0)
            target = xp.where(xp.isfinite(target), target, 0)
            others = [np.arange(self.n) % _FOLDS != fold for fold in range(_FOLDS)]
            weights = xp.stack([_regress(target[rows], controls[rows]) for rows in others])
            self._fit = self.n, weights, steady
        return self._fit[1:]


def _columns(batch: Any) -> tuple[Any, Any]:
    """∫ s dt, and the controls: what it lacks of the log-ratio, then each ∫ Lg dt."""
    xp = batch["rates"].__array_namespace__()
    rates = batch["rates"].astype(np.float64) if xp is np else batch["rates"]
    target = rates[..., 0] + xp.where(xp.isinf(batch["entropy"]), batch["entropy"], 0)
    noise = xp.where(xp.isfinite(target), batch["entropy"], 0) - xp.nan_to_num(target, posinf=0)
    return target, xp.concat([noise[..., None], rates[..., 1:]], axis=-1)


def _regress(target: Any, controls: Any) -> Any:
    """Least squares with an intercept. A control that does not vary gets no weight."""
    xp = target.__array_namespace__()
    size = abs(controls).max(axis=0)
    controls = controls / xp.where(size > 0, size, 1)[None]
    centred = controls - controls.mean(axis=0, keepdims=True)
    spread = centred.std(axis=0)
    varies = spread > 1e-4
    scale = xp.where(varies, 1 / xp.where(varies, spread, 1), 0)
    weights = xp.linalg.lstsq(centred * scale[None], target - target.mean(), rcond=1e-6)[0]
    return weights * scale / xp.where(size > 0, size, 1)
