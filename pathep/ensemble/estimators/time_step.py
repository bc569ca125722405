"""The bias from the time step, measured by rerunning paths on the same noise with shorter steps."""

from collections.abc import Callable

import numpy as np

from pathep import _checks
from pathep._checks import warn
from pathep._jax.tracers import is_traced, stop_gradient
from pathep._types import AnyArray
from pathep.engine.plan import Plan
from pathep.ensemble.estimators.statistics import Moments
from pathep.estimate import with_error

_FALSE_ALARM_PROBABILITY = 3e-3
"""The probability of a warning about a bias that is only noise."""


def check_count(bias_paths: int | None, has_blocks: bool = False) -> None:
    """Check the user's `bias_paths`. One will do if blocks in time give the error bar."""
    if bias_paths is None:
        return
    if _checks.count("bias_paths", bias_paths, minimum=0) == 1 and not has_blocks:
        raise ValueError("bias_paths must be 0, or at least 2 for an error bar; got 1.")


def errors(plan: Plan, rows: Callable[[Plan], AnyArray], n: int) -> AnyArray:
    """Return `rows(plan)` minus its limit for short steps, on n paths, by Richardson's method.

    With mean(h) = truth + a hᵖ + b h²ᵖ, runs at the steps h, h/2 and h/4 give that.
    """
    assert plan.order is not None
    with np.errstate(invalid="ignore"):
        full, half, quarter = (stop_gradient(rows(plan.rerun(n, level))) for level in range(3))
        r = 0.5**plan.order
        return ((1 - r - r**2) * (full - half) + (half - quarter)) / ((1 - r) * (1 - r**2))


def is_in_doubt(mean: Moments, bias: Moments, significance: float) -> bool:
    """Return whether a bias exceeds the error bar and this many of its own, yet may be noise."""
    large = np.abs(bias.value) > np.maximum(mean.stderr, significance * bias.stderr)
    return bool(np.all(large) and not bias.is_significant(_FALSE_ALARM_PROBABILITY).any())


def bias(
    plan: Plan,
    rows: Callable[[Plan], AnyArray],
    mean: Moments,
    bias_paths: int | None,
    default: int,
    minimum: int,
    significance: float = 0.0,
) -> Moments | None:
    """Measure the value minus the truth, from the spread of the `errors`. None if there is no need.

    `rows(plan)` gives one value per path, and `mean` is their mean over the whole run. A quarter of
    the `default` number of paths is tried first, if `default` is at least twice the `minimum`. A
    bias is measured again on more paths if it is more than `significance` times its own error.
    """
    if plan.order is None or bias_paths == 0:
        return None
    measure = lambda n: Moments().add(errors(plan, rows, n))
    n = min(plan.n_paths, int(bias_paths or default))
    if is_traced(mean.mean) or bias_paths is not None or np.ndim(mean.mean):
        return measure(n)
    # A quarter of those paths will do if they leave the bias far better known than the mean.
    if n >= 2 * minimum and (found := measure(n // 4)).stderr < mean.stderr / 4:
        n //= 4
    else:
        found = measure(n)
    # A bias that exceeds the error bar but could be noise is measured again on four times the
    # paths, and again for as long as it exceeds 1.5 times its own error.
    while n < plan.n_paths and is_in_doubt(mean, found, significance):
        n, significance = min(4 * n, plan.n_paths), max(significance, 1.5)
        found = measure(n)
    return found


def warn_if_large(plan: Plan, mean: Moments, bias: Moments | None) -> None:
    """Warn if the bias is significant and exceeds the error bar."""
    if bias is None:
        return
    rounding = 100 * np.finfo(plan.generator.dtype).eps * np.abs(mean.value)
    large = (np.abs(bias.value) > np.maximum(mean.stderr, rounding)) & bias.is_significant(
        _FALSE_ALARM_PROBABILITY
    )
    if large.any():
        at = _checks.first_index(large)
        where = f" at index {list(at)}" if at else ""
        value, error, stderr = (
            float(np.asarray(a)[at]) for a in (bias.value, bias.stderr, mean.stderr)
        )
        warn(
            f"The time-step bias{where}, {with_error(value, error)}, "
            f"exceeds the error bar, {stderr:.2g}. Use a smaller dt than {plan.schedule.dt:g}, or "
            "subtract the bias."
        )
