"""Two ways down to a minimum, Newton's method and any optax optimiser, under one test of arrival.

The test is Newton's decrement: the Hessian H has no negative direction, and the fall ½ gᵀH⁻¹g that
it predicts is negligible. Unlike the size of a gradient or a step, that does not depend on units.
Where the floor is too rough for a parabola, a point has arrived if Newton's steps, along the
negative directions too, gain nothing more.
"""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep import _checks

_NEWTON_STEPS = 1000
_OPTAX_STEPS = 20_000
_PATIENCE = 10
_DAMPINGS = 4.0 ** np.arange(-15, 100)


class Expansion(abc.ABC):
    """An objective to second order about a point."""

    point: np.ndarray
    value: float
    rounding: float
    """Of the value."""
    gap: float
    """How far the value is above the minimum, as far as can be told here. Inf at a saddle."""
    enough: float
    """The gap that counts as converged."""
    aim: float
    """The gap below which there is nothing more to gain."""

    @property
    def level(self) -> bool:
        """Whether the slope is negligible, whatever the curvature."""
        return bool(self.gap <= self.enough)

    @abc.abstractmethod
    def step(self, damping: float) -> np.ndarray | None:
        """Newton's step, shortened by a dimensionless damping, or None if it needs more."""

    @abc.abstractmethod
    def way_off_saddle(self) -> np.ndarray | None:
        """A step along which the objective curves downwards, if there is one."""

    @abc.abstractmethod
    def moved(self, step: np.ndarray) -> np.ndarray:
        """The point that a step leads to."""


class Objective(Protocol):
    def value(self, point: np.ndarray) -> float:
        """NaN or inf outside the domain."""

    def expand(self, point: np.ndarray) -> Expansion: ...


class Descent(NamedTuple):
    end: Any
    """The `Expansion` at the last point."""
    steps: int
    converged: bool


