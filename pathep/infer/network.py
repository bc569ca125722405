"""A small network for the entropy of a step, and its training."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._numerics.arrays import matmul

Parameters = dict[str, Array]

_WIDTH = 32
_LEARNING_RATE = 3e-3
_RUN = 4  # consecutive steps drawn together, which saves trips to memory
_PATIENCE, _MOST_ROUNDS = 3, 60
_VALIDATION = 2**20  # steps at most


class Steps(NamedTuple):
    """Where each step is, (n, features), and what it is, (n, dim); both whitened, in float32."""

    place: Any
    move: Any


def field(parameters: Parameters, place: Array, nonlinear: bool = True) -> Array:
    """F(x): a linear map, plus two hidden layers."""
    layer = lambda name, x: matmul(x, parameters[name]) + parameters[f"{name} bias"]
    if not nonlinear:
        return layer("linear", place)
    hidden = jnp.tanh(layer("second", jnp.tanh(layer("first", place))))
    return layer("linear", place) + layer("last", hidden)


def entropy(parameters: Parameters, steps: Steps, nonlinear: bool = True) -> Array:
    """ΔS = F(place)·move. Reversing a step keeps its place, so ΔS is exactly antisymmetric."""
    return jnp.sum(field(parameters, steps.place, nonlinear) * steps.move, axis=-1)


def bound(s: Any) -> Any:
    """ΔS − exp(−ΔS) + 1, whose mean is at most the entropy produced in a step."""
    return s - (jnp if isinstance(s, Array) else np).expm1(-s)


def train(key: Array, steps: Steps, start: int, n_train: int, n_check: int) -> Parameters:
    """Maximise the bound on `n_train` steps from `start`, checking it on the next `n_check`.

    Indices wrap round. The linear map is trained first, and the hidden layers are kept only if
    they then raise the checked score. What is checked and kept is a running average of the
    iterates, which removes most of the noise of the minibatches.
    """
    batch = int(np.clip(2 ** np.floor(np.log2(n_train / 64)), 64, 2048))
    n_updates = int(np.clip(n_train // batch, 100, 1000))
    stride = -(-n_check // _VALIDATION)
    checked = (start + n_train + np.arange(0, n_check, stride)) % len(steps.move)
    check = Steps(steps.place[checked], steps.move[checked])
    key, subkey = jax.random.split(key)
    best, best_score = _initial(subkey, steps.place.shape[1], steps.move.shape[1]), -np.inf
    for nonlinear in (False, True):
        state = (best, _optimiser().init(best), best, jnp.float32(0))
        stalled = 0
        for _ in range(_MOST_ROUNDS):
            key, subkey = jax.random.split(key)
            state = _round(state, subkey, steps, start, n_train, batch, n_updates, nonlinear)
            score = float(_score(state[2], check, nonlinear))
            stalled = 0 if score - 0.002 * abs(score) > best_score else stalled + 1
            if score > best_score:
                best, best_score = state[2], score
            if stalled == _PATIENCE:
                break
    return best


def _initial(key: Array, n_in: int, n_out: int) -> Parameters:
    """Random hidden layers, and an output of zero: equilibrium."""
    shapes = {
        "first": (n_in, _WIDTH),
        "second": (_WIDTH, _WIDTH),
        "last": (_WIDTH, n_out),
        "linear": (n_in, n_out),
    }
    parameters = {}
    for (name, shape), keys in zip(shapes.items(), jax.random.split(key, (4, 2)), strict=True):
        size = float(name in ("first", "second"))
        normal = functools.partial(jax.random.normal, dtype=jnp.float32)
        parameters[name] = size * shape[0] ** -0.5 * normal(keys[0], shape)
        parameters[f"{name} bias"] = size * 0.5 * normal(keys[1], shape[1:])
    return parameters


def _optimiser() -> Any:
    import optax

    # One wild step can make exp(−ΔS) overflow; its minibatch is then skipped.
    clip = optax.clip_by_global_norm(10.0)
    return optax.chain(clip, optax.zero_nans(), optax.adam(_LEARNING_RATE))


@functools.partial(jax.jit, static_argnames="nonlinear")
def _score(parameters: Parameters, steps: Steps, nonlinear: bool) -> Array:
    return jnp.mean(bound(entropy(parameters, steps, nonlinear)))


@functools.partial(jax.jit, static_argnames=("batch", "n_updates", "nonlinear"))
def _round(
    state: Any,
    key: Array,
    steps: Steps,
    start: int,
    n_train: int,
    batch: int,
    n_updates: int,
    nonlinear: bool,
) -> Any:
    import optax

    def update(state: Any, firsts: Array) -> tuple[Any, None]:
        parameters, moments, average, count = state
        rows = (firsts[:, None] + jnp.arange(_RUN, dtype=jnp.int32)).ravel() % len(steps.move)
        minibatch = Steps(steps.place[rows], steps.move[rows])
        gradient = jax.grad(lambda p: -_score(p, minibatch, nonlinear))(parameters)
        change, moments = _optimiser().update(gradient, moments)
        parameters = optax.apply_updates(parameters, change)
        # The weight of an iterate grows as the square of its number, so early ones fade.
        average = optax.incremental_update(parameters, average, 3 / (count + 3))
        return (parameters, moments, average, count + 1), None

    firsts = jax.random.randint(key, (n_updates, batch // _RUN), 0, n_train - _RUN + 1, jnp.int32)
    return jax.lax.scan(update, state, start + firsts)[0]
