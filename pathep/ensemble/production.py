"""The rate of entropy production, with its error bar and its bias."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from pathep import _checks
from pathep._checks import warn
from pathep._types import AnyArray, ArrayLike, Key, Start, UserFunction
from pathep.actions import checked_density
from pathep.engine.cpu import cache_width
from pathep.engine.eager.driver import Interrupted
from pathep.engine.memory import paths_to_keep
from pathep.engine.observer import Totals
from pathep.engine.plan import Plan
from pathep.ensemble.arguments import make_plan
from pathep.ensemble.estimators import time_step
from pathep.ensemble.estimators.averages import Average, PlainAverage, Window
from pathep.ensemble.estimators.controls import average_for, with_controls
from pathep.ensemble.estimators.statistics import Moments, estimate_of
from pathep.ensemble.observers import Entropy
from pathep.ensemble.run import totals
from pathep.ensemble.totals import warn_of_infinity
from pathep.estimate import Estimate
from pathep.laws.clock import Schedule
from pathep.models.base import Model

_MIN_PATHS_FOR_RTOL = 512


def entropy_production(
    model: Model,
    x0: Start,
    *,
    key: Key,
    duration: float,
    n_paths: int,
    dt: float | None = None,
    n_steps: int | None = None,
    burn_in: float = 0.0,
    method: str | None = None,
    progress: bool | None = None,
    log_density: UserFunction | None = None,
    bins: int | ArrayLike | None = None,
    controls: UserFunction | str | None = None,
    rtol: float | None = None,
    resolve: str | None = None,
    bias_paths: int | None = None,
    devices: Sequence[object] | None = None,
) -> Estimate:
    """Estimate the mean log-ratio per unit time, from many paths that are never stored.

    That is ⟨S_m⟩/duration = −Ṡ_e, which in a steady state is Ṡ_i. With `log_density` it is
    ⟨S_tot⟩/duration, the time average of Ṡ_i in any state. Ctrl-C returns the estimate so far.

    Args:
        model: Any model that can be simulated, which is any but a `Lagrangian`.
        x0: One state, a batch of `n_paths` states, or a function `key -> state`. A 1-D array is
            always one state. With modes, a state is the tuple `(x, mode)`.
        key: A JAX random key. Path i is the same whatever `n_paths` is.
        duration: How long to measure, after `burn_in`.
        n_paths: The number of paths, at least 2.
        dt: The longest time step of a diffusion. A jump model is exact, and needs none.
        n_steps: The number of steps in `duration`, in place of `dt`. `duration` can then be traced.
        burn_in: How long the paths run, from t = 0, before the measurement starts.
        method: `"euler"`, `"heun"`, or for a stiff `Field` `"exponential"`. The default is Heun's
            scheme, unless D depends on x.
        progress: Whether to show a bar. By default long runs do, on a terminal or in a notebook.
        log_density: ln P, as `log_density(x, t)`, or `log_density(x, mode, t)` with modes.
        bins: The number of time bins, or their edges within the window. There is then one rate per
            bin. On a grid, a number of bins that does not divide the steps gives uneven bins.
        controls: Control variates for a steady state: smooth features `g(x) -> (k,)`, `g(x, mode)`
            with modes, or `"auto"`. With L the generator, each Lg has mean zero. Subtracting the
            best combination of them from the log-ratio removes most of the noise.
        rtol: Stop once the standard error is this fraction of the value, or at `n_paths`.
        resolve: Split the rate by `"space"`, `"wavevector"` or `"channel"`, as `log_ratio` does.
        bias_paths: How many paths to run again at dt/2 and dt/4, on the same noise, to measure the
            bias. By default up to a sixteenth, or more if it seems large. 0 leaves the bias NaN.
        devices: The devices that share the paths, such as `jax.local_devices()`. By default an
            eager run uses them all, and a run under `jit`, `vmap` or `grad` uses one.

    Returns:
        An `Estimate` of shape `(bins, *shares)`. Each part is left out if it is not asked for.

    Raises:
        TypeError: If an argument has the wrong type, or the model cannot be simulated.
        ValueError: If an argument is out of range, or if a path fails, as by blowing up. Under a
            trace, a path that fails gives NaN instead.

    Warns:
        AccuracyWarning: If the time-step bias exceeds the error bar; if, without `bins`, the rate
            changes within the window; if the rate is infinite, or rests on too few events; if the
            controls could not be used; if `rtol` was not reached; or after Ctrl-C.

    >>> cycle = pp.MarkovChain([[0, 2, 0.5], [0.5, 0, 2], [2, 0.5, 0]])
    >>> rate = pp.entropy_production(cycle, 0, key=jax.random.key(0), duration=100, n_paths=4000)
    >>> bool(abs(rate.value - 1.5 * np.log(4)) < 4 * rate.stderr < 0.02)
    True
    """
    schedule = Schedule.of(burn_in, duration, dt, n_steps)
    plan = make_plan(model, x0, key, n_paths, schedule, method, progress, devices)
    _checks.count("n_paths, for an error bar,", plan.n_paths, minimum=2)
    density = checked_density(plan.law, log_density, resolve)
    time_step.check_count(bias_paths)
    window = Window.of(plan, bins)
    average: Average
    plan = plan.with_observer(Entropy(density, resolve, for_estimate=True))
    if controls is None:
        average = PlainAverage(plan, window)
    else:
        for name, value in {"log_density": log_density, "bins": bins, "resolve": resolve}.items():
            if value is not None:
                raise ValueError(f"{name} must be None with controls, which give one steady rate.")
        plan = with_controls(plan, controls)
        average = average_for(plan, window)
    if rtol is not None:
        rtol = _checks.positive("rtol", rtol)
        if any(len(part) > 1 for part in jax.tree.leaves(plan.starts)):
            raise ValueError(
                "rtol must be None when x0 is a batch, since stopping early would leave out its "
                "last states. Draw the starts with a function key -> state."
            )
        if plan.traced:
            raise TypeError("rtol must be None under jit, vmap or grad, which fix n_paths.")

    try:
        _measure(plan, window, average, rtol)
        rate = average.rate()
        bias = _bias(dataclasses.replace(plan, n_paths=rate.n), window, average, bias_paths)
    except KeyboardInterrupt as interrupt:
        return _estimate_so_far(plan, window, average, interrupt)
    estimate = estimate_of(plan, window.edges, rate, bias)
    if not plan.traced:
        _warn_if_unreliable(plan, average, bias, rtol)
    return estimate


def _measure(plan: Plan, window: Window, average: Average, rtol: float | None) -> None:
    plan = dataclasses.replace(plan, may_stop_early=rtol is not None)
    if plan.traced and isinstance(average, PlainAverage):
        n_groups = -(-plan.n_paths // paths_to_keep(plan.simulation, len(window.fractions)))
        if n_groups > 1:
            average.add_in_groups(plan.n_paths // n_groups)
            return
    with contextlib.closing(totals(plan, window.fractions)) as batches:
        for batch, check in _cut_at_checks(batches) if rtol else ((b, False) for b in batches):
            average.add(batch)
            if check and rtol is not None and _is_precise(average.rate(), rtol):
                return


def _cut_at_checks(batches: Iterator[Totals]) -> Iterator[tuple[Totals, bool]]:
    """Cut the batches at fixed numbers of paths, so that the result is the same on any machine."""
    done, check = 0, _MIN_PATHS_FOR_RTOL
    for batch in batches:
        while left := len(batch["total"]):
            n = min(left, check - done)
            done += n
            yield jax.tree.map(lambda a, n=n: a[:n], batch), done == check
            batch = jax.tree.map(lambda a, n=n: a[n:], batch)
            check = check if done < check else math.ceil(1.2 * check)


def _is_precise(rate: Moments, rtol: float) -> bool:
    return bool(np.all(rate.stderr <= rtol * np.abs(rate.value)) and np.any(rate.stderr > 0))


def _bias(plan: Plan, window: Window, average: Average, bias_paths: int | None) -> Moments | None:
    def rates(rerun: Plan) -> AnyArray:
        join = lambda *parts: parts[0] if plan.traced else np.concatenate(parts)
        return average.rows(jax.tree.map(join, *totals(rerun, window.fractions)))

    minimum = max(cache_width(plan.simulation.size), 8)
    fitting = max(paths_to_keep(plan.simulation, len(window.fractions)), 8)
    default = min(max(plan.n_paths // 16, minimum), fitting)
    return time_step.bias(plan, rates, average.rate(), bias_paths, default, minimum)


def _warn_if_unreliable(
    plan: Plan, average: Average, bias: Moments | None, rtol: float | None
) -> None:
    rate = average.rate()
    if np.isinf(rate.value).any():
        if average.has_log_density:
            return warn(
                "The entropy production is infinite in a bin at whose edge log_density is: from a "
                "point start, begin after t = 0, with burn_in or bins. Or a jump has no reverse."
            )
        return warn_of_infinity(plan)
    average.warn_if_unreliable()
    if rtol is not None and not _is_precise(rate, rtol) and np.any(rate.stderr > 0):
        with np.errstate(divide="ignore", invalid="ignore"):
            reached = np.nanmax(rate.stderr / np.abs(rate.value))
        warn(
            f"The error bar is {reached:.2g} of the value, not rtol = {rtol:g}, at the cap of "
            f"n_paths = {plan.n_paths}. Raise n_paths or duration."
        )
    return time_step.warn_if_large(plan, rate, bias)


def _estimate_so_far(
    plan: Plan, window: Window, average: Average, interrupt: KeyboardInterrupt
) -> Estimate:
    """After Ctrl-C, use the paths that have finished or, if none have, those that were running."""
    edges = window.edges
    if average.n >= 2:
        rate, basis = average.rate(), f"the first {average.n} of {plan.n_paths} paths"
    else:
        batches = interrupt.batches if isinstance(interrupt, Interrupted) else []
        parts = (
            [] if window.binned else [p for b in batches if (p := b.totals_so_far()) is not None]
        )
        if sum(len(elapsed) for _, elapsed in parts) < 2:
            raise interrupt
        rate = Moments()
        for total, elapsed in parts:
            rate.add(average.partial_rows(total, elapsed))
        lasted = np.concatenate([elapsed for _, elapsed in parts]).mean()
        edges, basis = edges[0] + np.array([0, lasted]), f"{rate.n} paths, of duration {lasted:.3g}"
    warn(f"Interrupted: this is the estimate so far, from {basis}, and its bias is not measured.")
    return dataclasses.replace(estimate_of(plan, edges, rate, None), interrupted=True)
