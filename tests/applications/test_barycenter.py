"""Barycenters against POT, closed forms and SciPy's minimiser."""

import itertools
import pickle

import numpy as np
import ot
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment, minimize

import ot_action as ota

RING = ota.DensityLagrangian(ota.Ring(0.1))


def flat(dim=2):
    return ota.DensityLagrangian(ota.Gaussian(np.zeros(dim), 1.0), alpha=0)


def blobs(sizes, dim=2):
    rng = np.random.default_rng(0)
    return [(1 + k) * rng.normal(size=(n, dim)) + 2 * k for k, n in enumerate(sizes)]


def on_ring(angles, n=6, spread=0.06):
    rng = np.random.default_rng(1)
    return [[np.cos(z), np.sin(z)] + spread * rng.normal(size=(n, 2)) for z in angles]


def objective(L, points, clouds, weights):
    costs = [ot.emd2([], [], ota.cost_matrix(L, points, cloud)) for cloud in clouds]
    return np.average(costs, weights=weights)


@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize("sizes", [(9, 9, 9), (4, 11, 7)])
def test_agrees_with_pot_from_the_same_start(dim, sizes):
    clouds, weights = blobs(sizes, dim), np.array([0.2, 0.5, 0.3])
    start = np.random.default_rng(2).normal(size=(6, dim))
    masses = [ot.unif(n) for n in sizes]
    expected = ot.lp.free_support_barycenter(clouds, masses, start, weights=weights, stopThr=1e-14)
    result = ota.barycenter(flat(dim), clouds, 7 * weights, initial=start)
    assert result.converged
    assert_allclose(result.points, expected, atol=1e-7)
    costs = [ot.emd2([], [], ot.dist(expected, cloud) / 2) for cloud in clouds]
    assert result.cost == pytest.approx(weights @ costs, rel=1e-9)


def test_on_a_line_it_averages_quantiles():
    clouds, weights = [cloud.ravel() for cloud in blobs((8, 8, 8), 1)], [1, 2, 4]
    result = ota.barycenter(flat(1), clouds, weights)
    expected = np.average(np.sort(clouds), axis=0, weights=weights)
    assert_allclose(np.sort(result.points.ravel()), expected, atol=1e-8)


def test_lies_on_the_ring_where_the_euclidean_one_falls_in_the_hole():
    clouds = on_ring([0, 1.4, 2.8])
    result = ota.barycenter(RING, clouds)
    assert result.converged
    assert_allclose(np.linalg.norm(result.points, axis=1), 1, atol=0.05)
    assert np.arctan2(*result.points.mean(axis=0)[::-1]) == pytest.approx(1.4, abs=0.05)
    assert np.linalg.norm(ota.barycenter(flat(), clouds).points, axis=1).max() < 0.6


def test_climbs_out_of_the_hole_and_never_goes_uphill():
    clouds, weights = on_ring([0, 1.2, 2.4], n=4), [1, 2, 1]
    start = np.mean(clouds, axis=0)
    result = ota.barycenter(RING, clouds, weights, initial=start)
    assert result.history[0] == pytest.approx(objective(RING, start, clouds, weights), rel=1e-5)
    assert result.cost == pytest.approx(objective(RING, result.points, clouds, weights), rel=1e-5)
    assert result.cost == result.history[-1] < result.history[0] / 10
    assert (np.diff(result.history) <= 0).all()
    assert_allclose(np.linalg.norm(result.points, axis=1), 1, atol=0.05)


def test_a_narrow_ring_does_not_stall_it():
    L = ota.DensityLagrangian(ota.Ring(0.02))
    clouds = on_ring([0, 0.8, 1.6], n=1, spread=0)
    result = ota.barycenter(L, clouds, initial=clouds[0])
    assert_allclose(result.points, clouds[1], atol=5e-3)


