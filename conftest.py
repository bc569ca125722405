"""Settings for the tests and for the examples in docstrings."""

import os

# The tests run a process a core, so more threads in each would only fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    import jax.numpy as jnp
    import numpy as np

    import pathep as pp

    doctest_namespace.update(jax=jax, jnp=jnp, np=np, pp=pp)
