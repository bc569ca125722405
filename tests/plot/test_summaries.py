"""Models, paths and results print briefly, and no name of a user's becomes markup."""

import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep.catalogue.report import Report, Row

MARKUP = "<img src=x>&"
RATES = 1 - np.eye(40)


def decay(x, *rest):
    return -x


def cycle():
    return pp.JumpPath([0, 1, 2, 1, 0, 2, 0, 1, 2] * 30, np.arange(271.0))


def fitted():
    chain = lambda params: pp.MarkovChain(params[MARKUP] * (1 - jnp.eye(3)))
    return pp.optimize.fit(chain, {MARKUP: 1.0}, cycle())


THINGS = {
    "Diffusion": lambda: pp.Diffusion(decay, np.eye(40), parity=np.ones(40), period=np.ones(40)),
    "SwitchingDiffusion": lambda: pp.SwitchingDiffusion(decay, 1.0, RATES),
    "MarkovChain": lambda: pp.MarkovChain(RATES),
    "DiscreteChain": lambda: pp.DiscreteChain(RATES / 39),
    "JumpProcess": lambda: pp.JumpProcess([1, -1], decay),
    "ReactionNetwork": lambda: pp.ReactionNetwork({f"X{i} -> 0": 1.0 for i in range(40)}),
    "LatticeProcess": lambda: pp.LatticeProcess({MARKUP: ({0: 1}, 1.0, None)}, shape=999),
    "Particles": lambda: pp.Particles(decay, 1.0, shape=(999, 2), box=[9, 9], interaction=decay),
    "Field": lambda: pp.Field(decay, 1.0, shape=(1, 64, 64), spacing=0.5),
    "Lagrangian": lambda: pp.Lagrangian(decay),
    "Observed": lambda: pp.Observed(pp.SwitchingDiffusion(decay, 1.0, RATES), np.arange(99)),
    "Posterior": lambda: pp.Posterior(cycle(), np.ones((271, 40))),
    "Lattice": lambda: pp.Lattice((64, 64), 0.5),
    "Path": lambda: pp.Path(np.zeros((40, 40, 3)), 0.1),
    "JumpPath": cycle,
    "Estimate": lambda: pp.Estimate(np.ones((40, 40)), 0.1),
    "System": pp.catalogue.two_state,
    "Inference": lambda: pp.infer.entropy_production(cycle()),
    "Fit": fitted,
    "MinimumActionPath": lambda: pp.optimize.MinimumActionPath(
        pp.Path(np.zeros(999), 1.0), 1.0, 0.0, True
    ),
    "EscapeTime": lambda: pp.optimize.EscapeTime(3.0, 1.0, 1.1, pp.Path(np.zeros(999), 1.0)),
    "FirstPassage": lambda: pp.FirstPassage(*np.ones((3, 999)), pp.Estimate(1.0, 0.1)),
    "Current": lambda: pp.exact.Current(np.ones(99), np.ones(99)),
    "Accuracy": lambda: pp.exact.Accuracy("grid", 64, np.full(500, 1e-9), np.zeros(500)),
    "Distribution": lambda: pp.exact.Distribution(np.arange(99)[:, None], np.ones(99) / 99, 0.0),
    "Gaussian": lambda: pp.exact.Gaussian(np.zeros(40), np.eye(40)),
    "GaussianField": lambda: pp.exact.GaussianField(np.zeros((1, 99)), np.ones((1, 1, 99))),
    "Density": lambda: pp.exact.stationary(pp.Diffusion(lambda x, t: 1 + 0 * x, 1.0, period=1.0)),
    "Spectrum": lambda: pp.exact.Spectrum(np.ones((99, 4, 4)), np.ones((99, 4, 4)), np.ones(99)),
    "LoopExpansion": lambda: pp.doi_peliti.LoopExpansion(
        np.ones((2, 40)), np.ones((2, 40, 40)), np.ones(2), tuple(f"X{i}" for i in range(40))
    ),
    "NoiseExpansion": lambda: pp.response_field.NoiseExpansion(
        np.ones((2, 40)), np.ones((2, 40, 40)), np.ones((2, 9, 9)), np.ones(40), np.ones(2)
    ),
    "Report": lambda: Report((Row(MARKUP, MARKUP, 1.0, 1.0, 0.1),)),
}


def test_every_public_class_is_tried():
    modules = [pp, pp.catalogue, pp.doi_peliti, pp.exact, pp.infer, pp.optimize, pp.response_field]
    classes = {n for m in modules for n in m.__all__ if isinstance(getattr(m, n), type)}
    assert classes - set(THINGS) == {"AccuracyWarning"}


@pytest.mark.parametrize("name", THINGS)
def test_it_prints_briefly_and_its_html_is_escaped(name):
    thing = THINGS[name]()
    text = repr(thing)
    assert str(thing) == text
    assert len(text) < 500
    tables = "Estimate", "Inference", "LoopExpansion", "NoiseExpansion", "Report"
    assert text.count("\n") <= (12 if name in tables else 0)
    assert " at 0x" not in text
    # Without `_repr_html_`, Jupyter shows the repr as plain text.
    assert "<img" not in getattr(thing, "_repr_html_", str)()


def test_names_reach_the_html_as_text():
    inference = pp.infer.Inference(
        1.0, 0.1, method="basis", fit=MARKUP, local=abs, states=np.ones(1), period=np.ones(1)
    )
    for thing in (THINGS["Report"](), inference):
        assert "&lt;img src=x&gt;&amp;" in thing._repr_html_()
