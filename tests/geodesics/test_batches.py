"""A batch mends a pair's wrong route from the pairs round it."""

import numpy as np
import pytest
from common import RING
from numpy.testing import assert_allclose

import ot_action as ota
from benchmarks.geometries import cone, mixture
from ot_action.geodesics.routing import RoadmapRouter
from ot_action.geodesics.routing._multistart import Multistart
from ot_action.geodesics.routing._via_points import one_route_each
from ot_action.lagrangians.metric import Whitening


def on_circle(degrees):
    return np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=-1)


@pytest.fixture
def misled(monkeypatch):
    """The graph sends every pair the short way round, but for that of 0 and 170 degrees."""

    def routes(self, i, j):
        start, end = (np.degrees(np.arctan2(p[:, 1], p[:, 0])) for p in (self.X[i], self.Y[j]))
        turn = (end - start + 180) % 360 - 180
        turn -= 360 * np.sign(turn) * np.isclose(abs(turn), 170)
        return one_route_each(on_circle(start[:, None] + np.outer(turn, np.arange(1, 20) / 20)))

    monkeypatch.setattr(RoadmapRouter, "routes", routes)


@pytest.fixture(scope="module")
def right():
    return ota.geodesic(RING, [1, 0], on_circle(170)).cost


def test_a_pair_takes_its_neighbours_route(right, misled):
    assert ota.geodesic(RING, [1, 0], on_circle(170)).cost > 1.2 * right
    found = ota.geodesic(RING, [1, 0], on_circle([170, 160]))
    assert found.cost[0] == pytest.approx(right, rel=1e-6)


def test_a_broken_triangle_is_mended(right, misled):
    costs = ota.cost_matrix(RING, on_circle([0, 85, 170]))
    assert_allclose(costs[[0, 2], [2, 0]], right, rtol=1e-6)


def test_a_triangle_that_stays_broken_is_reported(misled, monkeypatch):
    monkeypatch.setattr("ot_action.geodesics.solver.Solver.mending_passes", 0)
    with pytest.warns(ota.ConvergenceWarning, match="cheaper route.* row 0 to row 2"):
        ota.cost_matrix(RING, on_circle([0, 85, 170]))


def test_the_minima_of_a_multistart_are_shared_too(monkeypatch):
    def only_start(self):
        turns = np.array([-190, 160][: len(self.x)])
        corners = on_circle(np.outer(turns, np.linspace(0, 1, 121)))
        return self.relaxed(np.arange(len(turns)), corners)

    monkeypatch.setattr(Multistart, "_start", only_start)
    monkeypatch.setattr(Multistart, "_spread", lambda self, found, *_: found)
    monkeypatch.setattr(Whitening, "_balance", lambda _, shapes, axes: (axes, True))
    space, x, y = cone(np.random.default_rng(0), 2, 100), on_circle(0), on_circle([170, 160])
    L, true = ota.MetricLagrangian(space.metric, 2), space.cost(x, y)
    assert ota.geodesic(L, x, y[0]).cost > 1.2 * true[0]
    assert_allclose(ota.geodesic(L, x, y).cost, true, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "seed"), [(2, 9), (2, 37), (3, 9)])
def test_close_routes_between_a_few_gaussians_are_told_apart(dim, seed):
    space = mixture(np.random.default_rng(seed), dim)
    x, y = space.draw(150), space.draw(150)
    found = ota.geodesic(space.L, x, y).cost
    for centre in space.L.density.means:
        assert (found < ota.geodesic(space.L, x, y, initial=[centre]).cost * (1 + 1e-6)).all()
