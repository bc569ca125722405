"""The table in docs/verbs.md is true: each "yes" is accepted, and each "no" is refused clearly.

Other tests check the numbers. So the models here are tiny, and ensembles are traced but not run.
"""

import operator
import pathlib
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp

PAGE = pathlib.Path(__file__).parent.parent / "docs" / "verbs.md"
TIMES = np.arange(3.0)
POSITIONS = np.array([0.0, 0.4, 0.3])
RATES = np.array([[0, 0.7], [0.4, 0]])


class Example(NamedTuple):
    """A model, with the other arguments that the verbs need."""

    model: Any
    start: Any
    position: Any
    path: Any
    dt: float | None = None
    grid: dict | None = None


def continuous(model, shape, **grid):
    path = pp.Path(POSITIONS.reshape(3, *shape), TIMES)
    return Example(model, np.zeros(shape), np.ones(shape), path, 0.1, {"points": 32, **grid})


def counting(model):
    return Example(model, 0, 1, pp.JumpPath([0, 1], TIMES))


def examples():
    drive, relax = (lambda x, t: 1 + 0 * x), (lambda x, t: -x)
    pairs = {"shape": (1, 1), "box": [4.0], "interaction": lambda r, a, b: jnp.sin(r * np.pi / 2)}
    switching = pp.SwitchingDiffusion(lambda x, mode, t: mode - 0.4, 1.0, RATES, period=4.0)
    with_modes = pp.Path(POSITIONS, TIMES, mode=[0, 1, 1])
    flip = {0: +1}, lambda n, site, t: 1.0 - n(0), lambda n, site, t: 0.5 * n(0)
    found = [
        continuous(pp.Diffusion(drive, 1.0, period=4.0), (1,)),
        Example(switching, (0.0, 0), 1.0, with_modes, 0.1, {"points": 32}),
        continuous(pp.Particles(drive, 1.0, **pairs), (1, 1)),
        continuous(pp.Field(relax, 1.0, shape=(1, 1), spacing=1.0), (1, 1), bounds=(-6, 6)),
        counting(pp.MarkovChain(RATES)),
        Example(pp.DiscreteChain(RATES + np.diag([0.3, 0.6])), 0, 1, pp.Path([0, 1, 1], TIMES)),
        counting(pp.JumpProcess([1, -1], lambda n, t: jnp.array([0.5, n[0]]))),
        counting(pp.ReactionNetwork({"0 <-> X": (0.5, 1.0)})),
        counting(pp.LatticeProcess({"flip": flip}, shape=1)),
        counting(pp.Observed(pp.MarkovChain(1 - np.eye(3)), [0, 1, 1])),
        continuous(pp.Lagrangian(lambda x, v, t: jnp.sum((v + x) ** 2)), (1,)),
    ]
    return {type(example.model).__name__: example for example in found}


def stop(x, *mode_and_t):
    return jnp.abs(x).sum() - 1.5


def increment(x, x_next, *rest):
    """With modes, a state is a pair (x, mode)."""
    return (jax.tree.leaves(x_next)[0] - jax.tree.leaves(x)[0]).sum()


def on_a_path(verb, example):
    jax.eval_shape(lambda path: verb(example.model, path), example.path)


def ensemble(*arguments, **options):
    def call(verb, example):
        run = {"duration": 2, "n_paths": 32, "dt": example.dt, **options}
        if verb is pp.simulate:  # Under a trace it can store frames, but not every jump.
            run["dt"] = 1
        trace = lambda key: verb(example.model, example.start, *arguments, key=key, **run)
        jax.eval_shape(trace, jax.random.key(0))

    return call


def exact(*arguments):
    return lambda verb, e: verb(e.model, *arguments, x0=e.start, **(e.grid or {}))


def escape_time(verb, example):
    """An escape takes many seconds to find. So stop at the first check after that of the model."""
    try:
        verb(example.model, example.position, example.position)
    except ValueError as error:
        if "saddle" not in str(error):
            raise


