"""Control variates: the steady rate from far fewer paths.

What a step adds, such as its log-ratio, is replaced by its conditional mean s(x) dt. In a steady
state ⟨Lg⟩ = 0 for any function g, so s − c·Lg has the same mean as s, and for the best c it is
nearly constant. The noise that the conditional mean took out has mean zero too, and is one more
control, so the result is never noisier than the plain one. A `Basis` is cut where the variance on
held-out paths stops falling. Such controls are due to Assaraf and Caffarel, Phys. Rev. Lett. 83,
4682 (1999).
"""

import functools
import math
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep import _checks
from pathep._checks import real_result
from pathep._jax.devices import targets_cpu
from pathep._jax.programs import Program, as_function, trace
from pathep._jax.pytrees import replace
from pathep._jax.tracers import stop_gradient
from pathep._types import AnyArray, UserFunction
from pathep.engine.observer import Observer, Sampling, Totals
from pathep.engine.plan import Plan
from pathep.ensemble.estimators import features, regression
from pathep.ensemble.estimators.averages import AverageOverPaths
from pathep.ensemble.estimators.bases import Basis, Indicators
from pathep.ensemble.estimators.statistics import Moments
from pathep.ensemble.estimators.window import Window
from pathep.ensemble.observers import Extended, Measurement, has_long_steps
from pathep.laws.clock import Grid
from pathep.laws.stepper import Move, Stepper
from pathep.steps import Step

_PATHS_PER_CONTROL = 4
_SLACK_FOR_TIME_STEP = 0.5
_LONGEST_STRIDE = 8
"""The most steps between two samples of s and Lg. There are more if a sample costs more."""
_MIN_SAMPLES = 16
_ROUNDING_ULPS = 64
_RATES = "s", "Lg", "time"


class Controlled(Extended):
    """A measurement, the integrals of s and of each Lg, and the decrease of each g."""

    g: Program | Basis

    stride: AnyArray | None = None
    """If s and Lg are read only every few steps, how many. They cost many steps, and change slowly.

    The samples are spread evenly through the window, and stay at their times if steps are halved.
    """
    static_stride: int | None = eqx.field(static=True, default=None)
    """The same as a constant, on an accelerator."""
    with_boundary: bool = eqx.field(static=True, default=False)
    """Whether the generator's `boundary_entropy` is one more feature, after those of g.

    It is left out of s. So a feature that holds it too, such as a free energy, needs it back.
    """

    folds = regression.FOLDS

    @property
    def n_features(self) -> int:
        n = self.g.lengths[-1] if isinstance(self.g, Basis) else self.g.output.size
        return n + self.with_boundary

    def increment(self, stepper: Stepper, move: Move) -> Totals:
        step, plain = move.step, self.measured.increment(stepper, move) | {"decrease": None}
        rates = functools.partial(self.rates, stepper, step)
        if self.stride is None:
            # This keeps the loop from being compiled as a single call, which could take minutes.
            return plain | lax.optimization_barrier(rates())
        clock = cast(Grid, stepper.clock)
        k = jnp.round((step.t - clock.time_of(clock.window_start)) / step.dt).astype(np.int32)
        is_sampled = (k >= 0) & (k % (self.stride << clock.level) == 0)
        none = {name: self.zeros(stepper)[name] for name in _RATES}
        return plain | lax.cond(is_sampled, rates, lambda: none)

    def rates(self, stepper: Stepper, step: Step) -> Totals:
        """Return s dt, each Lg dt, and dt."""
        g, generator = functools.partial(self._features, stepper), stepper.law.generator

        def gain(step: Step) -> Array:
            return g(step.x_next, step.mode_next) - g(step.x, step.mode)

        term = functools.partial(self.measured.local_term, stepper)
        s, Lg = (generator.expected(phi, step) for phi in (term, gain))
        return {"s": s, "Lg": Lg, "time": step.dt}

    def sampling(self, stepper: Stepper) -> Sampling | None:
        if self.static_stride is None:
            return None
        stride = self.static_stride << cast(int, cast(Grid, stepper.clock).level)
        return Sampling(_WithoutRates(self.measured), _OnlyRates(self), stride)

    def zeros(self, stepper: Stepper) -> Totals:
        plain = self.measured.zeros(stepper)
        s, Lg = (jnp.zeros(n, stepper.law.generator.dtype) for n in (1, self.n_features))
        return plain | {"s": s, "Lg": Lg, "decrease": Lg, "time": s[0]}

    def boundary_term(self, stepper: Stepper, x: Array, mode: Array | None, t: Array) -> Totals:
        return self.zeros(stepper) | {"decrease": self._features(stepper, x, mode)}

    def _features(self, stepper: Stepper, x: Array, mode: Array | None) -> Array:
        # Positions stay unwrapped, so a feature that is not periodic shows itself by drifting.
        generator = stepper.law.generator
        g = self.g(x, mode).astype(generator.dtype)
        return (
            jnp.append(g, cast(Array, generator.boundary_entropy(x))) if self.with_boundary else g
        )


