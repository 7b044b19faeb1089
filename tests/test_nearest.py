import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from ot_action._core.arrays import Nearest

pytestmark = pytest.mark.minimum


@pytest.mark.parametrize("dim", [2, 30])
@pytest.mark.parametrize("apart", [0, 1e12])
def test_the_nearest_rows_are_those_of_a_full_sort(dim, apart):
    points = np.random.default_rng(dim).normal(size=(300, dim))
    points[200:] += apart  # where products would lose every digit
    places = points[::3] + 0.25
    distances, rows = Nearest(points).query(places, 4)
    gaps = cdist(places, points)
    assert (rows == np.argsort(gaps, axis=1)[:, :4]).all()
    assert_allclose(distances, np.sort(gaps, axis=1)[:, :4])
    assert Nearest(points).query(places[:0], 4)[1].shape == (0, 4)
