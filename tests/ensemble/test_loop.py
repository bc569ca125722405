"""Every fast form of the loop gives what the plain loop gives, with the same key."""

import functools

import jax
import numpy as np
import pytest

import kinds
import pathep as pp
from contract import assert_same
from kinds import CASES
from pathep.engine import checkpoints, loop
from pathep.engine.plan import WHOLE, StepCounts, starts_of
from pathep.engine.traced import block_runner
from pathep.ensemble.arguments import make_plan
from pathep.ensemble.observers import Entropy
from pathep.gradients import forward
from pathep.laws.clock import Schedule

N_PATHS = 7
ONE_PER_STEPPER = ["diffusion", "switching", "chain", "process", "discrete"]
LARGE = [pytest.param(name, marks=pytest.mark.thorough) for name in ("particles", "exclusion")]


def prepare(case, model=None):
    schedule = Schedule.of(case.burn_in, case.duration, case.dt, None)
    plan = make_plan(model or case.model, case.x0, case.options["key"], N_PATHS, schedule)
    return plan.with_observer(Entropy())


def entropy_by(run_block, plan):
    paths, marks = np.arange(N_PATHS, dtype=np.uint32), plan.clock.marks(WHOLE)
    walkers = loop.init(plan.simulation, paths, starts_of(plan.starts, paths))
    return run_block(plan.simulation, walkers, jax.numpy.asarray(marks))[1].total["total"][:, 1]


def plain_loop(simulation, walkers, marks):
    return loop.run(simulation, walkers, 0 * marks[0], marks)


@pytest.mark.parametrize("name", ONE_PER_STEPPER + LARGE)
def test_the_eager_engine_agrees_with_the_plain_loop(name):
    """The contract then holds the traced engine and the accelerator's steps to the eager one."""
    plan = prepare(CASES[name])
    assert_same(jax.jit(lambda: entropy_by(plain_loop, plan))(), CASES[name].entropy[:N_PATHS])


@functools.cache
def plain_derivative():
    case = CASES["diffusion"]
    entropy = lambda force: entropy_by(plain_loop, prepare(case, kinds.diffusion(force)))
    return jax.jit(lambda force: jax.jvp(entropy, (force,), (1.0,)))(2.0)


@pytest.mark.thorough
@pytest.mark.parametrize("target", ["cpu", "gpu"])
@pytest.mark.parametrize("module", [forward, checkpoints], ids=["forward", "checkpoints"])
def test_the_loops_for_derivatives_agree_with_the_plain_loop(module, target, monkeypatch):
    case, (value, slope) = CASES["diffusion"], plain_derivative()
    monkeypatch.setenv("PATHEP_TARGET", target)
    counts = StepCounts.of(prepare(case).clock.marks(WHOLE))

    def total(force):
        plan = prepare(case, kinds.diffusion(force))
        backend = plan.backend(counts).for_traced_run(plan.simulation, N_PATHS)
        advance = functools.partial(module.advance, backend)
        return entropy_by(block_runner(advance, counts, module is checkpoints), plan).sum()

    in_forward_mode = lambda force: jax.jvp(total, (force,), (1.0,))
    both = jax.value_and_grad(total) if module is checkpoints else in_forward_mode
    assert abs(slope.sum()) > 1
    assert_same(jax.jit(both)(2.0), (value.sum(), slope.sum()), atol=1e-10)


@pytest.mark.parametrize("devices", ["all", [], [0], 2])
def test_devices_must_be_a_list_of_different_devices(devices):
    with pytest.raises(ValueError, match="devices must be a list of different devices"):
        CASES["chain"].run(pp.medium_entropy, devices=devices)
