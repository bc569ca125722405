"""A map on threads gives what `vmap` does, and calls back to Python only where that is safe."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pathep._jax.threads import map_on_threads

ITEMS = np.arange(5, dtype=np.uint32)


def of_item(shared, i):
    a, key = shared
    return {"sum": a * i.astype(a.dtype) + jax.random.key_data(key).sum().astype(a.dtype), "i": i}


def on_threads(a):
    return map_on_threads(of_item, (a, jax.random.key(3)), ITEMS)


def plain(a):
    return jax.vmap(of_item, (None, 0))((a, jax.random.key(3)), ITEMS)


def assert_same(transform, a):
    found, expected = transform(on_threads)(a), transform(plain)(a)
    jax.tree.map(lambda *both: np.testing.assert_array_equal(*both, strict=True), found, expected)


def test_it_agrees_with_vmap_under_every_transformation():
    a = np.arange(6.0).reshape(2, 3)
    assert_same(lambda f: f, a)
    assert_same(lambda f: jax.jit(jax.vmap(jax.vmap(f), 1)), a)
    assert_same(lambda f: lambda a: lax.map(f, a), a)
    assert_same(jax.vmap, a[:0])
    with jax.enable_x64(False):
        assert_same(jax.jit, a.astype(np.float32))


def test_exported_code_and_code_for_an_accelerator_hold_no_callback():
    traced = jax.jit(on_threads).trace(2.0)
    assert "callback" in traced.lower().as_text()
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert_same(lambda f: jax.export.export(jax.jit(jax.vmap(f)))(np.ones(2)).call, np.arange(2.0))


def test_more_calls_may_wait_than_the_first_client_has_threads_or_places_in_its_queue():
    several = jax.jit(lambda a: sum(on_threads(a + i)["sum"] for i in range(4)))
    results = [several(jnp.full(1000, float(i))) for i in range(40)]
    expected = sum(plain(np.array(39.0 + i))["sum"] for i in range(4))
    np.testing.assert_array_equal(results[39][:, 0], expected)


def test_a_function_that_calls_back_itself_runs_in_turn():
    double = lambda a, _: jax.pure_callback(lambda a: 2 * np.asarray(a), jax.typeof(a), a)
    run = jax.jit(lambda a: map_on_threads(double, a, ITEMS))
    assert "pathep_map" not in str(run.trace(1.5).jaxpr)
    np.testing.assert_array_equal(run(1.5), [3] * 5)
