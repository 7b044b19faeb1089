"""A cost beyond float64 spares its batch, and its message has a remedy that works."""

import re

import numpy as np
import pytest
from common import RING

import ot_action as ota

pytestmark = pytest.mark.filterwarnings("ignore::ot_action.OutlierWarning")


def islands(dim=2, n=150):
    """Two unit cubes of samples, 100 apart."""
    points = np.random.default_rng(0).uniform(size=(2, n, dim))
    points[1, :, 0] += 101
    return points


def kernel(points, bandwidth=None, **options):
    return ota.DensityLagrangian(ota.KernelDensity(np.vstack(points), bandwidth), **options)


def refusal(call, *arguments):
    with pytest.raises(ValueError, match="beyond float64") as caught:
        call(*arguments)
    return str(caught.value)


def advised(message, name):
    return float(re.search(rf"{name}=([\d.e+-]*\d)", message)[1])


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_the_other_pairs_are_solved(dim):
    west, east = islands(dim)
    L, y = kernel([west, east]), np.vstack([west[1], east[0], west[2], west[3] - 1000])
    with pytest.warns(ota.ConvergenceWarning, match="2 geodesic.* to row 3 beyond float64"):
        found = ota.geodesic(L, west[0], y)
    alone = ota.geodesic(L, west[0], y[::2])
    assert found.converged.tolist() == [True, False, True, False]
    assert found.cost == pytest.approx([alone.cost[0], np.inf, alone.cost[1], np.inf], rel=2e-6)
    assert found.path(0.5)[::2] == pytest.approx(alone.path(0.5), abs=1e-3)
    with pytest.warns(ota.ConvergenceWarning, match="^5 geodesic[^\n]*$"):
        matrix = ota.cost_matrix(L, y)
    assert np.isfinite(matrix).sum() == 6
    assert matrix[0, 2] == pytest.approx(ota.geodesic(L, y[0], y[2]).cost, rel=2e-6)


def test_a_point_out_of_reach_costs_nothing_to_itself():
    with pytest.warns(ota.ConvergenceWarning, match="^2 geodesic[^\n]*$"):
        matrix = ota.cost_matrix(RING, [[1, 0], [30, 0]], [[1, 0], [30, 0]])
    assert matrix.tolist() == [[0, np.inf], [np.inf, 0]]


def test_overflow_under_a_metric_spares_the_batch():
    L = ota.MetricLagrangian(lambda w: 1e300 * np.eye(2), 2)
    with pytest.warns(ota.ConvergenceWarning, match="rescale the metric"):
        found = ota.geodesic(L, [0, 0], [[1e10, 0], [1, 0]])
    assert found.cost == pytest.approx([np.inf, 1e300])


@pytest.mark.parametrize("height", [900, 3000])
def test_underflow_is_zero_and_not_converged(height):
    L = ota.DensityLagrangian(ota.Density(lambda w: height * (w[..., 0] > 5), 1))
    with pytest.warns(ota.ConvergenceWarning, match="from row 1 .* the density's scale"):
        found = ota.geodesic(L, [0, 10], [1, 11])
    assert found.cost == pytest.approx([0.5, 0])
    assert found.converged.tolist() == [True, False]


@pytest.mark.parametrize("dim", [1, 2, 4])
@pytest.mark.parametrize(
    ("bandwidth", "target", "cause"),
    [
        (0.2, 101.5, r"a gap in the data, of 50\d bandwidths"),
        (0.2, -10, r"an endpoint lies 5\d bandwidths outside the data"),
        (1e-6, None, "the bandwidth, 1e-06, is too small"),
    ],
)
def test_a_kernel_density_names_the_cause_and_both_remedies_work(dim, bandwidth, target, cause):
    points = islands(dim)
    x, y = points[0, :2].copy()
    y[0] = target or y[0]
    message = refusal(ota.geodesic, kernel(points, bandwidth), x, y)
    assert re.search(cause, message)
    assert ota.geodesic(kernel(points, advised(message, "bandwidth")), x, y).converged
    if target:
        floored = kernel(points, bandwidth, floor=advised(message, "floor"))
        assert ota.geodesic(floored, x, y).converged


@pytest.mark.parametrize(
    ("density", "y", "cause"),
    [
        (ota.Ring(0.1), [5, 0], "an endpoint lies far outside"),
        (ota.Ring(0.1), [30, 0], "an endpoint lies far outside"),
        (ota.GaussianMixture([[1, 0], [0, 1]], 0.015**2), [0, 1], "a gap lies between"),
    ],
)
def test_other_densities_get_a_floor_that_works(density, y, cause):
    message = refusal(ota.geodesic, ota.DensityLagrangian(density), [1, 0], y)
    assert cause in message
    floored = ota.DensityLagrangian(density, floor=advised(message, "floor"))
    assert ota.geodesic(floored, [1, 0], y).converged


@pytest.mark.parametrize("level", [-3000, -900, 900, 3000])
def test_the_scale_of_a_density_gets_an_alpha_that_works(level):
    density = ota.Density(lambda w: level + 0 * w[..., 0], 2)
    message = refusal(ota.geodesic, ota.DensityLagrangian(density), [1, 0], [0, 1])
    assert "the density's scale" in message
    alpha = advised(message, "alpha")
    found = ota.geodesic(ota.DensityLagrangian(density, alpha), [1, 0], [0, 1])
    assert np.log(found.cost) == pytest.approx(-alpha * level)