def fit(verb, example):
    verb(lambda unused: example.model, 1.0, example.path, max_steps=1)


def in_powers_of_the_noise(verb, example):
    """The example of a Diffusion has no stable state."""
    trap = pp.Diffusion(lambda x, t: -x, 1.0)
    return verb(trap if type(example.model) is pp.Diffusion else example.model, start=0.5, order=0)


CALLS = {
    "action": on_a_path,
    "reverse": on_a_path,
    "log_ratio": on_a_path,
    "simulate": ensemble(),
    "accumulate": ensemble(increment),
    "medium_entropy": ensemble(),
    "entropy_production": ensemble(bias_paths=0),
    "mean_rate": ensemble(increment, bias_paths=0),
    "first_passage": ensemble(stop, bias_paths=0),
    "scgf": ensemble(0.3),
    "exact.entropy_production": exact(),
    "exact.entropy_flow": exact(),
    "exact.stationary": exact(),
    "exact.log_density": exact(),
    "exact.housekeeping": exact(),
    "exact.current": exact(lambda x, x_next: increment(x, x_next)),
    "exact.scgf": exact(0.3),
    "exact.rate_function": exact(0.0),
    "exact.first_passage_time": exact(stop),
    "exact.spectrum": exact(1.0),
    "doi_peliti.hamiltonian": lambda verb, e: verb(e.model, 1.0, 1.0),
    "doi_peliti.loop_expansion": lambda verb, e: verb(e.model, start=0.5, order=0),
    "doi_peliti.pair_expansion": lambda verb, e: verb(e.model, e.start, points=32),
    "response_field.action": lambda verb, e: verb(e.model, 1.0, e.path.x, TIMES),
    "response_field.loop_expansion": in_powers_of_the_noise,
    "optimize.fit": fit,
    "optimize.minimum_action_path": lambda verb, e: verb(
        e.model, e.position, 2 * e.position, duration=1.0, n_points=3, max_steps=1
    ),
    "optimize.escape_time": escape_time,
}


def cells():
    """Yield (verbs, kind, answer) for each cell. A number in brackets refers to a note."""
    lines = [line for line in PAGE.read_text("utf-8").splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    for verbs, *answers in rows:
        for kind, answer in zip(header[1:], answers, strict=True):
            answer = re.fullmatch(r"(yes|no)( \(\d\))?", answer)[1]
            yield re.findall(r"`([\w.]+)`", verbs), kind.strip("`"), answer


EXAMPLES = examples()
REFUSED = [(verb, kind) for verbs, kind, answer in cells() if answer == "no" for verb in verbs]
# The verbs of one row share the code that accepts a model, so they take turns among the kinds.
ACCEPTED = [
    (verbs[turn % len(verbs)], kind)
    for turn, (verbs, kind, answer) in enumerate(cells())
    if answer == "yes"
]


def call(verb, kind):
    CALLS[verb](operator.attrgetter(verb)(pp), EXAMPLES[kind])


def test_the_table_has_every_kind_of_model_and_every_verb():
    base = pp.models.base.Model
    classes = {name for name in pp.__all__ if isinstance(getattr(pp, name), type)}
    kinds = {name for name in classes if issubclass(getattr(pp, name), base)}
    assert {kind for _, kind, _ in cells()} == kinds == set(EXAMPLES)
    assert {verb for verb, _ in ACCEPTED} == set(CALLS)


@pytest.mark.parametrize(("verb", "kind"), REFUSED)
def test_a_no_is_an_error_about_the_model(verb, kind):
    with pytest.raises((TypeError, ValueError), match=rf"\bmodel\b|{kind}"):
        call(verb, kind)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::pathep.AccuracyWarning")
@pytest.mark.parametrize(("verb", "kind"), ACCEPTED)
def test_a_yes_is_accepted(verb, kind):
    call(verb, kind)
