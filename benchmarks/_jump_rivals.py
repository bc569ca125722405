"""Jump models, each beside the algorithm that a specialist would write for it in numba."""

import jax.numpy as jnp
import numba
import numpy as np
from _systems import loop

import pathep as pp

BIRTH, DEATH, RIGHT, LEFT = 2.0, 1.0, 1.0, 0.5


def reactions(sites):
    """Births, deaths and biased hops."""
    return pp.ReactionNetwork({"0 <-> X": (BIRTH, DEATH)}).on_lattice(sites, {"X": (RIGHT, LEFT)})


@numba.njit(inline="always")
def put(tree, site, rate):
    node = len(tree) // 2 + site
    tree[node] = rate
    while node > 1:
        node //= 2
        tree[node] = tree[2 * node] + tree[2 * node + 1]


@numba.njit(inline="always")
def descend(tree):
    """A site, and what is left of the random number to choose a move there."""
    node, rest = 1, np.random.random() * tree[1]
    while node < len(tree) // 2:
        right = rest >= tree[2 * node]
        rest -= right * tree[2 * node]
        node = 2 * node + right
    return node - len(tree) // 2, rest


@loop
def reactions_loop(x0, duration, n_paths):
    sites, each, entropy = len(x0), DEATH + RIGHT + LEFT, np.zeros(n_paths)
    for path in numba.prange(n_paths):
        n, tree, total = x0.copy(), np.zeros(2 * sites), 0.0
        for i in range(sites):
            put(tree, i, BIRTH + each * n[i])
        t = np.random.exponential() / tree[1]
        while t < duration:
            i, rest = descend(tree)
            if rest < BIRTH or n[i] == 0:
                n[i] += 1
                total += np.log(BIRTH / (DEATH * n[i]))
            elif rest < BIRTH + DEATH * n[i]:
                total += np.log(DEATH * n[i] / BIRTH)
                n[i] -= 1
            else:
                up = rest < BIRTH + (DEATH + RIGHT) * n[i]
                j = (i + (1 if up else -1)) & (sites - 1)
                n[j] += 1
                total += np.log((RIGHT / LEFT if up else LEFT / RIGHT) * n[i] / n[j])
                n[i] -= 1
                put(tree, j, BIRTH + each * n[j])
            put(tree, i, BIRTH + each * n[i])
            t += np.random.exponential() / tree[1]
        entropy[path] = total
    return entropy


@numba.njit(inline="always")
def bond(n, i):
    j = (i + 1) & (len(n) - 1)
    return RIGHT * n[i] * (1 - n[j]) + LEFT * n[j] * (1 - n[i])


@loop
def exclusion_tree_loop(x0, duration, n_paths):
    sites, entropy = len(x0), np.zeros(n_paths)
    for path in numba.prange(n_paths):
        n, tree, total = x0.copy(), np.zeros(2 * sites), 0.0
        for i in range(sites):
            put(tree, i, bond(n, i))
        t = np.random.exponential() / tree[1]
        while t < duration:
            i = descend(tree)[0]
            j = (i + 1) & (sites - 1)
            total += (n[i] - n[j]) * np.log(RIGHT / LEFT)
            n[i], n[j] = n[j], n[i]
            for k in ((i - 1) & (sites - 1), i, j):
                put(tree, k, bond(n, k))
            t += np.random.exponential() / tree[1]
        entropy[path] = total
    return entropy


def exclusion(sites, protocol=lambda t: 1):
    right = lambda n, site, t: RIGHT * protocol(t) * n(0) * (1 - n(1))
    left = lambda n, site, t: LEFT * n(1) * (1 - n(0))
    return pp.LatticeProcess({"hop": ({0: -1, 1: +1}, right, left)}, shape=sites)


@loop
def exclusion_loop(x0, duration, n_paths):
    """Random sequential updates. One random number picks a bond and decides its hop."""
    sites, entropy, gain = len(x0), np.zeros(n_paths), np.log(RIGHT / LEFT)
    for path in numba.prange(n_paths):
        n, net = x0.astype(np.int8), 0
        for _ in range(np.random.poisson(sites * RIGHT * duration)):
            u = np.random.random() * sites
            i = int(u)
            j = i + 1 if i + 1 < sites else 0
            if n[i] > n[j] or (n[i] < n[j] and u - i < LEFT / RIGHT):
                net += n[i] - n[j]
                n[i], n[j] = n[j], n[i]
        entropy[path] = gain * net
    return entropy


