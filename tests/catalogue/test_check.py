"""`System.check`: it passes on the right model, and fails on a wrong one."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep import catalogue
from pathep.catalogue.report import Report, Row

KEY = jax.random.key(0)
long_run = lambda *values: pytest.param(*values, marks=pytest.mark.long_run)


@pytest.fixture(scope="module")
def default_report():
    return catalogue.three_state().check(key=KEY)


@pytest.mark.thorough
def test_a_model_with_one_rate_5_percent_off_fails(default_report):
    system = catalogue.three_state()
    rates = np.array(system.model.rates)
    rates[0, 1] *= 1.05
    report = dataclasses.replace(system, model=pp.MarkovChain(rates)).check(key=KEY)
    assert default_report.passed
    assert not report.passed
    assert report.rows[0].z > 10
    assert "FAIL" in repr(report)


def test_one_way_jumps_are_infinite_by_both_routes():
    with pytest.warns(pp.AccuracyWarning, match="infinite"):
        report = catalogue.three_state(1.0, 0.0).check(key=KEY)
    assert report.passed
    assert [row.estimate for row in report] == [math.inf] * 4


@pytest.mark.thorough
def test_a_steady_state_out_of_reach_is_left_out_with_a_warning():
    rates = [[0, 1, 0], [2, 0, 1e-6], [0, 3e-6, 0]]
    with pytest.warns(pp.AccuracyWarning, match="settles too slowly"):
        report = catalogue.indistinguishable(5, rates).check(key=KEY)
    assert len(report.rows) == 3


@pytest.mark.thorough
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_unit_of_time_does_not_matter(unit, default_report):
    scaled = catalogue.three_state(1.52 * unit, 0.71 * unit).check(key=KEY)
    z = [row.z for row in default_report]
    np.testing.assert_allclose([row.z for row in scaled], z, atol=0.1)


@pytest.mark.figure
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("two_state", (0.01, 30.0, 0.0)),
        ("three_state", (1.0, 1.0)),
        ("complete_graph", (40, 3.0)),
        long_run(
            "distinguishable", ([[[0, 50], [20, 0]], [[0, 2, 0.1], [0.1, 0, 1], [3, 0.3, 0]]],)
        ),
        long_run("indistinguishable_two_state", (200, 1.0, 3.0, 0.0)),
        ("lattice_walk", (0.2, 40.0)),
        ("ring_walk", (2, 1.0, 3.0)),
        ("drift_diffusion", (-1e-6, 1e-13)),
        ("harmonic", (-3.0, 20.0, 0.001, 2.0)),
        ("harmonic", (0.0, 0.0, 1.0, 2.0)),
        long_run("ring_potential", (-2.0, 0.02, jnp.cos, 2 * np.pi)),
        ("run_and_tumble", (3.0, -3.0, 0.05, 0.02, 1.0)),
        ("switching_diffusion", ([2.0], [[0]], 0.5, 1.0)),
    ],
)
def test_arguments_far_from_the_defaults(name, arguments):
    report = getattr(catalogue, name)(*arguments).check(key=KEY)
    assert len(report.rows) >= 3
    assert report.passed, report


@pytest.mark.parametrize(
    ("estimate", "stderr", "passed"),
    [(1.44, 0.1, True), (0.54, 0.1, False), (1.1, 0.0, False), (math.nan, 0.1, False)],
)
def test_verdicts(estimate, stderr, passed):
    assert Row("system", "quantity", 1.0, estimate, stderr).passed is passed


def test_the_table_as_text_and_as_html():
    report = Report((Row("a<b", "rate", 3.6, 3.60359, 0.0052),))
    assert repr(report).splitlines()[:2] == [
        "system  quantity  exact       estimate     z  verdict",
        "a<b     rate        3.6  3.604 ± 0.005  +0.7  ok",
    ]
    assert ">a&lt;b</td>" in report._repr_html_()
