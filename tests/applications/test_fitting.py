"""`fit_geometry`, on shapes whose right paths are known."""

import numpy as np
import ot
import pandas as pd
import pytest
from common import horseshoe
from scipy.spatial.distance import cdist

import ot_action as ota
from ot_action.courses import fitting


def days_on_a_horseshoe(dim, n=100):
    rng = np.random.default_rng(0)
    return [horseshoe(n, dim, rng, 0.9 * day, 0.9 * (day + 1)) for day in range(5)]


def stacked(clouds, times):
    return np.vstack(clouds), np.repeat(times, [len(cloud) for cloud in clouds])


def settings(L):
    return np.array([L.density.bandwidth, L.alpha, L.floor, L.ceiling or 0])


@pytest.mark.parametrize("dim", [2, 30, 50])
@pytest.mark.parametrize("with_times", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_paths_go_round_a_horseshoe_whose_middle_day_is_unseen(dim, with_times):
    first, second, middle, fourth, last = days_on_a_horseshoe(dim)
    points, times = stacked([first, second, fourth, last], [0, 1, 3, 4])
    L = ota.fit_geometry(points, times if with_times else None)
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


@pytest.mark.parametrize("dim", [1, 2, 5, 20])
def test_a_blob_that_leaps_a_gap_is_not_funnelled(dim):
    X, Y = np.random.default_rng(0).normal(size=(2, 300, dim))
    L = ota.fit_geometry(np.vstack([X, Y + 14 * np.eye(dim)[0]]))
    assert L.alpha == 0
    assert "no way round" in L.reason


def test_a_gap_does_not_hide_a_hole_beside_it():
    rng = np.random.default_rng(0)
    L = ota.fit_geometry(np.vstack([ota.Ring(0.1).sample(500, rng), rng.normal(5, 0.2, (300, 2))]))
    assert np.linalg.norm(ota.geodesic(L, [1, 0], [-0.8, 0.6], tol=1e-3).path(0.5)) > 0.8


def test_the_times_choose_straight_lines_for_blobs_that_cross_a_hole():
    # The blob goes straight through a ring of points that stand still.
    rng = np.random.default_rng(0)
    ring = ota.Ring(0.05).sample(600, rng)
    clouds = [rng.normal([x, 0], 0.05, (100, 2)) for x in (-1, 0, 1)]
    points, times = stacked([np.vstack([cloud, ring]) for cloud in clouds], [0, 1, 2])
    weights = np.tile(np.repeat([10, 1], [100, 600]), 3)
    assert ota.fit_geometry(points, weights=weights).alpha >= 1
    L = ota.fit_geometry(points, times, weights=weights)
    assert L.alpha == 0
    assert L.reason.endswith("Chosen: straight.")


@pytest.mark.parametrize(
    ("ridge", "straight", "expected"),
    [
        ([0.5, 1.1], [1.1, 0.5], "plateau"),
        ([0.9, 0.9], [0.8, 0.94], "straight"),
        ([0.97, 0.97], [0.97, 0.97], "plateau"),
    ],
)
def test_a_rival_must_win_in_both_distances_and_by_more_than_luck(ridge, straight, expected):
    names = ("ridge", "plateau", "straight"), ("w1", "energy")
    scores = ota.Table(np.array([ridge, [1, 1], straight]), *names)
    assert fitting._checked("plateau", scores) == expected


def test_a_ridge_is_not_dropped_for_the_gap_that_the_check_itself_makes():
    points, times = stacked(days_on_a_horseshoe(10), range(5))
    L = ota.fit_geometry(points[times != 2], times[times != 2])
    assert L.reason.endswith("Chosen: ridge.")


def test_the_check_never_sees_the_time_that_it_scores(monkeypatch):
    points, times = stacked(days_on_a_horseshoe(2, 30), range(5))
    backgrounds, scored = [], []
    geodesic, score = fitting.Quiet.geodesic, fitting.score

    def solving(quiet, X, Y):
        backgrounds.append(np.vstack([quiet.L.density.means, X, Y]))
        return geodesic(quiet, X, Y)

    def scoring(predicted, observed, limit):
        scored.append(observed.points)
        return score(predicted, observed, limit)

    monkeypatch.setattr(fitting.Quiet, "geodesic", solving)
    monkeypatch.setattr(fitting, "score", scoring)
    ota.fit_geometry(points, times)
    assert len(scored) == 9  # after one solve, for the rule itself
    assert all(cdist(*pair).min() > 0 for pair in zip(backgrounds[1:], scored, strict=True))


def test_the_result_shows_what_it_chose():
    L = ota.fit_geometry(np.random.default_rng(0).normal(size=(300, 2)))
    assert type(L) is ota.DensityLagrangian
    assert all(f"{name}=" in repr(L) for name in ("bandwidth", "alpha", "floor", "ceiling"))
    assert "plateau" in L.reason
    by_hand = ota.DensityLagrangian(L.density, floor="auto", ceiling="auto")
    assert np.array_equal(settings(by_hand), settings(L))
    assert by_hand.reason == ""


@pytest.mark.parametrize(("dim", "unit"), [(2, 1e-6), (2, 1e9), (40, 1e12), (40, 1e-12)])
def test_units_and_offsets_change_nothing_even_if_the_density_is_beyond_float64(dim, unit):
    points = horseshoe(400, dim, np.random.default_rng(0))
    ends = points[np.argsort(np.arctan2(points[:, 0] - points[:, 1], -points[:, :2].sum(axis=1)))]
    middles = []
    for scale, shift in ((1, 0), (unit, 1000 * unit)):
        L = ota.fit_geometry(scale * points + shift)
        found = ota.geodesic(L, *(scale * ends[[0, -1]] + shift), tol=1e-4)
        middles.append((found.path(0.5, "arclength") - shift) / scale)
    assert np.allclose(*middles, atol=0.05)
    assert ("times 10^" in repr(L)) == (dim == 40)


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
def test_scattered_outliers_neither_change_the_choice_nor_overflow(share):
    rng = np.random.default_rng(0)
    ring, strays = ota.Ring(0.1).sample(1000, rng), rng.uniform(-50, 50, (int(1000 * share), 2))
    L = ota.fit_geometry(np.vstack([ring, strays]))
    assert (L.alpha, L.ceiling) == (1, None)
    path = ota.geodesic(L, [1, 0], [-0.8, 0.6], tol=1e-3).path(np.linspace(0, 1, 9), "arclength")
    assert np.allclose(np.linalg.norm(path, axis=1), 1, atol=0.15)
    assert ota.geodesic(L, [1, 0], strays[0], tol=1e-3).cost < 1e7


@pytest.mark.parametrize("is_in_background", [False, True])
def test_the_fitted_floor_does_not_hide_an_outlier_that_makes_most_of_the_cost(is_in_background):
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
        np.indices((12, 12)).reshape(2, -1).T,
    ],
    ids=["two points", "a line", "a constant column", "a lattice"],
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
