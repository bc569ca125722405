"""What is compiled for the GPU: a model of every kind, and the loops that rival them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import pathep as pp

DT, STEPS, EVENTS_A_LOOK = 0.01, 1200, 64
SPEEDS, GYRATOR_D = np.array([2.0, -2.0]), np.array([1.0, 3.0])


class Row(NamedTuple):
    """`function(key, n_paths)` gives S_m of each path, unless the row says otherwise."""

    function: Callable
    n_paths: int = 2**20
    steps: int = STEPS
    by_turn: bool = False
    """Whether the steps are those in one turn of a loop of unknown length, or else of the run."""
    given: Callable = lambda n_paths: jax.random.key(0)
    """The function's first argument."""


def ring_drift(x, t):
    return 2 + jnp.sin(x)


def gyrator_drift(r, t):
    x, y = r
    return jnp.array([-x - x**3 + y / 2, -y - y**3 + x / 2])


def _models():
    """For each kind: the model, its start, the number of paths, and the options of a run."""
    grid, rng = pp.Lattice((64, 64), 1.0), np.random.default_rng(0)

    def model_b(phi, t):
        active = (grid.gradient(phi, centred=True) ** 2).sum(axis=0)
        return grid.laplacian((phi**3 - phi) / 4 - grid.laplacian(phi) + active)

    hop = {0: -1, 1: 1}, lambda n, i, t: n(0) * (1 - n(1)), lambda n, i, t: n(1) * (1 - n(0)) / 2
    discs = pp.Particles(
        lambda z, t: jnp.ones_like(z) * np.where(np.arange(256) % 2, 1, -1)[:, None],
        0.1,
        shape=(256, 2),
        box=[20.0, 20.0],
        interaction=lambda r, a, b: 20 * r * (1 - jnp.sum(r * r)) ** 2,
        cutoff=1.0,
    )
    swimmer = pp.SwitchingDiffusion(
        lambda x, mode, t: jnp.asarray(SPEEDS)[mode] - x, 0.5, [[0, 1.0], [1.0, 0]]
    )
    schlogl = pp.ReactionNetwork({"2 X <-> 3 X": (3.0, 0.6), "0 <-> X": (0.25, 2.95)}, volume=25)
    lattice = pp.ReactionNetwork({"0 <-> X": (2.0, 1.0)}).on_lattice(256, {"X": (1.0, 0.5)})
    field = pp.Field(model_b, 0.02, shape=(1, 64, 64), spacing=1.0, conserved=True, reach=2)
    walk = pp.JumpProcess([1, -1], lambda n, t: jnp.array([2.0, 1.0]))
    cycle = pp.DiscreteChain([np.roll([0.3, 0.6, 0.1], i) for i in range(3)])
    steps = {"duration": STEPS * DT, "n_steps": STEPS}
    euler, events = steps | {"method": "euler"}, {"duration": 2.0}
    return {
        "tilted ring": (pp.Diffusion(ring_drift, 1.0, period=2 * np.pi), 0.0, 2**20, euler),
        "quartic gyrator": (pp.Diffusion(gyrator_drift, GYRATOR_D), [0.0, 0.0], 2**20, steps),
        "run-and-tumble": (swimmer, (0.0, 0), 2**20, steps),
        "Schlögl": (schlogl, [92], 2**20, events),
        "jump process": (walk, [0], 2**20, events),
        "chain of 200": (
            pp.MarkovChain(rng.random((200, 200)) * (1 - np.eye(200))),
            0,
            2**20,
            events,
        ),
        "discrete chain": (cycle, 0, 2**20, {"duration": STEPS}),
        "256 sites": (lattice, np.full(256, 2), 2**14, events),
        "exclusion": (
            pp.LatticeProcess({"hop": hop}, shape=256),
            np.arange(256) % 2,
            2**14,
            events,
        ),
        "256 discs": (discs, 1.25 * np.indices((16, 16)).reshape(2, -1).T, 2**10, euler),
        "Active Model B": (field, np.zeros((1, 64, 64)), 2**8, euler),
    }


def ours():
    """Each kind's ensemble, the action and log-ratio of its stored paths, and two gradients."""
    rows = {}
    for name, (model, x0, n_paths, options) in _models().items():
        rows |= _of_model(name, model, x0, n_paths, options)
    for name, n in (("forward", 1), ("reverse", 12)):
        rows[f"tilted ring: {name} gradient"] = Row(_gradient(n), 2**16)
    return rows


def _of_model(name, model, x0, n_paths, options):
    def ensemble(key, n_paths):
        return pp.medium_entropy(model, x0, key=key, n_paths=n_paths, **options)

    def stored(n_paths):
        """Copies of a short path, cut to 16 steps whatever the draw."""
        run = {name: value * 16 // STEPS for name, value in options.items() if name == "n_steps"}
        duration = 16 if options["duration"] == STEPS else 16 * DT
        path = pp.simulate(
            model, x0, key=jax.random.key(1), duration=duration, n_paths=n_paths, **run
        )
        return jax.tree.map(jnp.asarray, path)

    in_lockstep = isinstance(model, pp.Diffusion | pp.Particles | pp.Field | pp.DiscreteChain)
    counted = (STEPS, False) if in_lockstep else (EVENTS_A_LOOK, True)
    return {
        name: Row(ensemble, n_paths, *counted),
        f"{name}: action": Row(lambda path, _: pp.action(model, path), 64, 1, given=stored),
        f"{name}: log_ratio": Row(lambda path, _: pp.log_ratio(model, path), 64, 1, given=stored),
    }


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
