"""One model of every kind that can be simulated, for all tests to share.

A test costs what it compiles, and tests that use the same model use the same compiled code. The
parameters are arrays, so a model with other values, such as `diffusion(force=1.0)`, compiles
nothing new.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.linalg import block_diag, null_space

import pathep as pp
from contract import Case, first_jump, gauss_legendre, gaussian_step

RATES = np.array([[0, 2.0, 0.3], [0.7, 0, 1.1], [1.9, 0.4, 0]])
SPEEDS = np.array([1.2, -0.3, 0.5])
RING = pp.Lattice(5, 0.8)


def diffusion(force=2.0, D=((0.8, 0.3), (0.3, 1.7))):
    """A driven angle and an anharmonic trap that moves, with correlated noise."""

    def drift(force, x, t):
        return jnp.array([force + jnp.sin(x[0]) - x[1], jnp.cos(t) - x[1] ** 3])

    return pp.Diffusion(Partial(drift, force), np.array(D), period=[2 * np.pi, None])


def multiplicative(coupling=0.2):
    """An even and an odd coordinate, with a full D that depends on both, and an odd parameter."""

    def drift(x, t, B=0.4):
        return jnp.array([x[1] - x[0] + t, jnp.sin(x[0]) - x[1] + B * jnp.cos(x[1])])

    def D(coupling, x, t):
        off = coupling * jnp.tanh(x[1])
        return jnp.array([[1 + 0.5 * jnp.sin(x[0]), off], [off, 1 + 0.3 * jnp.cos(x[1])]])

    reversal = {"parity": [1, -1], "reversed_drift": lambda x, t: drift(x, t, -0.4)}
    return pp.Diffusion(drift, Partial(D, coupling), convention="isothermal", **reversal)


def inertial(speed=1.5, D=0.5):
    """A massive particle in a trap that moves. Its position has no noise."""
    drift = lambda speed, z, t: jnp.array([z[1], jnp.sin(speed * t - z[0]) - z[1]])
    return pp.Diffusion(Partial(drift, speed), np.array([0, D]), parity=[1, -1])


def walls(force=3.0, D=0.6):
    """A particle that a changing force presses against the walls of a box."""
    drift = lambda force, x, t: force * jnp.cos(2 * t) - x
    return pp.Diffusion(Partial(drift, force), D, walls=(0, 1))


def switching(speeds=SPEEDS, D=0.6, rates=RATES):
    """A trapped particle that switches between three speeds."""
    return pp.SwitchingDiffusion(Partial(lambda v, x, mode, t: v[mode] - x, speeds), D, rates)


def active(force=1.5, D=((0.6, 0.2), (0.2, 0.9))):
    """An active Ornstein–Uhlenbeck particle on a ring, in a potential that moves."""
    drift = lambda force, z, t: jnp.array([force + jnp.sin(t - z[0]) + z[1], jnp.cos(z[0]) - z[1]])
    return pp.Diffusion(Partial(drift, force), np.array(D), period=[2 * np.pi, None])


def field(coupling=1.5, D=(0.07, 0.19)):
    """Two fields that chase each other round a ring. The first is conserved."""

    def drift(coupling, phi, t):
        mu = jnp.tanh(phi[0]) + coupling * phi[1]
        return jnp.stack([RING.laplacian(mu), t - phi[1] - jnp.roll(phi[0], 1)])

    options = {"shape": (2, 5), "spacing": 0.8, "conserved": [True, False], "reach": 1}
    return pp.Field(Partial(drift, coupling), np.array(D), **options)


def dean(coupling=0.3):
    """Dean's equation on a ring, with a pressure that is not reciprocal."""
    drift = lambda coupling, rho, t: RING.laplacian(rho + coupling * jnp.roll(rho, 1, axis=1))
    options = {"shape": (1, 5), "spacing": 0.8, "conserved": True, "convention": "isothermal"}
    return pp.Field(Partial(drift, coupling), lambda rho, t: rho, **options)


def particles(force=0.5, D=0.3):
    """Driven particles on a ring, with forces that are not reciprocal, and neighbour lists."""
    drift = Partial(lambda force, z, t: force + jnp.sin(np.pi * z / 10), force)
    interaction = lambda r, a, b: (r + 0.2) * (1 - r**2) ** 2
    return pp.Particles(drift, D, shape=(34, 1), box=20, interaction=interaction, cutoff=1)


def driven_chain(rates=RATES):
    """A chain with two channels between each pair of states, one of them under a protocol."""
    protocol = lambda w, t: jnp.stack([w * (1 + t) ** np.tri(3), w.T**2 / 2])
    return pp.MarkovChain(Partial(protocol, rates))


def hidden_chain(back=1.0):
    """Four states, of which the last two share a label."""
    rates = np.array([[0, 1, 4, 1], [1, 0, 1, 4], [2, 8, 0, 1], [back, 0.25, 1, 0]])
    return pp.Observed(pp.MarkovChain(rates), [0, 1, 2, 2])


