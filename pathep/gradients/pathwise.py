"""The derivative of a run at fixed noise:

    ∂⟨S⟩ = ⟨∂S⟩,   with each path a smooth function of the parameters and of its random numbers.

See Glasserman, Monte Carlo Methods in Financial Engineering (Springer, 2004), section 7.2. Jumps
are held fixed, and `likelihood_ratio` supplies their term. Few parameters are differentiated in
forward mode, and many in reverse mode.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from pathep._checks import warn
from pathep._jax.pytrees import replace
from pathep._jax.tracers import concrete_or_none
from pathep._numerics.derivatives import (
    apply_jacobian,
    as_function_of_leaves,
    jacobian,
    leaves_at,
    ravel_leaves,
    with_derivative,
)
from pathep.engine import checkpoints, traced
from pathep.engine.loop import Snapshot
from pathep.engine.traced import Config, Run, block_runner
from pathep.gradients import damped, forward, likelihood_ratio, missing_terms
from pathep.gradients.one_parameter import Column

_MAX_FORWARD_PARAMETERS = 8
"""Up to this many, one forward pass gives the whole gradient sooner than reverse mode."""

_Inputs: TypeAlias = tuple[Run, Array | None, list[Array] | None]
"""A run, its damping, and the slopes of its `Column` if it has one."""

_cached_partial = functools.cache(functools.partial)
"""`Config.fit_memory` knows a function by its identity, so equal partials must be one object."""


class Perturbation(NamedTuple):
    """What a derivative moves."""

    indices: tuple[int, ...]
    """The leaves of the `Run` that are perturbed."""
    moves_path: bool
    moves_probability: bool
    """Whether it moves the probability of the jumps."""


class _Result(NamedTuple):
    snapshot: Snapshot
    missing: Array | None
    """A number that moves with just the parameters in which the derivative misses a term."""
    crossed_discontinuity: Array | None


def jvp(
    run: Run,
    damping: Array | None,
    config: Config,
    perturbation: Perturbation,
    direction: list[Array],
    column: Column | None,
) -> tuple[Snapshot, Snapshot, Array | None]:
    """Return the snapshots, and their tangent along a direction in the perturbed leaves.

    `column` is the same direction, if it is known to have only one degree of freedom.

    The third result is nonzero in the entries of `direction` for which that tangent misses a term.
    Its own derivative says the same of a second derivative. It is None if no term can be missing.
    """
    n_parameters, indices = sum(a.size for a in direction), perturbation.indices
    if _use_forward_mode(run, config, 1 if column else n_parameters):
        inputs = run, damping, column.slopes if column else None
        config = config.fit_memory(_cached_partial(_jacobian, perturbation), inputs)
        value, slopes = _jacobian(perturbation, inputs, config)
        along = [column.tangent] if column else direction
        tangent = apply_jacobian(value.snapshot, slopes.snapshot, along)
        missing = jax.tree.map(lambda a: jnp.broadcast_to(a, n_parameters), slopes.missing)
    else:
        config = config.fit_memory(_cached_partial(_any_gradient, perturbation), run, damping)
        of_run = lambda run: _differentiable_run(run, damping, config, perturbation)
        function, at = as_function_of_leaves(of_run, run, indices), leaves_at(run, indices)
        value, (tangent, *_) = jax.jvp(function, (at,), (direction,))
        missing = None
        if perturbation.moves_probability:
            missing = ravel_leaves(jax.grad(lambda at: function(at).missing)(at))
        elif value.crossed_discontinuity is not None:
            # To tell which entries are affected, every gradient on a ring would need a second pass.
            missing = jnp.full(n_parameters, value.crossed_discontinuity, float)
    crossed = concrete_or_none(value.crossed_discontinuity)
    if crossed and missing is not None and concrete_or_none(missing.any()):
        warn(
            "The gradient is NaN: paths cross the seam of a ring, where the drift, D, a rate or "
            "log_density jumps, and autodiff misses the δ-function there. Make it periodic."
        )
    return value.snapshot, tangent, missing


def _use_forward_mode(run: Run, config: Config, n_parameters: int) -> bool:
    if not _has_known_length(run, config):
        return True
    reverse_only = any(program.has_custom_vjp for _, program in run.simulation.programs())
    return n_parameters <= _MAX_FORWARD_PARAMETERS and not (config.keep_states or reverse_only)


def _has_known_length(run: Run, config: Config) -> bool:
    """Return whether the length of every loop is known, as reverse mode needs."""
    return run.simulation.in_lockstep and config.counts is not None


def _any_gradient(
    perturbation: Perturbation, run: Run, damping: Array | None, config: Config
) -> list[Array]:
    """Take some gradient in reverse mode. It is only compiled, to learn its memory."""

    def total(run: Run) -> Array:
        result = _differentiable_run(run, damping, config, perturbation)
        leaves = jax.tree.leaves(result.snapshot)
        return jnp.stack([a.real.sum() for a in leaves if a.dtype.kind in "fc"]).sum()

    indices = perturbation.indices
    return jax.grad(as_function_of_leaves(total, run, indices))(leaves_at(run, indices))


@functools.partial(jax.jit, static_argnums=(0, 2))
def _jacobian(
    perturbation: Perturbation, inputs: _Inputs, config: Config
) -> tuple[_Result, _Result]:
    def plain(inputs: _Inputs) -> tuple[_Result, _Result]:
        (run, damping, columns), indices = inputs, perturbation.indices
        of_run = lambda run: _differentiable_run(run, damping, config, perturbation)
        function = as_function_of_leaves(of_run, run, indices)
        return jacobian(function, leaves_at(run, indices), columns)

    fast = functools.partial(_fast_jacobian, perturbation, config)
    has_fast_loop = inputs[0].simulation.in_lockstep or config.threaded
    return (with_derivative(fast, plain) if has_fast_loop else plain)(inputs)


def _fast_jacobian(
    perturbation: Perturbation, config: Config, inputs: _Inputs
) -> tuple[_Result, _Result]:
    """Differentiate each block in the engine's fast loop. The result has no further derivative."""
    (run, _, columns), indices = inputs, perturbation.indices
    # Several columns of a Jacobian share their steps by `vmap`, which tiles do not allow.
    is_single = columns is not None or sum(map(jnp.size, leaves_at(run, indices))) == 1
    advance = functools.partial(
        forward.advance, config.backend, tiled=config.threaded and is_single
    )
    run_block = block_runner(advance, config.useful_counts(run.simulation))

    def of_block(inputs: _Inputs, first: Array) -> tuple[Snapshot, list[Array]]:
        run, damping, columns = inputs
        block = lambda run: traced.one_block(
            config, run_block, _monitored(run, damping, perturbation), first, not config.keep_states
        )
        function = as_function_of_leaves(block, run, indices)
        value, slopes = jacobian(function, leaves_at(run, indices), columns)
        return value, leaves_at(slopes, _real_indices(value))

    whole, slopes = traced.map_blocks(of_block, inputs, config)
    real = _real_indices(whole)
    finish = as_function_of_leaves(functools.partial(_result, run, config), whole, real)
    return jacobian(finish, leaves_at(whole, real), slopes)


