"""What is compiled for the GPU: the verbs on every kind, and the loops that rival them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from _kinds import DT, GYRATOR_D, SPEEDS, Kind, dean, driven_kinds, gyrator_drift, kinds, ring_drift
from jax import lax

import pathep as pp

STEPS, EVENTS_A_LOOK = 1200, 64


class Row(NamedTuple):
    """`function(key, n_paths)` gives S_m of each path, unless the row says otherwise."""

    function: Callable
    n_paths: int = 2**20
    steps: int = STEPS
    by_turn: bool = False
    """Whether the steps are those in one turn of a loop of unknown length, or else of the run."""
    given: Callable = lambda n_paths: jax.random.key(0)
    """The function's first argument."""


def ours():
    """Each kind's ensemble and the scores of its stored paths, controls, and two gradients."""
    rows = {}
    for name, kind in kinds().items():
        rows[name] = _ensemble(kind)
        if kind.method != "exponential":  # Its model's paths are scored in another row.
            rows[f"{name}: action"] = _scored(pp.action, kind)
            rows[f"{name}: log_ratio"] = _scored(pp.log_ratio, kind)
    rows |= {name: _ensemble(kind) for name, kind in driven_kinds().items()}
    gas = Kind(dean((64, 64)), 100.0, 2**8, method="euler")
    # What is counted is one iteration of conjugate gradients.
    rows["Dean's equation"] = _ensemble(gas)._replace(steps=1, by_turn=True)
    rows["tilted ring: controls"] = _controlled(kinds()["tilted ring"])
    beads = pp.Diffusion(lambda x, t: jnp.roll(x, 1) - 2 * x, 1.0)
    rows["9 beads: controls"] = _controlled(Kind(beads, np.zeros(9)))
    for name, n in (("forward", 1), ("reverse", 12)):
        rows[f"tilted ring: {name} gradient"] = Row(_gradient(n), 2**16)
    return rows


def _ensemble(kind):
    def entropy(key, n_paths):
        options = kind.options(STEPS)
        return pp.medium_entropy(kind.model, kind.x0, key=key, n_paths=n_paths, **options)

    if kind.dt is None or isinstance(kind.x0, tuple):  # It jumps, or it has modes.
        return Row(entropy, kind.n_paths, EVENTS_A_LOOK, by_turn=True)
    return Row(entropy, kind.n_paths)


def _scored(verb, kind):
    def stored(n_paths):
        options = kind.options(16)
        path = pp.simulate(kind.model, kind.x0, key=jax.random.key(1), n_paths=n_paths, **options)
        return jax.tree.map(jnp.asarray, path)

    return Row(lambda path, _: verb(kind.model, path), 64, 1, given=stored)


def _controlled(kind):
    def rate(key, n_paths):
        options = kind.options(STEPS) | {"controls": "auto", "bias_paths": 0, "n_paths": n_paths}
        return pp.entropy_production(kind.model, kind.x0, key=key, **options).value

    return Row(rate, 2**16)


def _gradient(n_parameters):
    """Of the mean S_m, in the coefficients of a polynomial in sin x."""

    def mean(weights, key, n_paths):
        drift = lambda x, t: 2 + jnp.polyval(weights, jnp.sin(x)) * jnp.sin(x)
        run = {"key": key, "duration": STEPS * DT, "dt": DT, "method": "euler"}
        return pp.medium_entropy(pp.Diffusion(drift, 1.0), 0.0, n_paths=n_paths, **run).mean()

    return lambda key, n_paths: jax.grad(mean)(jnp.full(n_parameters, 0.1), key, n_paths)


def rivals():
    """For each of our rows that has them: `vmap` of `scan`, and diffrax."""
    ring = (ring_drift, 1.0, 1, False)
    gyrator = (gyrator_drift, GYRATOR_D, 2, True)
    return {
        "tilted ring": {"scan": _scanned(*_langevin(*ring)), "diffrax": _diffrax(*ring)},
        "quartic gyrator": {"scan": _scanned(*_langevin(*gyrator)), "diffrax": _diffrax(*gyrator)},
        "run-and-tumble": {"scan": _scanned(_tumble, lambda: (jnp.zeros(()), jnp.int32(0)))},
        "Schlögl": {"scan": _scanned(_react, lambda: (jnp.array(92.0, float), jnp.zeros(())))},
    }


def _scanned(step, start):
    """`step(state, key) -> (state, entropy)`, with a key split off for each."""

    def turn(carry, _):
        key, drawn = jax.random.split(carry[0])
        state, gain = step(carry[1], drawn)
        return (key, state, carry[2] + gain), None

    path = lambda key: lax.scan(turn, (key, start(), jnp.zeros(())), length=STEPS)[0][2]
    return Row(lambda key, n_paths: jax.vmap(path)(jax.random.split(key, n_paths)))


def _langevin(drift, D, n, heun):
    def step(x, key):
        kick = jnp.sqrt(2 * D * DT) * jax.random.normal(key, (n,))
        dx = drift(x, 0) * DT + kick
        dx = (dx + drift(x + dx, 0) * DT + kick) / 2 if heun else dx
        return x + dx, jnp.sum(drift(x + dx / 2, 0) * dx / D)

    return step, lambda: jnp.zeros(n)


def _tumble(state, key):
    """A tumble waits for the end of its step."""
    (x, mode), (move, flip) = state, jax.random.split(key)
    speed = jnp.asarray(SPEEDS)[mode]
    dx = (speed - x) * DT + DT**0.5 * jax.random.normal(move)
    flipped = jnp.where(jax.random.uniform(flip) < DT, 1 - mode, mode)
    return (x + dx, flipped), 2 * (speed - x - dx / 2) * dx


def _react(state, key):
    """One event of the Schlögl model, up to t = 2."""
    (n, t), u = state, jax.random.uniform(key, (2,))
    rates = lambda n: jnp.array(
        [0.12 * n * (n - 1), 9.6e-4 * n * (n - 1) * (n - 2), 6.25, 2.95 * n]
    )
    running = jnp.cumsum(rates(n))
    c, t = jnp.sum(running < u[0] * running[-1]), t - jnp.log1p(-u[1]) / running[-1]
    after = jnp.where(t < 2, n + 1 - 2 * (c % 2), n)
    return (after, t), jnp.where(t < 2, jnp.log(rates(n)[c] / rates(after)[c ^ 1]), 0)


def _diffrax(drift, D, n, heun):
    """The entropy is one more coordinate. Euler's scheme needs it in Itô's form."""

    def path(key):
        import diffrax

        def pull(t, y, args):
            f = drift(y[:-1], t)
            divergence = 0 if heun else jnp.trace(jax.jacfwd(drift)(y[:-1], t))
            return jnp.append(f, jnp.sum(f * f / D) + divergence)

        root = jnp.sqrt(2 * D * jnp.ones(n))
        spread = lambda t, y, args: jnp.vstack([jnp.diag(root), drift(y[:-1], t) / D * root])
        noise = diffrax.ControlTerm(spread, diffrax.UnsafeBrownianPath((n,), key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(pull), noise)
        solver, y0 = diffrax.Heun() if heun else diffrax.Euler(), jnp.zeros(n + 1)
        options = {"adjoint": diffrax.ForwardMode(), "throw": False}
        return diffrax.diffeqsolve(terms, solver, 0, STEPS * DT, DT, y0, **options).ys[0, -1]

    function = lambda key, n_paths: jax.vmap(path)(jax.random.split(key, n_paths))
    return Row(function, steps=1, by_turn=True)
