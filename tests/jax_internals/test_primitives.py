"""The tables of primitives agree with the installed JAX.

If a new JAX fails here, decide for each new primitive which tables of `pathep._jax.primitives` it
belongs in. If none, add it to `WITHOUT_RULE`.
"""

import ast
import contextlib
import pathlib
import warnings

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest
from jax import lax
from jax.extend import core
from jax.extend.core import primitives as exported_primitives

from pathep._jax import affine, fastmath, margins, primitives, unroll
from pathep._jax.programs import as_function, shaped, trace
from pathep._jax.rows import acts_row_by_row
from pathep._jax.single_call import as_single_call, calls_no_library
from pathep._jax.walk import equations
from pathep._jax.zeros import always_zero
from pathep._numerics.continuity import may_jump

VERSION = jax.__version_info__
ONLY_IN_OLDEST = {"call", "closed_call", "dce_sink"}
ONLY_IN_NEWEST = set(
    """acospi asinpi atan2pi atanpi cospi eval_jaxpr exp2m1 fma fmuladd log2
    log2p1 mulhi one_minus_square polynomial sinpi tanpi""".split()  # noqa: SIM905
)
NOT_EXPORTED = {"call_hi_primitive", "custom_vmap_call"}
WITHOUT_RULE = set(
    """after_all all_gather all_to_all approx_top_k argmax argmin axis_index bessel_i0e bessel_i1e
    call cholesky cholesky_update clz create_token cumlogsumexp cummax cummin
    custom_lin dce_sink eig eigh empty empty2 eq_to get hessenberg householder_product igamma
    igamma_grad_a igammac le_to lt_to lu_pivots_to_permutation ormqr platform_index pmax pmin
    polygamma population_count ppermute psum psum_invariant qr ragged_all_to_all random_bits
    random_fold_in random_gamma random_seed random_split reduce regularized_incomplete_beta
    rng_bit_generator rng_uniform schur select_and_gather_add select_and_scatter
    select_and_scatter_add sharding_constraint sort svd swap symmetric_product threefry2x32 top_k
    tridiagonal tridiagonal_solve zeta""".split()  # noqa: SIM905
)
"""For these, the cautious answer of every analysis is good enough."""

EXPORTED = {
    value.name
    for module in (lax, lax.linalg, exported_primitives)
    for value in vars(module).values()
    if isinstance(value, core.Primitive)
}


def names_with_a_rule():
    """The names in the tables, and those that the code compares a primitive's name with."""
    tables = {k: v for k, v in vars(primitives).items() if isinstance(v, frozenset)}
    del tables["PIECEWISE_SMOOTH_FUNCTIONS"]
    names = set().union(
        *tables.values(),
        *(affine._LINEAR_IN_ONE_OPERAND, fastmath.REPLACEMENTS),
        *(margins._SIGNS, margins._LOGIC, margins._REDUCTIONS, margins._REARRANGEMENTS),
        *(unroll._REDUCTIONS, unroll.REARRANGEMENTS),
    )
    for file in pathlib.Path(primitives.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            left = ast.unparse(node.left) if isinstance(node, ast.Compare) else None
            if left in ("name", "equation.primitive.name") and file.stem != "devices":
                parts = ast.walk(node.comparators[0])
                names.update(part.value for part in parts if isinstance(part, ast.Constant))
    return names


def test_every_exported_primitive_is_classified():
    assert EXPORTED - names_with_a_rule() - WITHOUT_RULE == set()


def test_every_name_with_a_rule_is_a_primitive():
    absent = (ONLY_IN_OLDEST if VERSION > (0, 10, 1) else set()) | (
        ONLY_IN_NEWEST if VERSION < (0, 12, 1) else set()
    )
    assert names_with_a_rule() - EXPORTED - NOT_EXPORTED - absent == set()
    assert names_with_a_rule().isdisjoint(WITHOUT_RULE)


@pytest.mark.thorough
@pytest.mark.parametrize("module", [jnp, jax.nn, jax.scipy.special], ids=lambda m: m.__name__)
def test_every_primitive_of_a_function_or_its_derivative_is_classified(module):
    x, jaxprs = shaped((3, 3), np.float64), []
    for name, f in vars(module).items():
        skipped = name.startswith(("_", "set_", "save", "load"))
        if skipped or not callable(f) or isinstance(f, type):
            continue
        for n_arguments in (1, 2, 3):
            call = lambda x, f=f, n=n_arguments: f(*[x] * n)
            # Most of these calls make no sense. Those that do are the sample.
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                jaxprs.append(jax.make_jaxpr(call)(x))
                jaxprs.append(jax.make_jaxpr(lambda x, call=call: jax.jvp(call, [x], [x]))(x))
                break
    met = {equation.primitive.name for closed in jaxprs for equation in equations(closed.jaxpr)}
    assert len(jaxprs) > 50
    assert met - names_with_a_rule() - WITHOUT_RULE == set()


def test_the_newer_elementwise_primitives_can_be_unrolled_and_compiled_in_one_piece():
    names = "acospi asinpi atanpi cospi exp2m1 log2 log2p1 sinpi tanpi tanh"
    functions = [getattr(lax, name) for name in names.split() if hasattr(lax, name)]
    functions += [jax.grad(lambda x: jnp.tanh(x).sum()), jnp.sinc]
    f = lambda x: [function(x) for function in functions]
    both = jax.jit(lambda x: (as_single_call(lambda: unroll.unrolled(f)(x)), f(x)))
    np.testing.assert_allclose(*both(np.array([0.1, 0.3])), rtol=1e-14)


@pytest.mark.parametrize("name", ["new", "reduce_new", "scatter-new", "gather_new"])
def test_an_unknown_primitive_gets_the_cautious_answer(name):
    unknown = core.Primitive(name)
    unknown.def_abstract_eval(lambda x, _: x)
    f, x = (lambda x: unknown.bind(x, np.array([[9]]))), shaped((2, 2), np.float64)
    program = trace("drift", as_function("drift", f, "x"), [x])
    assert affine.nonlinearity(f, x) == name
    assert program.uses(0) and may_jump(program)
    assert not acts_row_by_row(program) and not calls_no_library(program.code.jaxpr)
    assert always_zero(lambda x: unknown.bind(0 * x, 0 * x), x) == [False]
    replayed = jax.make_jaxpr(unroll.unrolled(f))(x)
    assert unknown in [equation.primitive for equation in replayed.eqns]