class _WithoutRates(Extended):
    """The part of `Controlled` that every step adds."""

    def increment(self, stepper: Stepper, move: Move) -> Totals:
        return self.measured.increment(stepper, move) | dict.fromkeys(("decrease", *_RATES))


class _OnlyRates(Observer):
    """The part of `Controlled` that a sampled step adds."""

    whole: Controlled

    def increment(self, stepper: Stepper, move: Move) -> Totals:
        return dict.fromkeys(self.whole.zeros(stepper)) | self.whole.rates(stepper, move.step)


def with_controls(plan: Plan, controls: UserFunction | str) -> Plan:
    """Make the plan observe what control variates need too, unless none would help."""
    generator, measured = plan.generator, cast(Measurement, plan.simulation.observer)
    if generator.time_dependent or measured.time_dependent:
        raise ValueError(
            "controls need a steady state, so the model must not depend on t, nor the observable; "
            "got a time-dependent one. Leave controls out, and pass cycle= for the mean over a "
            "cycle, or bins= for the rate in time."
        )
    if (
        size := jax.eval_shape(lambda: measured.zeros(plan.simulation.stepper))["total"].shape
    ) != ():
        raise ValueError(f"controls need an observable that is one number; got shape {size}.")
    g: Program | Basis | None
    if isinstance(controls, str):
        _checks.choice("controls, if not a function,", controls, ("auto",))
        if (g := features.automatic(plan)) is None:
            return plan
    else:
        names, state = ("x", "mode")[: 1 + generator.has_modes], generator.state_like()
        tidy = lambda value: real_result("controls", value, generator.dtype).ravel()
        g = trace("controls", as_function("controls", controls, *names), state[: len(names)], tidy)
    observer = Controlled(measured, g)
    n = observer.n_features
    if n == 0 or plan.n_paths < _PATHS_PER_CONTROL * (n + 1):
        raise ValueError(
            f"controls must give at least one feature, and n_paths must be at least "
            f"{_PATHS_PER_CONTROL * (n + 1)} to fit {n} of them; got n_paths = {plan.n_paths}."
        )
    # Only long steps take a part of S_m at the boundary, and those must all be read.
    if has_long_steps(generator):
        observer = replace(observer, with_boundary=isinstance(g, Program))
    elif isinstance(g, Basis) and plan.simulation.in_lockstep and plan.order is not None:
        longest = max(_LONGEST_STRIDE, generator.cost_of_expected)
        stride = min(max(cast(int, plan.schedule.n_steps) // _MIN_SAMPLES, 1), longest)
        static_stride = None if targets_cpu() else stride
        observer = replace(
            observer, stride=np.asarray(stride, np.int32), static_stride=static_stride
        )
    return plan.with_observer(observer)


class _Fit(NamedTuple):
    weights: AnyArray
    """One row per fold."""
    steady: AnyArray
    """Which features have a steady mean."""
    trusted: AnyArray
    """If not, the weights are those that give back the plain total."""
    missing_error: AnyArray
    """The part of the error of the mean total that the spread of the paths does not show."""


class ControlledAverage(AverageOverPaths):
    """Path i is in fold i mod 4, and is corrected by a combination fitted on the other three."""

    def __init__(self, plan: Plan, window: Window):
        super().__init__(plan, window)
        self._observer = cast(Controlled, plan.simulation.observer)
        self._rounding = _ROUNDING_ULPS * float(np.finfo(plan.generator.dtype).eps)
        self._batches: list[Totals] = []
        self._fit: _Fit | None = None
        states = functools.cache(lambda: features.pilot_states(plan)[:2])
        diagnostics = plan.rerun(1).generator.diagnostics
        jumps = diagnostics.has_discontinuity(states) | self.measurement.has_step
        if isinstance(g := self._observer.g, Program):
            jumps |= diagnostics.has_kink(jax.tree.map(stop_gradient, g), states)
        self._discontinuous = jumps if plan.traced else bool(jumps)

    def _keep(self, batch: Totals, total: AnyArray) -> None:
        self._batches.append(batch)
        self._fit = None

    def rate(self) -> Moments:
        rate = Moments().add(self.rows(self._all()))
        rate.stderr_offset = self.window.rates(self._fitted().missing_error.reshape(1, 1))[0]
        rate.stderr_offset += self.stderr_offset(self._all())
        return rate

    def rows(self, batch: Totals) -> AnyArray:
        return self.window.rates(self._corrected(batch))

    def rate_change(self) -> tuple[Moments, np.ndarray]:
        changes = self.window.rate_changes(self._corrected(self._all())[..., None])
        return Moments().add(changes), self.fractions[1:-1]

    @property
    def rounding(self) -> float:
        plain = np.abs(self.window.rates(self._all()["total"])).mean()
        return max(super().rounding, self._rounding * plain)

    def warn_if_unreliable(self) -> None:
        steady = self._fitted().steady
        dropped = np.flatnonzero(~steady[: len(steady) - self._observer.with_boundary])
        if not self._fitted().trusted:
            cause = (
                "the drift or D jumps, or the observable jumps, or a feature has a kink, and "
                "autodiff does not see the δ-function in its derivative"
                if self._discontinuous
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
        elif self._rests_on_a_few_paths():
            _checks.warn(
                "The error bar may be too small: most of the variance is in a few paths, which met "
                "a rare event such as the crossing of a barrier. Raise duration or n_paths."
            )
        super().warn_if_unreliable()

    def _rests_on_a_few_paths(self) -> bool:
        """Test with the controls and without. An outlier that only they create is no rare event."""
        rows, plain = self.rows(self._all()), self.window.rates(self._all()["total"])
        reliable = regression.has_reliable_variance(rows - rows.mean())
        reliable |= regression.has_reliable_variance(plain - plain.mean(), margin=2)
        return bool(not reliable and rows.std() > self._rounding * np.abs(plain).max())

    def _all(self) -> Totals:
        if len(self._batches) > 1:
            self._batches = [jax.tree.map(lambda *a: np.concatenate(a), *self._batches)]
        return self._batches[0]

    def _corrected(self, batch: Totals) -> AnyArray:
        """Return ∫ (s − c·Lg) dt over each interval of each path."""
        target, controls = self._columns(batch)
        weights = self._fitted().weights[np.arange(len(target)) % regression.FOLDS]
        return target - (controls * weights[:, None]).sum(axis=-1)

    def _fitted(self) -> _Fit:
        if self._fit is None:
            batch = self._all()
            eager = isinstance(batch["total"], np.ndarray)
            self._fit = self._fit_to(batch if eager else lax.stop_gradient(batch))
        return self._fit

    def _fit_to(self, batch: Totals) -> _Fit:
        target, controls = (a.sum(axis=1) for a in self._columns(batch))
        xp, index = target.__array_namespace__(), np.arange(controls.shape[1])
        target = xp.where(xp.isfinite(target), target, 0)
        # The change of g over the window, with none for the first control.
        decreases = xp.concat([0 * controls[:, :1], batch["decrease"].sum(axis=1)], axis=1)
        decrease = Moments().add(decreases)
        steady = xp.abs(decrease.mean) <= regression.MAX_Z_SCORE * decrease.stderr
        # By Dynkin's formula ∫ Lg dt − Δg has mean zero, steady state or not.
        controls, dynkin = (xp.where(steady[None], a, 0) for a in (controls, controls + decreases))
        # The time-step bias grows as the number of sites, and the spread only as its root.
        sites = math.prod(self.plan.generator.grid or ())
        slack = 0.0 if self.plan.order is None else _SLACK_FOR_TIME_STEP * sites**0.5

        g, n_basic = self._observer.g, len(index)
        used: AnyArray | int = len(index)
        if isinstance(g, Basis) and not isinstance(g, Indicators):
            lengths, n_basic = 1 + np.array([0, *g.lengths]), 1 + g.n_basic
            longest = xp.maximum(regression.centred_length(dynkin, slack), n_basic)
            used = regression.best_length(target, controls, lengths, n_basic, longest)
        controls, dynkin = (xp.where((index < used)[None], a, 0) for a in (controls, dynkin))

        folds = regression.training(self.n)
        weights = xp.stack([regression.regress(target[rows], controls[rows]) for rows in folds])
        off = xp.stack([regression.is_off_centre(dynkin[rows, :n_basic], slack) for rows in folds])
        trusted = ~(off.any() | self._discontinuous)
        weights = xp.where(trusted, weights, -np.eye(1, len(index), dtype=weights.dtype))
        steady |= index >= xp.maximum(used, n_basic)
        # With perfect controls all that is left is rounding, which the spread need not show.
        hidden = regression.missing_error(target, controls, weights)
        hidden += self._rounding * abs(target).mean()
        return _Fit(weights, steady[1:], trusted, hidden)

    def _columns(self, batch: Totals) -> tuple[AnyArray, AnyArray]:
        """Return ∫ s dt, and the controls: the total minus ∫ s dt, then each ∫ Lg dt."""
        xp, total = batch["s"].__array_namespace__(), batch["total"]
        rates = xp.concat([batch["s"], batch["Lg"]], axis=-1)
        rates = rates.astype(np.float64) if xp is np else rates
        if self._observer.stride is not None:
            rates = self._filled_in(rates, batch["time"].astype(rates.dtype)[..., None])
        target = rates[..., 0] + xp.where(xp.isinf(total), total, 0)
        noise = xp.where(xp.isfinite(target), total, 0) - xp.nan_to_num(target, posinf=0)
        return target, xp.concat([noise[..., None], rates[..., 1:]], axis=-1)

    def _filled_in(self, sums: AnyArray, time: AnyArray) -> AnyArray:
        """Estimate the integral over each interval, from sampled steps that lasted this `time`.

        An interval with less than its share of those steps makes up for it with the path's mean.
        """
        # The samples' share of the window has no derivative, even if the duration has one.
        time, duration = stop_gradient(time), stop_gradient(self.plan.schedule.duration)
        xp, sampled = sums.__array_namespace__(), time.sum(axis=1, keepdims=True)
        sums = sums * (xp.asarray(duration, time.dtype) / sampled)
        lack = np.diff(self.window.fractions).astype(time.dtype)[None, :, None] - time / sampled
        return sums + lack * xp.where(xp.isfinite(sums), sums, 0).sum(axis=1, keepdims=True)
