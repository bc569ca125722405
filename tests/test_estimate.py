import numpy as np
import pytest

import pathep as pp


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (3.60359, 0.0052, "3.604 ± 0.005"),
        (3.60359, 0.00123, "3.6036 ± 0.0012"),
        (3.60359, 0.0096, "3.604 ± 0.010"),
        (-0.0001, 0.03, "0.00 ± 0.03"),
        (1234.5, 230.0, "1200 ± 200"),
        (3.60359e-9, 4e-12, "(3.604 ± 0.004)e-9"),
        (np.inf, np.inf, "inf ± inf"),
        (2.0, 0.0, "2 ± 0"),
    ],
)
def test_it_prints_to_the_digits_that_its_error_allows(value, stderr, text):
    assert str(pp.Estimate(value, stderr)) == text


def test_bins_print_a_row_each():
    estimate = pp.Estimate(np.array([1.0, 2.0]), np.array([0.3, 0.04]), t=np.array([0, 0.5, 1]))
    assert repr(estimate) == "t = 0 to 0.5: 1.0 ± 0.3\nt = 0.5 to 1: 2.00 ± 0.04"


def test_an_index_picks_bins_and_shares_with_their_edges():
    value = np.arange(6.0).reshape(3, 2)
    rates = pp.Estimate(value, value / 10, 0.5, np.array([0, 1, 3, 7]))
    last = rates[2, 1]
    assert (last.value, last.stderr, last.bias, last.t.tolist()) == (5, 0.5, 0.5, [3, 7])
    assert rates[1:].t.tolist() == [1, 3, 7] and rates[:, 0].t.tolist() == [0, 1, 3, 7]
    assert rates[::2].t is None
    assert [float(rate) for rate in rates[:, 1]] == [1, 3, 5]
    assert np.array([last, last], float).tolist() == [5, 5] and not np.iterable(last)