def test_two_clouds_meet_the_triangle_inequality():
    # In any length space the least value of (1 - t) C(Z, X) + t C(Z, Y) is t (1 - t) C(X, Y).
    X, Y = on_ring([0, 2])
    result = ota.barycenter(RING, [X, Y], [3, 1])
    assert result.cost == pytest.approx(3 / 16 * objective(RING, X, [Y], [1]), rel=1e-5)


def test_the_order_of_the_clouds_does_not_pick_the_local_minimum():
    angles, weights = np.array([0, 2, 4]), np.array([3, 2, 2.5])
    clouds = on_ring(angles, n=1, spread=0)
    grid = np.linspace(-np.pi, np.pi, 2001)
    arcs = np.angle(np.exp(1j * (grid[:, None] - angles)))
    best = grid[np.argmin(arcs**2 @ weights)]
    for order in map(list, itertools.permutations(range(3))):
        ((x, y),) = ota.barycenter(RING, [clouds[k] for k in order], weights[order]).points
        assert np.arctan2(y, x) == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    clouds = on_ring([0, 1, 2], n=3)
    expected = ota.barycenter(RING, clouds)
    L = ota.DensityLagrangian(ota.Ring(0.1 * unit, unit))
    result = ota.barycenter(L, [unit * cloud for cloud in clouds])
    assert_allclose(result.points / unit, expected.points, atol=1e-3)
    assert result.cost / unit**4 == pytest.approx(expected.cost, rel=1e-5)


def test_far_from_the_origin():
    clouds, shift = blobs((5, 5, 5)), np.array([1e8, -3e7])
    L = ota.DensityLagrangian(ota.Gaussian([2, 2], 30.0))
    moved = ota.DensityLagrangian(ota.Gaussian(shift + 2, 30.0))
    result = ota.barycenter(moved, [cloud + shift for cloud in clouds])
    assert_allclose(result.points - shift, ota.barycenter(L, clouds).points, atol=1e-3)


@pytest.mark.minimum
def test_hyperbolic_mean():
    def metric(w):
        return np.eye(2) / np.where(w[..., 1] > 0, w[..., 1], np.nan)[..., None, None] ** 2

    corners, weights = np.array([[0, 0.5], [2, 0.4], [1, 3]]), np.array([0.5, 0.3, 0.2])

    def exact(z):
        squares = ((corners - z) ** 2).sum(axis=1)
        return weights @ np.arccosh(1 + squares / (2 * z[1] * corners[:, 1])) ** 2

    expected = minimize(exact, [1, 1], bounds=[(0, 2), (0.1, 3)], tol=1e-12)
    L = ota.MetricLagrangian(metric, 2)
    result = ota.barycenter(L, corners[:, None], weights, initial=[2, 3])
    assert_allclose(result.points[0], expected.x, atol=3e-3)
    assert result.cost == pytest.approx(expected.fun, rel=1e-5)