def _real_indices(snapshot: Snapshot) -> tuple[int, ...]:
    return tuple(i for i, a in enumerate(jax.tree.leaves(snapshot)) if a.dtype.kind in "fc")


@functools.partial(jax.jit, static_argnums=(2, 3))
def _differentiable_run(
    run: Run, damping: Array | None, config: Config, perturbation: Perturbation
) -> _Result:
    """Run the same paths in a loop that allows any derivative."""
    config = config.on_one_thread(run.simulation)
    if _has_known_length(run, config):
        advance = functools.partial(checkpoints.advance, config.backend)
        run_block = block_runner(advance, config.counts, checkpoint=True)
    else:
        run_block = block_runner(config.backend.for_autodiff().advance, None)
    block = functools.partial(
        traced.one_block, config, run_block, with_action=not config.keep_states
    )
    whole = traced.map_blocks(block, _monitored(run, damping, perturbation), config)
    return _result(run, config, whole)


def _monitored(run: Run, damping: Array | None, perturbation: Perturbation) -> Run:
    """Return the run with its damping, and with an observer that also looks for missing terms."""
    simulation = run.simulation
    on_ring = simulation.stepper.law.generator.inverse_period is not None
    seams = perturbation.moves_path and on_ring
    observer = missing_terms.Monitor(simulation.observer, perturbation.moves_probability, seams)
    return run._replace(
        simulation=replace(damped.with_damping(simulation, damping), observer=observer)
    )


def _result(run: Run, config: Config, whole: Snapshot) -> _Result:
    """Put the likelihood ratio of any jumps and damping into the derivative of a monitored run."""
    snapshot = traced.select(whole._replace(total=whole.total.inner), config)
    if not config.keep_states:
        total = likelihood_ratio.reweight(snapshot.total, snapshot.action)
        snapshot = snapshot._replace(total=total)
    return _Result(snapshot, *missing_terms.find(run, whole.total, whole.x[:, -1]))
