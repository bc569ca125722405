"""Control variates: the steady rate from far fewer paths.

The log-ratio of a step is replaced by its conditional mean s(x) dt. In a steady state ⟨Lg⟩ = 0 for
any function g, so s − c·Lg has the same mean as s, and for the best c it is nearly constant. The
noise that the conditional mean took out has mean zero too, and is one more control, so the result
is never noisier than the plain one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._checks import real_result
from pathep._tracing.programs import Program, function, trace
from pathep.actions import step_log_ratio
from pathep.ensemble.engine.observers import Entropy, Totals
from pathep.ensemble.estimators import features
from pathep.ensemble.estimators.averages import Average, Window
from pathep.ensemble.estimators.statistics import Moments
from pathep.ensemble.plan import Plan
from pathep.laws.stepper import State, Stepper
from pathep.steps import Step

_FOLDS = 4
_PATHS_A_CONTROL = 4
_DRIFTING = 5.0
"""By how many standard errors a feature's mean may change before it counts as not steady."""
_SLACK_FOR_TIME_STEP = 0.5
_RCOND = 1e-6


class Controlled(Entropy):
    """Beside the log-ratio: the integrals of s and of each Lg, and the change of each g."""

    g: Program | None = None

    folds = _FOLDS

    def increment(self, stepper: Stepper, state: State | None, step: Step) -> Totals:
        def change(step: Step) -> Array:
            gain = self._features(step.x_next, step.mode_next) - self._features(step.x, step.mode)
            return jnp.append(step_log_ratio(stepper.law.both_ways(step)), gain)

        expected = stepper.law.generator.expected(change, step)
        return super().increment(stepper, state, step) | {"rates": expected, "fall": None}

    def zero(self, stepper: Stepper) -> Totals:
        assert self.g is not None
        return super().zero(stepper) | {"fall": jnp.zeros_like(self.g.output)}

    def level(self, stepper: Stepper, x: Array, mode: Array | None, t: Array) -> Totals:
        return self.zero(stepper) | {"fall": self._features(x, mode)}

    def _features(self, x: Array, mode: Array | None) -> Array:
        # Positions stay unwrapped, so a feature that is not periodic shows itself by drifting.
        assert self.g is not None
        return self.g(x, mode)


def controlled(plan: Plan, controls: Any) -> Plan:
    """The run, observing what control variates need."""
    generator = plan.generator
    if generator.time_dependent:
        raise ValueError(
            "controls need a steady state, so the model must not depend on t; got a "
            "time-dependent one. Leave controls out, and pass bins= for the rate in time."
        )
    state = generator.state_like()
    tidy = lambda value: real_result("controls", value, generator.dtype).ravel()
    if isinstance(controls, str):
        _checks.choice("controls, if not a function,", controls, ("auto",))
        g = trace(
            "controls", function("controls", features.automatic(plan), "x", "mode"), state, tidy
        )
    else:
        names = ("x", "mode")[: 1 + generator.has_modes]
        g = trace("controls", function("controls", controls, *names), state[: len(names)], tidy)
    n = g.output.size
    if n == 0 or plan.n_paths < _PATHS_A_CONTROL * (n + 1):
        raise ValueError(
            f"controls must give at least one feature, and n_paths must be at least "
            f"{_PATHS_A_CONTROL * (n + 1)} to fit {n} of them; got n_paths = {plan.n_paths}."
        )
    return plan.observing(Controlled(g=g, counting=True))


class _Fit(NamedTuple):
    weights: Any
    """A row a fold."""
    steady: Any
    """Which features have a steady mean."""
    trusted: Any
    """If not, the weights are those that give back the plain log-ratio."""