def discrete(rates=RATES):
    """A chain in discrete time, under a protocol."""

    def protocol(w, t):
        odds = w + t * w.T**2 / 9 + jnp.eye(3) / 2
        return odds / odds.sum(axis=1, keepdims=True)

    return pp.DiscreteChain(Partial(protocol, rates))


def process(k=(2.0, 0.5, 0.3, 1.5)):
    """Births and deaths through two reservoirs."""
    rates = lambda k, n, t: k * jnp.array([1, n[0], 1, n[0]])
    return pp.JumpProcess([1, -1, 1, -1], Partial(rates, np.array(k)), reverse=[1, 0, 3, 2])


def network(volume=2.0):
    """A cycle of reactions that is driven."""
    reactions = {"0 <-> A": (3.0, 0.4), "2 A <-> B": (0.7, 0.3), "B <-> 0": (1.1, 0.2)}
    return pp.ReactionNetwork(reactions, volume=volume)


def network_on_lattice(hopping=(1.0, 0.5)):
    """Births and deaths, with biased hops."""
    return pp.ReactionNetwork({"0 <-> X": (0.4, 0.7)}).on_lattice(20, {"X": hopping})


def exclusion(right=1.0, left=0.5, sites=20):
    """The asymmetric simple exclusion process on a ring."""
    forward = Partial(lambda k, n, site, t: k * n(0) * (1 - n(1)), right)
    backward = Partial(lambda k, n, site, t: k * n(1) * (1 - n(0)), left)
    return pp.LatticeProcess({"hop": ({0: -1, 1: +1}, forward, backward)}, shape=sites)


def _step_between_walls(case):
    ends, weights = gauss_legendre(0, 1, 200)
    x = np.stack([np.full(200, 0.1), ends], axis=1)[..., None]
    return weights @ np.exp(-pp.action(case.model, pp.Path(x, 0.01), scheme="ito"))


def _step_until_the_first_switch(case, until=0.3):
    """A step ends with no switch at `until`, or with a switch at any time before."""
    mass = lambda s, mode: gaussian_step([0.4], t=(0, s), mode=(1, mode))(case)
    nodes = zip(*gauss_legendre(0, until, 5), strict=True)
    return mass(until, 1) + sum(w * (mass(s, 0) + mass(s, 2)) for s, w in nodes)


def _step_in_any_mode(case):
    ends, weights = gauss_legendre(-2, 3, 200)
    x = np.stack([np.full(200, 0.4), ends], axis=1)[..., None]
    return weights @ np.exp(-pp.action(case.model, pp.Path(x, 0.05), scheme="ito"))


def _every_path_of_three_steps(case):
    x = np.array([(0, *rest) for rest in itertools.product(range(3), repeat=3)])
    return np.exp(-pp.action(case.model, pp.Path(x[..., None], 1))).sum()


_X = np.array([0.4, -0.3])
_PHI = np.sin(np.arange(10.0)).reshape(2, 5)
_AT_FIXED_MASS = block_diag(null_space(np.ones((1, 5))).T, np.eye(5))
_RHO = 200 + 10 * _PHI[:1]
_SPREAD_OUT = np.linspace(0, 19, 34)[:, None]
_NORMAL = lambda key: jax.random.normal(key, (2,))

CASES = {
    "diffusion": Case(diffusion(), _NORMAL, gaussian_step(_X), dt=0.02),
    "multiplicative": Case(multiplicative(), _X, gaussian_step(_X), dt=0.05, n_paths=100),
    "inertial": Case(inertial(), _X, gaussian_step(_X, [[0, 1]]), dt=0.05),
    "walls": Case(walls(), 0.1, _step_between_walls, dt=0.02),
    "switching": Case(switching(), (0, 1), _step_until_the_first_switch, dt=0.05),
    "hidden modes": Case(pp.Observed(switching(), [0]), (0, 1), _step_in_any_mode, dt=0.05),
    "hidden coordinates": Case(pp.Observed(active(), [0]), _X, gaussian_step([0.4]), dt=0.05),
    "field": Case(field(), _PHI, gaussian_step(_PHI, _AT_FIXED_MASS), dt=0.05),
    "Dean": Case(dean(), _RHO, gaussian_step(_RHO, _AT_FIXED_MASS[:4, :5]), dt=0.02),
    # A block holds one path of particles, so a hundred of them fill many blocks.
    "particles": Case(particles(), _SPREAD_OUT, gaussian_step(_SPREAD_OUT), dt=0.05, n_paths=100),
    "chain": Case(pp.MarkovChain(RATES), 0, first_jump),
    "hidden chain": Case(hidden_chain(), 2, first_jump),
    "driven chain": Case(driven_chain(), 0, first_jump, n_paths=100),
    "discrete": Case(discrete(), 0, _every_path_of_three_steps, duration=6, burn_in=2),
    "process": Case(process(), [3], first_jump),
    "network": Case(network(), [3, 2], first_jump),
    "lattice": Case(network_on_lattice(), np.arange(20) % 3, first_jump),
    "exclusion": Case(exclusion(), np.arange(20) % 3 // 2, first_jump),
}
