"""Neighbour lists, against all the distances."""

import numpy as np
import pytest

from pathep._numerics import neighbours

N = 60


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_list_has_each_near_pair_once_whatever_the_box(dim):
    rng = np.random.default_rng(dim)
    # Along an axis: one cell, two, three, several, and so many that the grid is folded.
    for lengths in ([1.5, 2.5, 3.5], [2.5, 7.3, 1.5], [3.5, 3.0, 2.0], [4000.0, 90.0, 33.3]):
        box = np.array(lengths[:dim])[:, None]
        x = rng.uniform(-2.5, 2.5, (dim, N)) + box * rng.integers(-2, 3, (dim, N))
        x[:, 1] = x[:, 0]
        gaps = x[:, :, None] - x[:, None]
        gaps -= box[..., None] * np.round(gaps / box[..., None])
        near = ((gaps**2).sum(axis=0) <= 1) & ~np.eye(N, dtype=bool)
        listed = neighbours.build(x, box[:, 0], np.float64(1), N - 1)
        counts = (np.asarray(listed.partners)[:, :, None] == np.arange(N)).sum(axis=0)
        np.testing.assert_array_equal(counts * ~np.eye(N, dtype=bool), near)
        assert int(listed.fullest) == near.sum(axis=1).max()

        x[0, 2] = np.nan
        near[2] = near[:, 2] = False
        listed = neighbours.from_cells(x, box[:, 0], np.float64(1), N)
        counts = (np.asarray(listed.partners)[:, :, None] == np.arange(N)).sum(axis=0)
        others = np.delete(counts * ~np.eye(N, dtype=bool), 2, axis=0)
        assert others.max() == 1 and others[np.delete(near, 2, axis=0)].all()
        np.testing.assert_array_equal(np.delete(listed.fullest[:, 0], 2), others.sum(axis=1) + 1)