class ControlledAverage(Average):
    """Path i is in fold i mod 4, and is corrected by a combination fitted on the other three."""

    def __init__(self, plan: Plan, window: Window):
        super().__init__(plan, window)
        self._batches: list[Any] = []
        self._fit: _Fit | None = None
        rough = plan.rerun(1).generator.diagnostics.jumps_among(
            lambda: features.pilot_states(plan)[:2]
        )
        self._rough = rough if plan.traced else bool(rough)

    def _keep(self, batch: Any, entropy: Any) -> None:
        self._batches.append(batch)
        self._fit = None

    def rate(self) -> Moments:
        rate = Moments().add(self.rows(self._all()))
        # With perfect controls all that is left is rounding, which the spread need not show.
        rate.floor = 64 * np.finfo(self.plan.generator.dtype).eps * abs(rate.mean)
        return rate

    def rows(self, batch: Any) -> Any:
        return self.window.rates(self._corrected(batch))

    def slowdown(self) -> Moments:
        return Moments().add(self.window.slowdowns(self._corrected(self._all())))

    def warn_of_doubts(self) -> None:
        dropped = np.flatnonzero(~self._fitted().steady)
        if not self._fitted().trusted:
            cause = (
                "the drift or D jumps, and autodiff does not see the δ-function in its derivative"
                if self._rough
                else "their means are not zero, as they must be. A state may be too rare to have "
                "been visited, a feature may have a kink, or dt may be too long"
            )
            _checks.warn(f"This is the plain estimate. The controls were not used: {cause}.")
        elif len(dropped):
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
        weights = self._fitted().weights[np.arange(len(target)) % _FOLDS]
        return target - (controls * weights[:, None]).sum(axis=-1)

    def _fitted(self) -> _Fit:
        if self._fit is not None:
            return self._fit
        batch = self._all()
        if not isinstance(batch["entropy"], np.ndarray):
            batch = jax.lax.stop_gradient(batch)
        target, controls = (a.sum(axis=1) for a in _columns(batch))
        xp = target.__array_namespace__()
        target = xp.where(xp.isfinite(target), target, 0)
        # The change of g over the window, with none for the first control.
        falls = xp.concat([0 * controls[:, :1], batch["fall"].sum(axis=1)], axis=1)
        fall = Moments().add(falls)
        steady = abs(fall.mean) <= _DRIFTING * fall.stderr
        controls, falls = (xp.where(steady[None], a, 0) for a in (controls, falls))

        others = [np.arange(self.n) % _FOLDS != fold for fold in range(_FOLDS)]
        weights = xp.stack([_regress(target[rows], controls[rows]) for rows in others])
        # By Dynkin's formula ∫ Lg dt − Δg has mean zero, steady state or not.
        slack = 0.0 if self.plan.simulation.stepper.is_exact else _SLACK_FOR_TIME_STEP
        off = xp.stack([_is_off_centre((controls + falls)[rows], slack) for rows in others])
        trusted = ~(off.any() | self._rough)
        plain = -np.eye(1, controls.shape[1], dtype=weights.dtype)
        self._fit = _Fit(xp.where(trusted, weights, plain), steady[1:], trusted)
        return self._fit


def _columns(batch: Any) -> tuple[Any, Any]:
    """∫ s dt, and the controls: what it lacks of the log-ratio, then each ∫ Lg dt."""
    xp = batch["rates"].__array_namespace__()
    rates = batch["rates"].astype(np.float64) if xp is np else batch["rates"]
    target = rates[..., 0] + xp.where(xp.isinf(batch["entropy"]), batch["entropy"], 0)
    noise = xp.where(xp.isfinite(target), batch["entropy"], 0) - xp.nan_to_num(target, posinf=0)
    return target, xp.concat([noise[..., None], rates[..., 1:]], axis=-1)


def _standardiser(columns: Any) -> Any:
    """What scales each column to unit variance, or 0 for a column that does not vary."""
    xp = columns.__array_namespace__()
    size = abs(columns).max(axis=0)
    size = xp.where(size > 0, size, 1)
    spread = (columns / size[None]).std(axis=0)
    return xp.where(spread > 1e-4, 1 / xp.where(spread > 1e-4, spread, 1), 0) / size


def _regress(target: Any, controls: Any) -> Any:
    """Least squares with an intercept."""
    xp, scale = target.__array_namespace__(), _standardiser(controls)
    centred = (controls - controls.mean(axis=0, keepdims=True)) * scale[None]
    return xp.linalg.lstsq(centred, target - target.mean(), rcond=_RCOND)[0] * scale


def _is_off_centre(columns: Any, slack: float) -> Any:
    """Whether some combination of the columns has a mean that is not zero.

    It must be significant, and exceed `slack` times the combination's spread over the paths. A fit
    would put a large weight on such a combination if its variance were small.
    """
    xp, (n, k) = columns.__array_namespace__(), columns.shape
    columns = columns * _standardiser(columns)[None]
    mean = columns.mean(axis=0)
    _, spreads, directions = xp.linalg.svd((columns - mean[None]) / n**0.5, full_matrices=False)
    limit = max(_DRIFTING / (n**0.5 - k**0.5), slack)
    fitted = spreads > _RCOND * spreads[0] / 10
    return (fitted & (abs((directions * mean[None]).sum(axis=1)) > limit * spreads)).any()
