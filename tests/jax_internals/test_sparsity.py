"""The diagonal of a Jacobian from a few colours, against the whole Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pathep._jax.sparsity import Sparsity
from pathep._jax.walk import equations
from pathep._numerics.jacobians import jacobian_diagonal

N = 11
Z = np.random.default_rng(0).uniform(size=(2, N))
M = np.random.default_rng(1).normal(size=(N, N))
KINDS = ((1,), (-1,))


@jax.custom_jvp
def with_own_slope(x):
    return jnp.round(x)


with_own_slope.defjvp(lambda x, dx: (with_own_slope(x[0]), 3 * x[0] * dx[0]))


def newton(force):
    return lambda z: jnp.stack([z[1], force(*z)])


SPARSE = {
    "ring": lambda z: jnp.sin(z * jnp.roll(z, 1, 1)) + z[::-1] * jnp.roll(z, -2, 1),
    "baths": newton(lambda x, v: jnp.diff(x, append=0).at[0].add(-(v[0] ** 2)).at[-1].set(v[-1])),
    "dense force": newton(lambda x, v: jnp.tanh(M @ x) * v**2 + x.sum()),
    "own rule": lambda z: with_own_slope(z) * jax.nn.relu(z[::-1]),
    "columns": lambda z: (
        jnp.einsum("ab,bn->an", M[:2, :2], z**2) * jnp.einsum("an,an->n", z, z)[None]
    ),
    "slices": lambda z: lax.dynamic_update_slice(
        z, lax.dynamic_slice(z, (0, 1), (2, 3)) ** 2, (0, 2)
    ),
    "constant": lambda z: jnp.ones_like(z),
}
DENSE = {
    "mean": lambda z: z * z.mean(),
    "matrix": lambda z: jnp.sin(z @ M),
    "far": lambda z: z * z[:, :1] * jnp.roll(z, 4, 1),
    "sort": lambda z: jnp.sort(z) * z,
    "unknown index": lambda z: z * z[0, (9 * z[0, 0]).astype(int)],
    "loop": lambda z: lax.fori_loop(0, 2, lambda _, y: y * jnp.roll(y, 1), z),
}


@pytest.mark.parametrize("name", SPARSE | DENSE)
def test_the_diagonal_and_its_gradient_are_those_of_the_whole_jacobian(name):
    f = (SPARSE | DENSE)[name]
    ours = lambda z: jacobian_diagonal(f, z, KINDS)
    whole = lambda z: jnp.einsum("abab->ab", jax.jacfwd(f)(z))
    along = lambda g, z: jax.jvp(g, (z,), (jnp.cos(z),))
    got, expected = jax.jit(lambda z: (along(ours, z), along(whole, z)))(Z)
    np.testing.assert_allclose(got, expected, rtol=1e-12, atol=1e-12)
    names = {equation.primitive.name for equation in equations(jax.make_jaxpr(ours)(Z).jaxpr)}
    assert ("scan" in names) == (name in DENSE)


def test_the_friction_of_a_washboard_needs_no_derivative_of_its_force():
    drift = lambda z: jnp.array([z[1], 1 - jnp.sin(z[0]) - z[1] / 2])
    traced = jax.make_jaxpr(lambda z: Sparsity(drift, z).diagonal(np.array([False, True])))(Z[:, 0])
    assert "cos" not in {equation.primitive.name for equation in equations(traced.jaxpr)}
