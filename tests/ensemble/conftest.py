"""The shared models of `tests/kinds.py`, in the form that the tests of ensembles take."""

import pytest

from kinds import CASES

SMALL = ("diffusion", "switching", "chain", "process")
LARGE = ("lattice", "particles")


@pytest.fixture
def cases():
    """`(model, x0, dt)` for each name."""
    return {name: (case.model, case.x0, case.dt) for name, case in CASES.items()}


@pytest.fixture(params=[*SMALL, *(pytest.param(k, marks=pytest.mark.thorough) for k in LARGE)])
def case(request):
    """A model for each stepper, its start, and the options for a short run."""
    case = CASES[request.param]
    return case.model, case.x0, case.options


@pytest.fixture
def n_paths(request):
    """Enough paths of the `case` to fill more than one block."""
    return CASES[request.node.callspec.params["case"]].n_paths
