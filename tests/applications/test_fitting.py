"""`fit_geometry`, on shapes whose right paths are known."""

import numpy as np
import ot
import pandas as pd
import pytest
from common import horseshoe
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import ot_action as ota


def days_on_a_horseshoe(dim, n=100):
    rng = np.random.default_rng(0)
    return [horseshoe(n, dim, rng, 0.9 * day, 0.9 * (day + 1)) for day in range(5)]


def stacked(clouds, times):
    return np.vstack(clouds), np.repeat(times, [len(cloud) for cloud in clouds])


def settings(L):
    return np.array([L.density.bandwidth, L.alpha, L.ceiling or 0])


@pytest.mark.parametrize("dim", [2, 30, 50])
def test_paths_go_round_a_horseshoe_whose_middle_day_is_unseen(dim):
    first, second, middle, fourth, last = days_on_a_horseshoe(dim)
    points, times = stacked([first, second, fourth, last], [0, 1, 3, 4])
    L = ota.fit_geometry(points, times)
    halfway = ota.geodesic(L, first[:20], last[:20], tol=1e-3).path(0.5, "arclength")
    ours, straight = (
        ot.emd2([], [], cdist(cloud[:, :2], middle[:, :2]))
        for cloud in (halfway, (first[:20] + last[:20]) / 2)
    )
    assert ours < straight / 2


@pytest.mark.parametrize("dim", [2, 5, 30])
def test_a_blob_does_not_draw_its_paths_together(dim):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, dim))
    Y = X + 2 * np.eye(dim)[0]
    L = ota.fit_geometry(np.vstack([X, Y]))
    across = ota.geodesic(L, X[:30], Y[:30], tol=1e-3).path(0.5, "arclength")[:, 1:]
    assert L.ceiling is not None
    assert across.std() > 0.8 * X[:30, 1:].std()


def route(L, x, y):
    found = ota.geodesic(L, x, y)
    assert found.converged
    return found.path(np.linspace(0, 1, 401), "arclength")


@pytest.mark.parametrize("clusters", [[5], [30], [1e4], [300, -300]], ids=str)
def test_distant_clusters_do_not_hide_a_hole(clusters):
    rng = np.random.default_rng(0)
    blobs = [rng.normal(centre, 1, (500, 2)) for centre in clusters]
    L = ota.fit_geometry(np.vstack([ota.Ring(0.1).sample(500, rng), *blobs]))
    assert np.linalg.norm(route(L, [1, 0], [-0.8, 0.6])[200]) > 0.7


def test_paths_go_round_a_ring_in_many_noisy_columns():
    L = ota.fit_geometry(ota.Ring(0.1, dim=30).sample(1000, 0))
    x, y = np.pad([[1, 0], [-0.8, 0.6]], [(0, 0), (0, 28)])
    assert np.linalg.norm(route(L, x, y)[200, :2]) > 0.8


def helix(u):
    return np.column_stack([np.cos(u), np.sin(u), u / (2 * np.pi)])


def spiral(u):
    return np.column_stack([u * np.cos(u), u * np.sin(u)]) / 7


def zigzag(u):
    return np.column_stack([u / 3, np.abs(u / 3 % 2 - 1)])


@pytest.mark.minimum
@pytest.mark.parametrize(("curve", "dim"), [(helix, 3), (helix, 6), (spiral, 3), (zigzag, 2)])
def test_paths_keep_to_a_thin_road(curve, dim):
    def road(u):
        points = curve(u)
        return np.pad(points, [(0, 0), (0, dim - points.shape[1])])

    rng = np.random.default_rng(0)
    L = ota.fit_geometry(road(rng.uniform(1, 19, 1500)) + rng.normal(0, 0.015, (1500, dim)))
    truth = road(np.linspace(2, 18, 2000))
    path = route(L, truth[0], truth[-1])
    assert KDTree(path).query(truth)[0].max() < 0.12


