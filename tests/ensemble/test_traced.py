"""A large traced run on a CPU goes on threads, and gives what a run on one thread does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kinds
import pathep as pp
from contract import assert_same
from kinds import CASES
from pathep.engine import traced
from pathep.gradients.one_parameter import column_of, inputs_of

N_PATHS = 131
"""They do not fill their blocks."""


@pytest.fixture
def on_threads(monkeypatch):
    """Return `function(*args)`, with the threads taken for a run of any length, or for none."""

    def call(wanted, function, *args):
        monkeypatch.setattr(traced, "_MIN_WORK_FOR_THREADS", 0)
        monkeypatch.setattr(traced, "_MIN_ENTRIES_FOR_THREADS", 0 if wanted else np.inf)
        staged = jax.jit(lambda *args: function(*args)).trace(*args)
        assert ("pathep_map_on_threads" in str(staged.jaxpr)) == wanted
        return staged.lower().compile()(*args)

    return call


@pytest.mark.parametrize("name", ["diffusion", pytest.param("chain", marks=pytest.mark.thorough)])
def test_a_vmap_on_threads_equals_eager_runs(name, on_threads):
    entropy = lambda key: CASES[name].run(pp.medium_entropy, n_paths=N_PATHS, key=key)
    keys = jax.random.split(jax.random.key(5), 2)
    assert_same(on_threads(True, jax.vmap(entropy), keys), np.stack([*map(entropy, keys)]))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "model", "at"),
    [
        ("diffusion", kinds.diffusion, 2.0),
        ("process", lambda k: pp.JumpProcess([1, -1], lambda n, t: k * jnp.append(1, n)), [2, 0.5]),
        ("chain", lambda a: pp.MarkovChain(kinds.RATES**a), 1.5),
    ],
    ids=["one parameter of a diffusion", "two of jumps", "one in all the rates of a chain"],
)
def test_a_gradient_on_threads_equals_that_on_one(name, model, at, on_threads):
    case, at = CASES[name], np.array(at)
    mean = lambda a: pp.accumulate(
        model(a), case.x0, lambda x, y, t, dt: x[0] * dt, n_paths=N_PATHS, **case.options
    ).mean()
    found, expected = (on_threads(flag, jax.value_and_grad(mean), at) for flag in (True, False))
    assert np.abs(expected[1]).min() > 0.01
    assert_same(np.append(*found), np.append(*expected), atol=1e-10)


@pytest.mark.parametrize(
    "grad", [jax.grad, lambda f: jax.jit(jax.grad(f)), lambda f: jax.grad(jax.jit(f))]
)
def test_numbers_that_come_from_one_parameter_have_one_direction(grad):
    @jax.custom_jvp
    def total(numbers, inputs):
        return numbers[0].sum() + numbers[1]

    @functools.partial(total.defjvp, symbolic_zeros=True)
    def along_the_column(primals, tangents):
        (matrix, scalar), tangent = column_of(primals[1], tangents[1], (0, 1))
        return total(*primals), (matrix.sum() + scalar.sum()) * tangent

    def f(a, b):
        numbers = a**2 * kinds.RATES * b, jnp.sin(a)
        return total(numbers, inputs_of(numbers))

    assert_same(grad(f)(1.5, 2.0), 6 * kinds.RATES.sum() + np.cos(1.5))
