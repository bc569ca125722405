"""How many coordinates a model has, when no argument says so."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep.exact.choice import solver_for

A = -np.eye(150)
N = 7


class Springs(eqx.Module):
    k: jax.Array

    def __call__(self, x, t):
        return -self.k @ x


class Settings:
    k = -np.eye(23)


def unpacked(state, t):
    a, b, c, d, e = state
    return -jnp.array([a, b, c, d, e])


def energy(x):
    return jnp.sum(x.reshape(N, 3) ** 2)


@pytest.mark.parametrize(
    ("drift", "dim"),
    [
        (lambda x, t: -x, 1),
        (lambda x, t: jnp.array([-x[0] + x[1], -x[1]]), 2),
        (lambda x, t: A @ x, 150),
        (lambda x, t: -jnp.arange(1.0, 12) * x, 11),
        (lambda x, t: -jax.grad(energy)(x), 21),
        (lambda x, t: jax.grad(lambda y: y @ A @ y)(x), 150),
        (lambda x, t: Settings.k @ x, 23),
        (unpacked, 5),
        (jax.jit(unpacked), 5),
        (Springs(jnp.eye(13)), 13),
        (functools.partial(lambda k, x, t: -k @ x, np.eye(17)), 17),
    ],
)
def test_the_dimension_is_read_from_the_drift(drift, dim):
    assert solver_for(pp.Diffusion(drift, 1.0), *[None] * 6).generator.shape == (dim,)
