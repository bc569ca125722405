"""Settings for the tests and for the examples in docstrings."""

import gc
import os
import pathlib
from unittest import mock

# The tests run a process a core, so more threads in each would only fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jaxlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
pytest.register_assert_rewrite("contract")

settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")

# Tracing makes many small objects. With Python's defaults, collecting takes a tenth of the time.
gc.set_threshold(100_000, 50, 100)

FAST_COMPILE_FLAGS = {
    "--xla_cpu_use_fusion_emitters=false": (0, 10, 1),
    "--xla_cpu_parallel_codegen_split_count=1": (0, 12, 1),
}
"""Each flag, with the last jaxlib that is known to have it. XLA aborts on an unknown flag."""


def pytest_addoption(parser):
    parser.addoption(
        "--strict-promotion",
        action="store_true",
        help="make JAX refuse every implicit promotion of rank or dtype",
    )
    parser.addoption(
        "--optimised",
        action="store_true",
        help="compile with XLA's default settings, as users do, which takes longer",
    )


def pytest_configure(config):
    _keep_compiled_code(config.rootpath / "build" / "compiled")
    if not config.getoption("--optimised"):
        _compile_fast()
    if config.getoption("--strict-promotion"):
        jax.config.update("jax_numpy_rank_promotion", "raise")
        jax.config.update("jax_numpy_dtype_promotion", "strict")
        _exempt_the_models()


def pytest_unconfigure():
    """Leave JAX's caches to the operating system. Searching and freeing them takes many seconds."""
    gc.collect(1)
    gc.freeze()


def _keep_compiled_code(folder):
    """Share compiled programs between workers and between runs."""
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _compile_fast():
    """Compile five times faster, to code that runs six times slower. Most tests run very little.

    The settings go into the environment, so that subprocesses have them too.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    for flag, last_version in FAST_COMPILE_FLAGS.items():
        if jaxlib.version.__version_info__ <= last_version and flag.split("=")[0] not in flags:
            flags += f" {flag}"
    os.environ["XLA_FLAGS"] = flags.strip()
    _set_optimiser(on=False)


def _set_optimiser(on):
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not on)
    jax.config.update("jax_disable_most_optimizations", not on)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Turn LLVM's optimiser on for a test that is marked `long_run`, and for its fixtures."""
    if item.config.getoption("--optimised") or not item.get_closest_marker("long_run"):
        return (yield)
    from pathep._jax import devices

    # Without its fusion emitters, XLA aborts on a few of the engine's loops.
    emitters = "xla_cpu_use_fusion_emitters"
    restored = {emitters: True} if f"{emitters}=false" in os.environ["XLA_FLAGS"] else {}
    _set_optimiser(on=True)
    try:
        with mock.patch.dict(devices._CPU_SETTINGS, restored):
            return (yield)
    finally:
        _set_optimiser(on=False)


def _exempt_the_models():
    """The tests' drifts and rates stand for users' code, which may write `0.5 * n` for counts."""
    from pathep._jax.programs import Function

    def leniently(self, *args, call=Function.__call__):
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return call(self, *args)

    Function.__call__ = leniently


@pytest.fixture(autouse=True, scope="module")
def _bounded_compiled_code():
    """Compiled code holds memory and mappings, of which Linux allows a process 65,530.

    Modules share many small programs, so the caches are cleared only once they are large.
    """
    yield
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    import jax.numpy as jnp
    import numpy as np

    import pathep as pp

    doctest_namespace.update(jax=jax, jnp=jnp, np=np, pp=pp)
