"""Long records. `pytest -m slow -s tests/infer` prints the figures in docs/inference.md."""

import jax
import numpy as np
import pytest

import pathep as pp

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("diffusion", "n_frames", "camera", "exact", "tolerance"),
    [
        ([1, 10], 10**6, {}, 2.025, 0.05),
        ([1, 10], 10**6, {"blur": True, "noise": 0.5}, 2.025, 0.1),
        (np.linspace(1, 10, 5), 10**7, {}, 0.629817, 0.05),
        (np.linspace(0.10358, 10, 32), 10**7, {}, 1.0, 0.1),
    ],
    ids=["two", "camera", "five", "thirty_two"],
)
@pytest.mark.parametrize("method", ["basis", "neural"])
def test_beads(beads, method, diffusion, n_frames, camera, exact, tolerance):
    assert beads.exact_rate(diffusion) == pytest.approx(exact, rel=1e-4)
    path = pp.Path(beads.record(diffusion, n_frames, 0, **camera), 0.01)
    result = pp.infer.entropy_production(path, method=method, key=jax.random.key(0))
    print(result)
    assert result.value == pytest.approx(exact, rel=tolerance if method == "basis" else 0.1)
