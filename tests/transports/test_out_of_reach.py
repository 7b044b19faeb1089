"""A plan goes round the pairs whose costs are beyond float64, or says why it cannot."""

import re

import numpy as np
import pyarrow as pa
import pytest
from common import always_screen, islands

import ot_action as ota

LINE = ota.DensityLagrangian(ota.Gaussian([0], 1))


@pytest.mark.parametrize(("dim", "n"), [(2, 4), (1, 55), (2, 55), (3, 55)])
def test_a_plan_that_stays_on_its_islands_converges(dim, n):
    L, points = islands(dim, n, 100)
    result = ota.transport(L, np.vstack(points[:, 0]), np.vstack(points[:, 1]))
    assert result.converged
    assert result.gap_proved == (n < 50)
    assert result.cost == pytest.approx(np.mean([ota.transport(L, *own).cost for own in points]))


@pytest.mark.parametrize("screened", [False, True])
def test_a_plan_that_must_cross_is_refused_with_a_bandwidth_that_works(screened, monkeypatch):
    if screened:
        always_screen(monkeypatch)
    L, points = islands(2, 4, 100)
    X, Y = np.vstack(points[:, 0]), np.vstack(points[:, 1])[1:]
    with pytest.raises(ValueError, match=r"No plan avoids.* a gap in the data") as caught:
        ota.transport(L, X, Y)
    bandwidth = float(re.search(r"bandwidth=(\d+)", str(caught.value))[1])
    wider = ota.DensityLagrangian(ota.KernelDensity(L.density.means, bandwidth))
    assert ota.transport(wider, X, Y).converged


def test_a_point_out_of_reach_is_harmless_without_mass():
    result = ota.transport(LINE, [0, 90], [1], [1, 0])
    assert result.converged
    assert result.cost == pytest.approx(ota.geodesic(LINE, 0, 1).cost)
    with pytest.raises(ValueError, match=r"from row 1 .* an endpoint lies far outside"):
        ota.transport(LINE, [0, 90], [1])


def test_underflow_counts_against_a_plan():
    L = ota.DensityLagrangian(ota.Density(lambda w: 900 / (1 + np.exp(5 - w[..., 0])), 1))
    with pytest.warns(ota.ConvergenceWarning, match="beyond float64"):
        assert not ota.transport(L, [-9, 20], [-8, 21]).converged


def test_map_takes_a_column_of_vectors():
    result = ota.transport(ota.DensityLagrangian(ota.Ring(1), 0), np.eye(2), 2 * np.eye(2))
    assert result.map(pa.array([[0, 1], [1, 0]])).tolist() == [[0, 2], [2, 0]]
