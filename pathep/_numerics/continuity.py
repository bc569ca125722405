"""Decide whether a traced function has a step.

Its equations can rule a step out. If they do not, the function is searched for one.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from pathep._checks import warn
from pathep._jax.dependence import Depends, dependence, has_dtype
from pathep._jax.primitives import CUSTOM_DERIVATIVES
from pathep._jax.programs import Program
from pathep._jax.tracers import concrete_or_none, eval_context, is_traced
from pathep._jax.walk import apply, walk
from pathep._numerics.derivatives import is_perturbed
from pathep._numerics.discontinuity import find_jump
from pathep._types import AnyArray, PyTree

_Segment = tuple[Array, Array, list[Array]]
"""Its start, the displacement to its end, and a factor for each constant of the program."""


def may_jump(program: Program) -> bool:
    """Return False if the program is certainly continuous in its first argument. Nothing is run."""
    inputs = [Depends.NOTHING] * (len(program.constants) + len(program.code.inputs))
    inputs[len(program.constants)] = Depends.BOTH
    return Depends.POSSIBLE_STEP in dependence(program, inputs, trusted=())


def has_moving_step(
    program: Program,
    varied: PyTree,
    states_vary: bool,
    times_vary: bool = False,
    in_states: bool = True,
    in_times: bool = True,
) -> bool:
    """Return whether the result has a step that is crossed as the `varied` constants change.

    `varied` holds a flag for each constant. `states_vary` and `times_vary` say whether those
    arguments change too. Without `in_states`, only a step in time counts. Without `in_times`,
    only one in the state does.

    A threshold counts as a step without a search, since it may enclose a region too small to find.
    A function with a custom derivative is taken to be continuous.
    """
    types = program.code.inputs
    # States are the arguments that have an axis. Times have none.
    moving = tuple(
        (states_vary if a.ndim else times_vary) and has_dtype(a, np.floating) for a in types
    )
    inputs = [Depends.PARAMETER if flag else Depends.NOTHING for flag in (*varied, *moving)]
    for i, a in enumerate(types, len(varied)):
        if not has_dtype(a, np.integer) and (in_states if a.ndim else in_times):
            inputs[i] |= Depends.CONTINUUM
    found = dependence(program, inputs, trusted=CUSTOM_DERIVATIVES)
    if Depends.THRESHOLD in found:
        return True
    if Depends.POSSIBLE_STEP not in found or not any(has_dtype(a, np.floating) for a in types):
        return False
    with eval_context():
        return _search(program, np.flatnonzero(varied), moving, in_times)


def warn_if_step_moves(
    name: str, program: Program, lengths: PyTree = (), in_states: bool = True, in_times: bool = True
) -> None:
    """Warn if a derivative that is being taken moves a step of the program. It works under `jit`.

    The states at which the program is read scale with the `lengths`.
    """

    def rule(primals: tuple[Program, PyTree], tangents: PyTree) -> tuple[Array, Array]:
        varied, stretched = ([*map(is_perturbed, jax.tree.leaves(part))] for part in tangents)
        if has_moving_step(
            primals[0], varied, any(stretched), in_states=in_states, in_times=in_times
        ):
            warn(
                f"The derivative is right only if {name} is continuous. It contains a step or a "
                "comparison whose threshold moves with a parameter, and autodiff leaves out that "
                "motion. Take a finite difference, or smooth the step. If it is continuous, write "
                "it with jnp.maximum, jnp.clip or jnp.abs, which cause no warning."
            )
        return zero(*primals), jnp.zeros(())

    if is_traced(program, lengths):
        zero = jax.custom_jvp(lambda *_: jnp.zeros(()))
        zero.defjvp(rule, symbolic_zeros=True)
        zero(program, lengths)


def _search(program: Program, varied: np.ndarray, moving: Sequence[bool], in_times: bool) -> bool:
    """Search random segments of many scales. Traced constants are replaced by random values."""
    types, rng = program.code.inputs, np.random.default_rng(0)
    dtype = next(a.dtype for a in types if has_dtype(a, np.floating))
    # A point holds all the arguments, flattened. This is the argument of each of its entries.
    argument = np.repeat(np.arange(len(types)), [a.size for a in types])
    eps, n = float(jnp.finfo(dtype).eps), int(np.clip(2**16 // len(argument), 32, 4096))
    # Most scales are near 1, and none is so small or large that rounding would look like a step.
    scales = eps ** (0.4 * rng.uniform(-1, 1, (n, len(types))) ** 3)
    starts, steps = rng.normal(size=(2, n, len(argument))) * scales[:, argument]
    starts[::3] = abs(starts[::3])  # Some functions are real only for positive arguments.
    is_fixed = np.array([has_dtype(a, np.integer) or not (in_times or a.ndim) for a in types])
    steps *= rng.lognormal(-1, 1, (n, 1)) * ~is_fixed[argument][None]
    constants, factors = [], []
    for constant in program.constants:
        value = concrete_or_none(constant)
        unknown = value is None and has_dtype(constant, np.floating)
        factors.append(rng.lognormal(0.5, 1, n) if unknown else np.ones(n))
        constants.append(_random_like(constant, rng) if value is None else jnp.asarray(value))
    segments = jax.tree.map(lambda a: a.astype(dtype), (starts, steps, factors))
    moves = np.array(moving, dtype)[argument]
    sizes, magnitudes = _moving_jumps(
        Program(tuple(constants), program.code), segments, moves, tuple(varied)
    )
    typical = np.ma.median(np.ma.masked_invalid(np.asarray(magnitudes)), axis=0).filled(0)
    return bool((np.asarray(sizes) > eps**0.4 * typical).any())


def _random_like(like: AnyArray, rng: np.random.Generator) -> Array:
    if has_dtype(like, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0), like.shape)
    high = 1 if has_dtype(like, np.floating) else 4
    return jnp.asarray(rng.uniform(0.3, high, like.shape).astype(like.dtype))


@functools.partial(jax.jit, static_argnums=3)
def _moving_jumps(
    program: Program, segments: _Segment, moves: Array, varied: Sequence[int]
) -> tuple[Array, Array]:
    """Return the size of the jump on each segment, and the magnitude of the function there.

    A jump counts only if it moves: a tiny change of what varies must take it off the same spot.
    """
    types, tiny = program.code.inputs, 256 * jnp.finfo(moves.dtype).eps
    ends = np.cumsum([a.size for a in types])[:-1]
    # Prints and callbacks, which have no result, are left out.
    run = lambda equation, operands: apply(equation, operands) if equation.outvars else []
    literal = lambda value, aval: jnp.asarray(value, aval.dtype)

    def probe(segment: _Segment) -> tuple[Array, Array]:
        start, step, factors = segment
        pairs = zip(program.constants, factors, strict=True)
        constants = [a * b.astype(a.dtype) if has_dtype(a, np.floating) else a for a, b in pairs]

        def f(point: Array) -> Array:
            parts = zip(jnp.split(point, ends), types, strict=True)
            inputs = constants + [a.reshape(like.shape).astype(like.dtype) for a, like in parts]
            return ravel_pytree(walk(program.code.jaxpr, inputs, run, literal))[0]

        size, scale, _, sides = find_jump(f, start, start + step, 64)
        for i in varied:  # From here on, f has the changed constants.
            a = constants[i]
            uneven = np.random.default_rng(i).uniform(1, 2, a.shape)
            constants[i] = a + (tiny * uneven).astype(a.dtype) * jnp.where(a == 0, 1, a)
        shifted = sides + 4 * (moves * (sides[1] - sides[0]))[None]
        distant = sides + jnp.stack([-step, step]) / 16
        points = jnp.concatenate([shifted, distant, 1.25 * sides[:1]])
        before, after, behind, ahead, beyond = jax.vmap(f)(points)
        # From close by, rounding near 0/0 looks like a jump, and so does the edge of an overflow.
        genuine = (abs(ahead - behind) > size / 2) & jnp.isfinite(beyond)
        return jnp.where(genuine & (abs(after - before) < size / 10), size, 0), scale

    # Large states go one segment at a time, to bound the memory.
    return jax.vmap(probe)(segments) if moves.size <= 64 else lax.map(probe, segments)