def ising(side, temperature):
    def flip(spin):
        def rate(n, site, t):
            field = n((1, 0)) + n((-1, 0)) + n((0, 1)) + n((0, -1))
            return (n((0, 0)) == spin) / (1 + jnp.exp(2 * spin * field / temperature))

        return rate

    return pp.LatticeProcess({"flip": ({(0, 0): 2}, flip(-1), flip(1))}, shape=(side, side))


@loop
def ising_loop(x0, temperature, duration, n_paths):
    """Random sequential updates, with a table of Glauber's rates."""
    side, entropy = len(x0), np.zeros(n_paths)
    rates = 1 / (1 + np.exp(2 * np.arange(-4, 5) / temperature))
    for path in numba.prange(n_paths):
        s, heat = x0.astype(np.int8), 0
        for _ in range(np.random.poisson(side * side * duration)):
            u = np.random.random() * side
            i = int(u)
            u = (u - i) * side
            j = int(u)
            field = s[i - 1, j] + s[i + 1 if i + 1 < side else 0, j]
            field += s[i, j - 1] + s[i, j + 1 if j + 1 < side else 0]
            if u - j < rates[s[i, j] * field + 4]:
                heat -= 2 * s[i, j] * field
                s[i, j] = -s[i, j]
        entropy[path] = heat / temperature
    return entropy


def pump_rates(t):
    energies = jnp.sin(2 * t + 2 * np.pi / 3 * jnp.arange(3))
    return (1 - jnp.eye(3)) * jnp.exp((energies[:, None] - energies[None]) / 2)


PUMP = pp.MarkovChain(pump_rates)


@loop
def pump_loop(duration, n_paths):
    """Thinning, below the largest rate of the cycle. An attempt reads only the two energies."""
    entropy, bound = np.zeros(n_paths), np.exp(np.sqrt(3) / 2)
    for path in numba.prange(n_paths):
        x, t, total = 0, np.random.standard_exponential() / (2 * bound), 0.0
        while t < duration:
            u = 2 * np.random.random()
            y = (x + 1 + int(u)) % 3
            heat = np.sin(2 * t + 2 * np.pi / 3 * x) - np.sin(2 * t + 2 * np.pi / 3 * y)
            if (u - int(u)) * bound < np.exp(heat / 2):
                x, total = y, total + heat
            t += np.random.standard_exponential() / (2 * bound)
        entropy[path] = total
    return entropy


def motor_rates(t):
    forward = 2 + jnp.sin(t)
    return jnp.array([[0, forward, 0.5], [0.5, 0, forward], [forward, 0.5, 0]])


MOTOR = pp.MarkovChain(motor_rates)


@loop
def motor_loop(duration, n_paths):
    """Thinning. All the states have the same rates, so the loop need not keep one."""
    entropy = np.zeros(n_paths)
    for path in numba.prange(n_paths):
        t, total = np.random.standard_exponential() / 3.5, 0.0
        while t < duration:
            u, forward = 3.5 * np.random.random(), 2 + np.sin(t)
            if u < forward + 0.5:
                total += np.log(forward / 0.5) * (1 if u < forward else -1)
            t += np.random.standard_exponential() / 3.5
        entropy[path] = total
    return entropy


GENE = pp.ReactionNetwork(
    {"0 <-> A": (lambda t: 20 * (1 + 0.8 * jnp.sin(t)), 1.0), "2 A <-> B": (0.05, 2.0)}
)


@numba.njit(fastmath=True)
def _gene_path(duration):
    """Thinning of the one reaction that follows the protocol."""
    a, b, t, total = 20, 10, 0.0, 0.0
    while True:
        pairs = 0.05 * a * (a - 1)
        bound = 36 + a + pairs + 2 * b
        t += np.random.standard_exponential() / bound
        if t > duration:
            return total
        u = np.random.random() * bound
        if u < pairs:
            a, b = a - 2, b + 1
            total += np.log(pairs / (2 * b))
        elif u < pairs + 2 * b:
            total += np.log(2 * b / (0.05 * (a + 2) * (a + 1)))
            a, b = a + 2, b - 1
        elif u < bound - 36:
            total += np.log(a / (20 * (1 + 0.8 * np.sin(t))))
            a -= 1
        else:
            births = 20 * (1 + 0.8 * np.sin(t))
            if bound - u < births:
                a += 1
                total += np.log(births / a)


@loop
def gene_loop(duration, n_paths):
    entropy = np.zeros(n_paths)
    for path in numba.prange(n_paths):
        entropy[path] = _gene_path(duration)
    return entropy
