"""One row of a matrix is the same whether or not the other rows are computed."""

import jax
import jax.numpy as jnp
import numpy as np

from pathep._jax.one_row import row_of


def stack_of_matrices(t):
    energies, i = jnp.sin(t + jnp.arange(4.0)), np.arange(4)
    arrhenius = jnp.exp(energies[:, None] - energies[None] / 2) * jax.nn.relu(np.tri(4) - t)
    ring = arrhenius.at[i, (i + 1) % 4].set(energies).at[2].set(t).at[0, 3].add(t)
    return jnp.where(np.arange(2)[:, None, None], ring[None], arrhenius.T[None]) * t


def test_a_row_and_its_derivative_are_those_of_the_whole_matrix():
    rows = lambda t: jax.vmap(lambda i: row_of(lambda: stack_of_matrices(t), i))(jnp.arange(4))
    whole = lambda t: stack_of_matrices(t).swapaxes(0, 1)
    found, expected = (jax.jit(lambda t, f=f: jax.jvp(f, (t,), (t,)))(0.3) for f in (rows, whole))
    np.testing.assert_allclose(found, expected, rtol=1e-14)
