"""A model of every kind, at a size that fills a GPU. This needs only pathep's own dependencies."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import pathep as pp

DT = 0.01
SPEEDS, GYRATOR_D = np.array([2.0, -2.0]), np.array([1.0, 3.0])


class Kind(NamedTuple):
    """A model, and how to run it."""

    model: Any
    x0: Any
    n_paths: int = 2**20
    dt: float | None = DT
    """The length of a step, or None if the paths go from jump to jump."""
    method: str | None = None

    def options(self, steps):
        """Return the keywords for so many steps. Jumps run for as long as steps of DT would."""
        if self.dt is None:
            return {"duration": steps * DT}
        return {"duration": steps * self.dt, "n_steps": steps, "method": self.method}


def ring_drift(x, t):
    return 2 + jnp.sin(x)


def gyrator_drift(r, t):
    x, y = r
    return jnp.array([-x - x**3 + y / 2, -y - y**3 + x / 2])


def _washboard():
    drift = lambda z, t: jnp.array([z[1], 0.8 - jnp.sin(z[0]) - z[1] / 2])
    return pp.Diffusion(drift, [0, 0.25], parity=[1, -1], period=[2 * np.pi, None])


def _swimmer(rates):
    return pp.SwitchingDiffusion(lambda x, mode, t: jnp.asarray(SPEEDS)[mode] - x, 0.5, rates)


def _exclusion(drive):
    right = lambda n, i, t: drive(t) * n(0) * (1 - n(1))
    left = lambda n, i, t: n(1) * (1 - n(0)) / 2
    return pp.LatticeProcess({"hop": ({0: -1, 1: 1}, right, left)}, shape=256)


def _discs():
    lanes = np.where(np.arange(256) % 2, 1, -1)[:, None]
    repel = lambda r, a, b: 20 * r * (1 - jnp.sum(r * r)) ** 2
    pairs = {"box": [20.0, 20.0], "interaction": repel, "cutoff": 1.0}
    return pp.Particles(lambda z, t: jnp.ones_like(z) * lanes, 0.1, shape=(256, 2), **pairs)


def _active_model_b():
    grid = pp.Lattice((64, 64), 1.0)

    def drift(phi, t):
        active = (grid.gradient(phi, centred=True) ** 2).sum(axis=0)
        return grid.laplacian((phi**3 - phi) / 4 - grid.laplacian(phi) + active)

    return pp.Field(drift, 0.02, shape=(1, 64, 64), spacing=1.0, conserved=True, reach=2)


def dean(grid, D=lambda rho, t: rho):
    """Free particles in a uniform force, on a grid of spacing 1."""
    lattice = pp.Lattice(grid, 1.0)
    drift = lambda rho, t: lattice.divergence(lattice.gradient(rho) - lattice.on_links(rho))
    options = {"spacing": 1.0, "conserved": True, "reach": 1, "convention": "isothermal"}
    return pp.Field(drift, D, shape=(1, *grid), **options)


def _schlogl(feed):
    return pp.ReactionNetwork({"2 X <-> 3 X": (3.0, 0.6), "0 <-> X": (feed, 2.95)}, volume=25)


def kinds():
    """Return one model for each class, and for each way in which the engine runs one."""
    ring = pp.Diffusion(ring_drift, 1.0, period=2 * np.pi)
    walk = pp.JumpProcess([1, -1], lambda n, t: jnp.array([2.0, 1.0]))
    chain = pp.MarkovChain(np.random.default_rng(0).random((200, 200)) * (1 - np.eye(200)))
    cycle = pp.DiscreteChain([np.roll([0.3, 0.6, 0.1], i) for i in range(3)])
    lattice = pp.ReactionNetwork({"0 <-> X": (2.0, 1.0)}).on_lattice(256, {"X": (1.0, 0.5)})
    field, flat = _active_model_b(), np.zeros((1, 64, 64))
    spread_out = 1.25 * np.indices((16, 16)).reshape(2, -1).T
    return {
        "tilted ring": Kind(ring, 0.0, method="euler"),
        "quartic gyrator": Kind(pp.Diffusion(gyrator_drift, GYRATOR_D), [0.0, 0.0]),
        "inertial washboard": Kind(_washboard(), [0.0, 0.0], method="euler"),
        "run-and-tumble": Kind(_swimmer([[0, 1.0], [1.0, 0]]), (0.0, 0)),
        "hidden mode": Kind(pp.Observed(_swimmer([[0, 1.0], [1.0, 0]]), [0]), (0.0, 0)),
        "Schlögl": Kind(_schlogl(0.25), [92], dt=None),
        "jump process": Kind(walk, [0], dt=None),
        "chain of 200": Kind(chain, 0, dt=None),
        "discrete chain": Kind(cycle, 0, dt=1),
        "256 sites": Kind(lattice, np.full(256, 2), 2**14, None),
        "exclusion": Kind(_exclusion(lambda t: 1.0), np.arange(256) % 2, 2**14, None),
        "256 discs": Kind(_discs(), spread_out, 2**10, method="euler"),
        "Active Model B": Kind(field, flat, 2**8, method="euler"),
        "exponential Model B": Kind(field, flat, 2**8, method="exponential"),
    }


def driven_kinds():
    """Return models whose rates depend on t."""
    drive = lambda t: 1 + jnp.sin(3 * t) / 2
    rates = np.array([[0, 2.0, 0.3], [0.7, 0, 1.1], [1.9, 0.4, 0]])
    chain = pp.MarkovChain(lambda t: rates * jnp.where(np.tri(3, dtype=bool), drive(t), 1))
    tumbles = lambda x, t: jnp.array([[0, drive(t)], [1, 0]])
    return {
        "driven run-and-tumble": Kind(_swimmer(tumbles), (0.0, 0)),
        "driven chain": Kind(chain, 0, dt=None),
        "driven Schlögl": Kind(_schlogl(lambda t: drive(t) / 4), [92], dt=None),
        "driven exclusion": Kind(_exclusion(drive), np.arange(256) % 2, 2**14, None),
    }