@pytest.mark.minimum
def test_a_current_puts_it_upstream():
    # The cost from z to x is |x - z - current|^2 / 2 - 5: negative, and not symmetric.
    current, clouds = 3.0, blobs((1, 1), 1)
    L = ota.Lagrangian(lambda v, w: (v[..., 0] - current) ** 2 / 2 - 5, 1)
    result = ota.barycenter(L, clouds)
    assert_allclose(result.points, np.mean(clouds, axis=0) - current, atol=3e-3)
    assert result.cost == pytest.approx(((clouds[0] - clouds[1]) ** 2).sum() / 8 - 5, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_quartic_cost_in_any_units(unit):
    # z^4 + 8 (3 - z)^4 is least at z = 2.
    L = ota.Lagrangian(lambda v, w: v[..., 0] ** 4, 1)
    result = ota.barycenter(L, [[0], [3 * unit]], [1, 8], initial=[-unit], max_iter=5)
    assert result.points.item() / unit == pytest.approx(2, abs=3e-3)


def test_one_cloud_is_its_own_barycenter():
    X, other = on_ring([0, 2])
    for result in (
        ota.barycenter(RING, [X]),
        ota.barycenter(RING, [X, X, X]),
        ota.barycenter(RING, [np.tile(other, (2, 1)), X], [0, 1]),
    ):
        assert result.converged
        assert result.cost == pytest.approx(0, abs=1e-20)
        rows, columns = linear_sum_assignment(ot.dist(X, result.points))
        assert result.points.shape == X.shape
        assert_allclose(result.points[columns], X[rows], atol=1e-12)


def test_default_size_is_that_of_the_largest_cloud():
    assert ota.barycenter(flat(), blobs((2, 1, 9, 4))).points.shape == (9, 2)


def test_warns_when_it_runs_out_of_iterations():
    clouds = blobs((6, 6, 6))
    with pytest.warns(ota.ConvergenceWarning, match="max_iter=1") as caught:
        result = ota.barycenter(flat(), clouds, initial=clouds[0], max_iter=1)
    assert not result.converged
    assert len(result.history) == 2
    assert caught[0].filename == __file__


def test_an_outlier_is_named_by_its_cloud():
    rng = np.random.default_rng(0)
    L = ota.DensityLagrangian(ota.KernelDensity(rng.uniform(size=(60, 2)), bandwidth=0.2))
    clouds = list(rng.uniform(size=(3, 2, 2)))
    clouds[2][1] = [2.8, 0.5]
    with pytest.warns(ota.OutlierWarning, match=r"Row 1 of clouds\[2\]") as caught:
        ota.barycenter(L, clouds, [0, 1, 1e-30])
    assert len(caught) == 1


@pytest.mark.slow
def test_warns_once_when_its_transports_miss_their_tolerance():
    # The ripples are far finer than the highest order can resolve.
    L = ota.DensityLagrangian(ota.Density(lambda w: np.sin(1e7 * w[..., 0]), 1))
    with pytest.warns(ota.ConvergenceWarning, match="missed its tolerance") as caught:
        result = ota.barycenter(L, [[0.0], [1.0]], initial=[0.5], tol=0.5)
    assert len(caught) == 1
    assert not result.converged


def test_data_frames_are_aligned_by_name():
    clouds = blobs((5, 4))
    frames = [pd.DataFrame(cloud, columns=["u", "v"]) for cloud in clouds]
    result = ota.barycenter(
        flat(), [frames[0], frames[1][["v", "u"]]], initial=frames[0][["v", "u"]]
    )
    assert_array_equal(result.points, ota.barycenter(flat(), clouds, initial=clouds[0]).points)


def test_leaves_its_input_alone():
    clouds, weights = blobs((4, 4)), np.array([2.0, 6.0])
    ota.barycenter(flat(), clouds, weights, initial=clouds[0])
    assert_array_equal(clouds, blobs((4, 4)))
    assert_array_equal(weights, [2, 6])


def test_pickles_and_prints():
    result = ota.barycenter(flat(), [[[0, 0]], [[4, 0]]])
    copy = pickle.loads(pickle.dumps(result))
    assert_allclose(copy.points, [[2, 0]], atol=1e-12)
    assert_array_equal(copy.history, result.history)
    assert "cost=2, converged=True" in repr(copy)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": [1, 2, 3]}, ValueError, "pass 2 weights"),
        ({"weights": [1, -1]}, ValueError, "weights is negative"),
        ({"weights": [0, 0]}, ValueError, "weights is all zero"),
        ({"weights": [1, np.nan]}, ValueError, "weights has NaN"),
        ({"initial": np.zeros((2, 3))}, ValueError, "initial has points of dimension 3"),
        ({"initial": []}, ValueError, "initial is empty"),
        ({"tol": 0}, ValueError, "tol is 0"),
        ({"tol": 2}, ValueError, "tol is 2"),
        ({"max_iter": 0}, ValueError, "max_iter is 0"),
        ({"max_iter": 2.5}, TypeError, "max_iter must be an integer"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        ota.barycenter(flat(), blobs((3, 3)), **options)
