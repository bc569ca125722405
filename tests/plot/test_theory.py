"""What the plots of a series and of a spectrum draw."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import pathep as pp

SERIES = pp.doi_peliti.LoopExpansion(
    np.array([[2.0], [1]]), np.ones((2, 1, 1)), np.array([3.0, -2]), ("X",)
)


def test_a_series_is_drawn_per_volume_beside_its_points():
    exact = lambda V: pp.Estimate(3 * V - 2, 0.1)
    ax = pp.plot.loop_expansion(SERIES, [2, 4], exact=exact, ax=Figure().add_subplot())
    tree, loop, points = (line.get_xydata().T for line in ax.lines)
    np.testing.assert_allclose([tree[1], loop[1]], [3 + 0 * tree[0], 3 - 2 * loop[0]])
    np.testing.assert_allclose(points, [[0.5, 0.25], [2, 2.5]])
    with pytest.raises(ValueError, match="one number for each"):
        pp.plot.loop_expansion(SERIES, [2, 4], exact=[1.0], species="X")


def test_the_area_under_a_spectrum_is_the_rate():
    omega = np.geomspace(1e-4, 1e4, 400)
    result = pp.exact.Spectrum(*np.ones((2, 400, 1, 1)), 2 / (1 + omega**2))
    x, y = pp.plot.spectrum(omega, result, ax=Figure().add_subplot()).lines[0].get_xydata().T
    np.testing.assert_allclose(np.trapezoid(y, np.log(x)), 1, rtol=1e-3)


def test_a_spectrum_without_a_density_is_drawn_as_its_powers():
    result = pp.exact.Spectrum(*np.arange(16.0).reshape(2, 2, 2, 2), None)
    lines = pp.plot.spectrum([2, 1], result, ax=Figure().add_subplot()).lines
    assert [line.get_ydata().tolist() for line in lines] == [[4, 0], [7, 3]]
