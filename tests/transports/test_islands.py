"""Screening keeps its digits when some pairs cost over 10^30 times as much as others."""

import numpy as np
import ot
import pytest
from common import always_screen, islands

import ot_action as ota


@pytest.mark.parametrize(("dim", "gap"), [(1, 5), (1, 12), (2, 12)])
def test_each_island_gets_its_own_best_plan(dim, gap):
    L, points = islands(dim, 55, gap)
    result = ota.transport(L, np.vstack(points[:, 0]), np.vstack(points[:, 1]))
    apart = [ot.emd2([], [], ota.cost_matrix(L, *own)) for own in points]
    assert not result.gap_proved
    assert result.cost == pytest.approx(np.mean(apart), rel=2e-6)


def test_mass_that_must_cross_is_costed_in_full(monkeypatch):
    always_screen(monkeypatch)
    L, points = islands(1, 6, 12)
    X, Y = np.vstack(points[:, 0]), np.vstack(points[:, 1])
    Y[0] = Y[-1]
    in_order = ota.geodesic(L, np.sort(X, axis=0), np.sort(Y, axis=0)).cost.mean()
    assert ota.transport(L, X, Y).cost == pytest.approx(in_order, rel=2e-6)