@pytest.mark.parametrize("count", [20, 28, 29, 40])
def test_paths_hop_along_a_chain_of_tight_clusters(count):
    angle = np.arange(count) * 2 * np.pi / count
    centres = 10 * np.column_stack([np.cos(angle), np.sin(angle)])
    noise = np.random.default_rng(0).normal(0, 0.01, (50 * count, 2))
    L = ota.fit_geometry(centres.repeat(50, axis=0) + noise)
    assert np.linalg.norm(route(L, centres[0], centres[count // 3]), axis=1).min() > 9.5


@pytest.mark.parametrize(("stay", "dim"), [(75, 2), (75, 3), (1000, 2)])
def test_the_stops_of_tracks_neither_hide_their_way_nor_set_the_scale(stay, dim):
    rng = np.random.default_rng(0)

    def track(along):
        radius = 10 + 2 * np.sin(15 * along)
        places = radius * np.cos(4.5 * along), radius * np.sin(4.5 * along), 3 * along
        return np.column_stack(places[:dim])

    along = np.append(rng.uniform(0, 1, 300), rng.uniform(0, 1, 36).repeat(stay))
    L = ota.fit_geometry(track(along) + rng.normal(0, 0.002, (len(along), dim)))
    truth = track(np.linspace(0.02, 0.98, 1000))
    assert KDTree(route(L, truth[0], truth[-1])).query(truth)[0].max() < 0.5
    length = np.linalg.norm(np.diff(truth, axis=0), axis=1).sum()
    assert 0.1 < ota.geodesic(L, truth[0], truth[-1]).cost / (length**2 / 2) < 10


def banana(seed):
    x, across = np.random.default_rng(seed).normal(size=(2, 1000))
    return np.column_stack([1.5 * x, 0.7 * x**2 + 0.6 * across])


def test_draws_of_one_bent_blob_give_about_the_same_path_and_cost():
    found = [
        ota.geodesic(ota.fit_geometry(banana(seed)), [-2, 1.25], [2, 1.25]) for seed in range(4)
    ]
    heights = [each.path(0.5, "arclength")[1] for each in found]
    assert 0 < min(heights) <= max(heights) < 0.7  # the crest is at 0
    assert max(each.cost for each in found) < 2 * min(each.cost for each in found)


@pytest.mark.parametrize(("dim", "unit"), [(1, 1), (2, 1e-3), (5, 50), (40, 3)])
def test_a_cost_within_a_blob_is_about_half_the_squared_distance(dim, unit):
    points = np.random.default_rng(0).normal(0, unit, (400, dim))
    X, Y = points[:10], points[10:20]
    ratios = ota.geodesic(ota.fit_geometry(points), X, Y).cost / (((X - Y) ** 2).sum(axis=1) / 2)
    assert 0.5 < np.median(ratios) < 2


@pytest.mark.parametrize("dim", [2, 3, 6])
def test_a_screened_plan_is_as_cheap_as_that_of_all_pairs(dim):
    first, *_, last = days = days_on_a_horseshoe(dim, 70)
    L = ota.fit_geometry(np.vstack(days))
    result = ota.transport(L, first, last)
    assert not result.gap_proved
    assert result.cost == pytest.approx(ot.emd2([], [], ota.cost_matrix(L, first, last)), rel=1e-3)


def test_the_result_shows_what_it_chose():
    L = ota.fit_geometry(np.random.default_rng(0).normal(size=(300, 2)))
    assert type(L) is ota.DensityLagrangian
    assert all(f"{name}=" in repr(L) for name in ("bandwidth", "kernel", "alpha", "ceiling"))
    assert L.is_fitted
    assert "ceiling" in L.reason
    by_hand = ota.DensityLagrangian(L.density, L.alpha, floor=L.floor, ceiling=L.ceiling)
    assert (by_hand.is_fitted, by_hand.reason) == (False, "")
    assert by_hand([1, 0], [2, 2]) == pytest.approx(L([1, 0], [2, 2]))


@pytest.mark.parametrize(("dim", "unit"), [(2, 1e-6), (2, 1e9), (40, 1e12), (40, 1e-12)])
def test_units_and_offsets_change_nothing_even_if_the_density_is_beyond_float64(dim, unit):
    points = horseshoe(400, dim, np.random.default_rng(0))
    ends = points[np.argsort(np.arctan2(points[:, 0] - points[:, 1], -points[:, :2].sum(axis=1)))]
    middles, costs = [], []
    for scale, shift in ((1, 0), (unit, 1000 * unit)):
        L = ota.fit_geometry(scale * points + shift)
        found = ota.geodesic(L, *(scale * ends[[0, -1]] + shift), tol=1e-4)
        middles.append((found.path(0.5, "arclength") - shift) / scale)
        costs.append(found.cost / scale**2)
    assert np.allclose(*middles, atol=0.05)
    assert np.isclose(*costs, rtol=0.01)


def test_hundreds_of_columns_give_finite_costs():
    points = 10 * np.random.default_rng(0).normal(size=(100, 300))
    result = ota.transport(ota.fit_geometry(points), points[:3], points[3:6], tol=1e-3)
    assert result.converged
    assert 0 < result.cost < np.inf


def test_the_order_of_rows_and_repeats_in_place_of_weights_change_nothing():
    rng = np.random.default_rng(0)
    points, counts = rng.normal(size=(200, 3)), rng.integers(0, 4, 200)
    repeated = rng.permutation(points.repeat(counts, axis=0))
    weighted = ota.fit_geometry(points, weights=counts)
    assert np.allclose(settings(ota.fit_geometry(repeated)), settings(weighted), rtol=0.02, atol=0)


@pytest.mark.parametrize("share", [0.002, 0.03, 0.08])
def test_scattered_outliers_neither_hide_the_hole_nor_overflow(share):
    rng = np.random.default_rng(0)
    ring, strays = ota.Ring(0.1).sample(1000, rng), rng.uniform(-50, 50, (int(1000 * share), 2))
    L = ota.fit_geometry(np.vstack([ring, strays]))
    path = ota.geodesic(L, [1, 0], [-0.8, 0.6], tol=1e-3).path(np.linspace(0, 1, 9), "arclength")
    assert np.allclose(np.linalg.norm(path, axis=1), 1, atol=0.15)
    with pytest.warns(ota.OutlierWarning):
        assert ota.geodesic(L, [1, 0], strays[0]).converged


@pytest.mark.parametrize("is_in_background", [False, True])
def test_an_outlier_that_makes_most_of_the_cost_is_named(is_in_background):
    first, *_, last = days = days_on_a_horseshoe(2, 40)
    corrupt = first.copy()
    corrupt[7] = -100
    L = ota.fit_geometry(np.vstack([corrupt if is_in_background else first, *days[1:]]))
    with pytest.warns(ota.OutlierWarning, match=r"Row 7 of X.* Drop such rows\.$"):
        assert ota.transport(L, corrupt, last, tol=1e-3).converged


@pytest.mark.parametrize(
    "points",
    [
        [[0, 0], [1, 2]],
        [0, 1, 5],
        [[0, 7], [1, 7], [2, 7], [3, 7]],
        [[x, 0] for x in (-9, -5, -2, 1e-20, 2e-20, 4, 8, 12)],
        np.indices((12, 12)).reshape(2, -1).T,
    ],
    ids=["two points", "a line", "a constant column", "rows a rounding apart", "a lattice"],
)
def test_degenerate_samples_give_a_working_geometry(points):
    L, rows = ota.fit_geometry(points), np.reshape(points, (len(points), -1))
    middle = ota.geodesic(L, rows[0], rows[-1]).path(0.5, "arclength")
    assert np.allclose(middle, (rows[0] + rows[-1]) / 2, atol=0.05)


def test_a_frame_keeps_its_columns():
    frame = pd.DataFrame(horseshoe(200, 2, np.random.default_rng(0)), columns=["a", "b"])
    L = ota.fit_geometry(frame)
    assert ota.geodesic(L, frame[:1], frame[["b", "a"]][:1]).cost == 0


def test_bad_input_is_refused():
    points = np.random.default_rng(0).normal(size=(6, 2))
    with pytest.raises(ValueError, match="one for each of the 6 points"):
        ota.fit_geometry(points, [0, 1, 2])
    with pytest.raises(ValueError, match="weights are all zero at time 1"):
        ota.fit_geometry(points, [0, 0, 1, 1, 2, 2], weights=[1, 1, 0, 0, 1, 1])
