"""The points of a sweep share one program, which gives what each point's own function does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pathep._jax import literals
from pathep._jax.programs import as_function, shaped, trace

X = np.array([0.3, -0.8])


@pytest.fixture(autouse=True)
def _no_history():
    literals._history.cache_clear()


def traced(f, *others):
    arguments = shaped((2,), np.dtype(float)), *others
    return trace("drift", as_function("drift", f, *"xm"[: len(arguments)]), arguments)


def with_rule(v):
    """The rule calls its own function, and is not the derivative of the body."""
    f = jax.custom_jvp(lambda x, n: (jnp.sin(v * x), n))
    zero = np.zeros((), jax.dtypes.float0)
    f.defjvp(lambda x, dx: (f(*x), ((v + X) * f(*x)[0] * dx[0], zero)))
    return lambda x: f(x, 1)[0]


def with_two_rules(v):
    sin, cos = jax.custom_jvp(lambda x: jnp.sin(v * x)), jax.custom_jvp(lambda x: jnp.cos(v * x))
    sin.defjvps(lambda dx, _, x: 2 * v * cos(x) * dx)
    cos.defjvps(lambda dx, _, x: -3 * v * sin(x) * dx)
    return sin


FUNCTIONS = {
    "plain": lambda v: lambda x: v * x / 4 + jnp.array([v, 1.0]) + np.exp(v),
    "constant": lambda v: lambda x: v,
    "where": lambda v: lambda x: jnp.where(x > v, v, 2 * x),
    "jit": lambda v: jax.jit(lambda x: X * jax.jit(lambda x: x + v)(x)),
    "array in jit": lambda v: jax.jit(lambda x: (v * X) * x),
    "checkpoint": lambda v: jax.checkpoint(lambda x: jnp.sin(v * x)),
    "cond": lambda v: lambda x: lax.cond(x[0] > 0, lambda: v * x, lambda: x + v * X),
    "scan": lambda v: lambda x: sum(lax.scan(lambda a, b: (v * a + x[0], a * b), 1.0, x, 2, True)),
    "while": lambda v: lambda x: lax.while_loop(lambda y: y[0] < v, lambda y: y + v + x[0], x),
    "custom_jvp": with_rule,
    "two rules": with_two_rules,
    "rule in a loop": lambda v: lambda x: lax.fori_loop(0, 2, lambda _, y: with_rule(v)(y), x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("number", [float, np.float64, int])
def test_a_sweep_has_one_program_from_its_second_point_on(name, number):
    functions = [FUNCTIONS[name](number(v)) for v in (3, 2, 0, 1, 3)]
    _, second, *later = map(traced, functions)
    assert all(program.code == second.code for program in later)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_shared_code_has_the_values_and_derivatives_of_each_point(name):
    def derivatives(f, order=4 if "rule" in name or "jvp" in name else 1):
        if not order:
            return f
        return derivatives(lambda x: jnp.stack(jax.jvp(f, (x,), (X,))), order - 1)

    shared = jax.jit(lambda program: derivatives(program)(X))
    _, second, third = (traced(FUNCTIONS[name](v)) for v in (0.5, 1.5, 0.7))
    shared(second)
    expected = jax.jit(derivatives(lambda x: jnp.asarray(FUNCTIONS[name](0.7)(x))))(X)
    np.testing.assert_allclose(shared(third), expected, rtol=1e-12)


def test_only_what_has_changed_becomes_a_leaf():
    programs = [traced(lambda x, v=v: v * x**2.0 + 2.0) for v in (2.0, 2.0, 3.0, 2.0)]
    assert [program.constants for program in programs] == [(), (), (3.0,), (2.0,)]


def test_an_index_is_still_checked():
    for shift in (0, 1, 2):
        read = lambda x, m, shift=shift: jax.jit(lambda: x.at[m + shift].add(1.0))()
        program = traced(read, shaped((), np.dtype(int)))
    program.check_index("drift", 1, -1)
    with pytest.raises(ValueError, match="reads index 2"):
        program.check_index("drift", 1, 0)
