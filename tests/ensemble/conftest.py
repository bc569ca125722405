import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp

W = np.array([[0, 2.0, 0.3], [0.7, 0, 1.1], [1.9, 0.4, 0]])
V = np.array([1.2, -0.3, 0.5])

CASES = {
    "diffusion": (
        pp.Diffusion(
            lambda x, t: jnp.array([2 + jnp.sin(x[0]) - x[1], jnp.cos(t) - x[1] ** 3]),
            [[0.8, 0.3], [0.3, 1.7]],
            period=[2 * np.pi, None],
        ),
        lambda key: jax.random.normal(key, (2,)),
        0.02,
    ),
    "switching": (
        pp.SwitchingDiffusion(lambda x, m, t: jnp.asarray(V)[m] - x, 0.6, W),
        (0, 1),
        0.05,
    ),
    "chain": (pp.MarkovChain(W), 0, None),
    "process": (
        pp.JumpProcess(
            [1, -1, 1, -1],
            lambda n, t: jnp.array([2.0, 0.5 * n[0], 0.3, 1.5 * n[0]]),
            reverse=[1, 0, 3, 2],
        ),
        [3],
        None,
    ),
}
LARGE = {
    "lattice": (
        pp.ReactionNetwork({"0 <-> X": (0.4, 0.7)}).on_lattice(20, {"X": (1.0, 0.5)}),
        np.arange(20) % 3,
        None,
    ),
    "particles": (
        pp.Particles(
            lambda z, t: 0.5 + jnp.sin(np.pi * z / 10),
            0.3,
            shape=(34, 1),
            box=20,
            interaction=lambda r, a, b: (r + 0.2) * (1 - r**2) ** 2,
            cutoff=1,
        ),
        np.linspace(0, 19, 34)[:, None],
        0.05,
    ),
}


@pytest.fixture
def cases():
    """One model of each kind, with no symmetry: `(model, x0, dt)`."""
    return CASES


@pytest.fixture(params=[*CASES, *(pytest.param(k, marks=pytest.mark.thorough) for k in LARGE)])
def case(request):
    """The model, its start, and the options for a short run."""
    model, x0, dt = (CASES | LARGE)[request.param]
    return model, x0, {"key": jax.random.key(5), "duration": 2.0, "burn_in": 0.3, "dt": dt}