def checked_options(optimizer: Any, max_steps: Any) -> int | None:
    """Refuse what is not an optimiser, and return `max_steps` as a count."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be an optax optimiser, such as optax.adam(1e-2), or None; "
            f"got {_checks.describe(optimizer)}."
        )
    return None if max_steps is None else _checks.count("max_steps", max_steps)


def newton(objective: Objective, point: np.ndarray, max_steps: int | None = None) -> Descent:
    """Newton's method with Levenberg's damping. It stays in the domain, and leaves saddles."""
    here, damping, idle = objective.expand(point), 0.0, False
    values: list[float] = []
    while len(values) < (max_steps or _NEWTON_STEPS) and not (idle or here.gap <= here.aim):
        values.append(here.value)
        step, value, damping = _damped_step(objective, here, damping)
        if value > here.value - here.enough and (turn := here.way_off_saddle()) is not None:
            step = _off_saddle(objective, here, turn, value, step)
        if step is not None:
            here = objective.expand(here.moved(step))
        lately = values[-_PATIENCE] - here.value if len(values) >= _PATIENCE else np.inf
        idle = step is None or lately < max(here.enough / 100, here.rounding)
    return Descent(here, len(values), bool(here.gap <= here.enough or (idle and here.level)))


def _damped_step(
    objective: Objective, here: Expansion, last_damping: float
) -> tuple[np.ndarray | None, float, float]:
    """The least damped step that goes down, its value and its damping."""
    for damping in (0.0, *_DAMPINGS[np.searchsorted(_DAMPINGS, last_damping / 16) :]):
        step = here.step(damping)
        value = np.nan if step is None else objective.value(here.moved(step))
        if step is not None and -np.inf < value <= here.value + here.rounding:
            return *_stretched(objective, here, step, value), damping
    return None, here.value, 0.0


def _off_saddle(
    objective: Objective, here: Expansion, turn: np.ndarray, to_beat: float, otherwise: Any
) -> np.ndarray | None:
    """A step along `turn`, either way, if one does better than the step `otherwise`."""
    for step in (sign * turn / 4**k for k in range(8) for sign in (1, -1)):
        value = objective.value(here.moved(step))
        if -np.inf < value < to_beat - here.rounding:
            return _stretched(objective, here, step, value)[0]
    return otherwise


def _stretched(
    objective: Objective, here: Expansion, step: np.ndarray, value: float
) -> tuple[np.ndarray, float]:
    """The step, doubled a few times if that goes further down."""
    for _ in range(4):
        further = objective.value(here.moved(2 * step))
        if not -np.inf < further < value - here.rounding:
            break
        step, value = 2 * step, further
    return step, value


def follow(
    optimizer: Any,
    loss: Callable[[Any, Any], Array],
    start: Any,
    data: Any,
    objective: Objective,
    point_of: Callable[[Any], np.ndarray],
    max_steps: int | None = None,
    fewest_between_tests: int = 20,
) -> Descent:
    """Run an optax optimiser on `loss(params, data)` until it is at the objective's minimum."""
    import optax

    optimizer, lookahead = optax.with_extra_args_support(optimizer), _is_lookahead(optimizer, start)
    # A lookahead optimiser moves two sets of parameters, and takes its gradients at the fast one.
    fast = (lambda params: params.fast) if lookahead else (lambda params: params)

    @jax.jit
    def advance(params: Any, state: Any, best: tuple[Array, Any], data: Any) -> Any:
        def bounded(params: Any) -> Array:
            value = loss(params, data)
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        value, grad = jax.value_and_grad(bounded)(fast(params))
        with _blaming_the_optimiser():
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=bounded
            )
            updates = jax.tree.map(lambda p, u: jnp.broadcast_to(u, p.shape), params, updates)
        value, params = _within_domain(lambda params: bounded(fast(params)), params, updates)
        better = lambda new, old: jnp.where(value <= best[0], new, old)
        return params, state, jax.tree.map(better, (value, fast(params)), best)

    params = optax.LookaheadParams.init_synced(start) if lookahead else start
    with _blaming_the_optimiser():
        state, steps, limit = optimizer.init(params), 0, max_steps or _OPTAX_STEPS
    best = (jnp.full((), jnp.inf, jax.eval_shape(loss, start, data).dtype), start)
    while True:
        before, n = params, min(max(steps // 3, fewest_between_tests), limit - steps)
        for _ in range(n):
            params, state, best = jax.block_until_ready(advance(params, state, best, data))
        steps += n
        # A fixed learning rate circles the minimum, so the best point may be an earlier one. But
        # where rounding blurs the values, the last is the better.
        last = fast(params)
        for candidate in [last] if _same(last, best[1]) else [last, best[1]]:
            end = objective.expand(point_of(candidate))
            if _has_arrived(objective, end):
                return Descent(end, steps, True)
        if steps == limit or _same(params, before):
            return Descent(end, steps, False)


def _is_lookahead(optimizer: Any, start: Any) -> bool:
    """Whether it is `optax.lookahead`, alone or in a chain, as its state shows."""
    import optax

    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(start))
    except Exception:  # It depends on the structure of the parameters, so it needs them plain.
        return False
    is_state = lambda node: isinstance(node, optax.LookaheadState)
    return any(map(is_state, jax.tree.leaves(state, is_leaf=is_state)))


@contextlib.contextmanager
def _blaming_the_optimiser() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise TypeError(
            "optimizer must be able to update these parameters from their gradient, and at most "
            "value, grad and value_fn besides, as optax.adam(1e-2) and optax.lbfgs() can; got one "
            f"that raised {error!r}."
        ) from error


def _has_arrived(objective: Objective, here: Expansion) -> bool:
    if not here.level:
        return False
    rest = newton(objective, here.point)
    return rest.converged and here.value - rest.end.value <= here.enough + here.rounding


def _within_domain(loss: Callable[[Any], Array], params: Any, updates: Any) -> tuple[Array, Any]:
    """The loss and the parameters after an update, which is halved until the loss is finite."""

    def attempt(search: tuple[Any, ...]) -> tuple[Any, ...]:
        fraction = search[0] / 2
        move = lambda p, u: jnp.where(fraction > 1e-30, p + fraction * u, p).astype(p.dtype)
        moved = jax.tree.map(move, params, updates)
        return fraction, loss(moved), moved

    outside = lambda search: (search[1] == jnp.inf) & (search[0] > 1e-30)
    unknown = jnp.full((), jnp.inf, jax.eval_shape(loss, params).dtype)
    return lax.while_loop(outside, attempt, (np.float32(2), unknown, params))[1:]


def _same(a: Any, b: Any) -> bool:
    return jax.tree.all(jax.tree.map(np.array_equal, a, b))


def shortfall(descent: Descent, optimizer: Any) -> str:
    """Where a descent that has not converged stopped, and what to try, for a warning."""
    gap = descent.end.gap
    where = f"about {gap:.2g} above its minimum" if np.isfinite(gap) else "not at a minimum"
    remedy = "" if optimizer is None else ", change the learning rate, or use optimizer=None"
    return (
        f"after {descent.steps} steps the action is {where}. Start closer, raise max_steps{remedy}."
    )
