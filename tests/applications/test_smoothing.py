"""A course that fitted its own geometry, against motions whose true course is known."""

import numpy as np
import pytest
from common import FLAT, horseshoe
from scipy.interpolate import CubicSpline

import ot_action as ota
from ot_action.courses._smoothing import with_spread
from ot_action.courses._trends import step_factors

pytestmark = pytest.mark.minimum


def table(motion, days, n=40, noise=0.1, seed=0):
    times = np.repeat(days, n).astype(float)
    places = motion(times)
    return places + np.random.default_rng(seed).normal(0, noise, places.shape), times


def circle(t):
    return np.column_stack([np.cos(0.75 * t), np.sin(0.75 * t)])


def mean(cloud):
    return cloud[1] @ cloud[0]


@pytest.mark.parametrize("left_out", [2, 5])
def test_a_cloud_goes_on_round_a_circle_and_not_back_through_the_other_days(left_out):
    course = ota.time_course(*table(circle, np.delete(np.arange(9), left_out)))
    truth, chord = circle(np.array([left_out])), 1 - np.cos(0.75)
    assert np.linalg.norm(mean(course.at(left_out, smooth=False)) - truth) < 1.1 * chord
    assert np.linalg.norm(mean(course.at(left_out)) - truth) < chord / 3
    assert "1 of 7 intervals" in repr(course)


def test_the_cloud_has_a_row_for_each_entry_and_meets_the_observed_ones():
    points, times = table(circle, range(4), 25)
    course = ota.time_course(points, times, weights=np.random.default_rng(0).uniform(1, 2, 100))
    i, j = course.couplings[1, 2].tocoo().coords
    assert np.allclose(course.at(1 + 1e-5)[0], points[times == 1][i], atol=1e-4)
    assert np.allclose(course.at(2 - 1e-5)[0], points[times == 2][j], atol=1e-4)


def test_units_of_space_and_of_time_change_nothing():
    points, times = table(circle, [0, 1, 3, 4], 20)
    plain = ota.time_course(points, times).at(2)[0]
    scaled = ota.time_course(1e9 * (points + 50), 1e-4 * times + 7).at(7.0002)[0]
    assert np.allclose(scaled / 1e9 - 50, plain, atol=0.02)


def test_a_geometry_of_the_users_own_is_neither_smoothed_nor_changed():
    points, times = table(circle, range(4), 10)
    L = ota.DensityLagrangian(ota.fit_geometry(points, times).density)
    course = ota.time_course(points, times, L)
    alone = ota.transport(L, points[times == 1], points[times == 2], tol=1e-3)
    assert np.allclose(course.at(1.5)[0], alone.interpolate(0.5, "arclength")[0])


def test_another_word_than_auto_is_refused():
    course = ota.time_course(*table(circle, range(3), 3), FLAT)
    for ask in (lambda: course.at(0.5, smooth="no"), lambda: course.validate(smooth="no")):
        with pytest.raises(ValueError, match="smooth is 'no'"):
            ask()


def test_the_cloud_keeps_its_width_where_the_paths_seek_the_ridge():
    rng = np.random.default_rng(0)
    days = [horseshoe(200, 6, rng, 1.5 * day, 1.5 * day + 1.4) for day in range(3)]
    course = ota.time_course(np.vstack(days), np.arange(3).repeat(200))
    kept, on_paths = (course.at(0.5, smooth=way)[0] for way in ("auto", False))
    assert on_paths[:, 2:].std() < 0.4 * 0.8
    assert 0.7 * 0.8 < kept[:, 2:].std() < 1.1 * 0.8
    assert np.linalg.norm(kept[:, :2], axis=1).mean() == pytest.approx(10, abs=0.3)


def test_growth_is_not_taken_for_motion():
    lane = np.arange(120) % 2
    times, noise = np.arange(4).repeat(30), np.random.default_rng(0).normal(0, 0.1, (120, 2))
    points = noise + np.outer(lane, [0, 50])
    course = ota.time_course(points, times, weights=4.0 ** (times * lane), growth=4.0**lane)
    across = course.at(0.5)[0][:, 1]
    assert np.minimum(abs(across), abs(across - 50)).max() < 0.5


@pytest.mark.parametrize("last", [12, 48, 1000])
def test_a_cloud_that_has_stopped_stays_where_it_is(last):
    def motion(t):
        return np.column_stack([2.5 * np.minimum(t, 4), -np.minimum(t, 4)])

    course = ota.time_course(*table(motion, [0, 1, 2, 3, 4, last], 100, 1))
    assert np.linalg.norm(mean(course.at(4 + (last - 4) / 3)) - [10, -4]) < 0.5


@pytest.mark.parametrize("smooth", ["auto", True])
def test_counts_stay_within_their_range(smooth):
    day = np.arange(5).repeat(100)
    rates = np.array([[0.1, 20], [0.1, 8], [0.1, 0.1], [8, 0.1], [20, 0.1]])
    cloud, weights = ota.time_course(np.random.default_rng(0).poisson(rates[day]), day).at(
        1.5, smooth=smooth
    )
    assert cloud.min() >= 0
    assert weights @ cloud[:, 0] < 0.3


@pytest.mark.parametrize("dim", [2, 10])
def test_each_lineage_takes_its_own_bend(dim):
    day = np.arange(5).repeat(200)
    height = np.where(np.arange(1000) % 2, 20 + 3 * (day - 2) ** 2, 0)
    points = np.random.default_rng(0).normal(0, 0.05, (1000, dim))
    points[:, :2] += np.column_stack([3 * day, height])
    y = ota.time_course(points, day).at(1.5)[0][:, 1]
    assert y[y < 10].mean() == pytest.approx(0, abs=0.05)
    assert y[y > 10].mean() == pytest.approx(20.75, abs=0.3)  # its chord is at 21.5


def offset(times, means, t, noise=0.0):
    interval = np.searchsorted(times, t) - 1
    steps = np.diff(means, axis=0)
    return step_factors(times, steps, np.full(len(times), noise), interval, t) @ steps


def test_a_smooth_course_gets_about_its_spline():
    times = np.arange(9.0)
    means = circle(times / 2)
    spline = CubicSpline(times, means)(4.5) - means[4:6].mean(axis=0)
    assert np.linalg.norm(offset(times, means, 4.5) - spline) < 0.1 * np.linalg.norm(spline)


@pytest.mark.parametrize("kind", ["random walk", "noisy drift"])
def test_a_course_with_no_smooth_bend_stays_far_nearer_its_chords_than_a_spline(kind):
    rng, times = np.random.default_rng(0), np.array([0, 1, 2, 3, 7, 8.0])
    jolts = rng.normal(size=(6, 30))
    walk = (np.sqrt(np.diff(times, prepend=0))[:, None] * jolts).cumsum(axis=0)
    means, noise = (walk, 0) if kind == "random walk" else (3 * times[:, None] + jolts, 30)
    spline = CubicSpline(times, means, bc_type="natural")(5) - means[3:5].mean(axis=0)
    assert np.linalg.norm(offset(times, means, 5, noise)) < 0.2 * np.linalg.norm(spline)


@pytest.mark.parametrize("times", [[0, 1], [0, 1, 1 + 1e-5, 1e4]], ids=str)
@pytest.mark.parametrize("speed", [0, 1])
def test_steady_motion_stays_steady(times, speed):
    times = np.array(times, dtype=float)
    assert np.abs(offset(times, speed * times[:, None], 0.3)).max() < 0.01


def test_a_cloud_that_swells_steadily_is_left_as_it_is():
    X = np.random.default_rng(0).normal(size=(300, 3))
    Y, mass = 4 * X + 1, np.full(300, 1 / 300)
    between = 0.7 * X + 0.3 * Y
    assert np.allclose(with_spread(X, Y, mass, 0.3, between, 0 * X, on_road=True), between)


def test_a_small_group_keeps_its_own_bend_and_a_still_one_takes_no_trend():
    X = np.random.default_rng(0).normal(size=(400, 2))
    is_rare = np.arange(400) < 4
    X[is_rare] += [100, 0]
    step, bend = np.outer(is_rare, [9, 0]), np.outer(is_rare, [0, 5])
    points, mass = X + step / 2 + bend, np.full(400, 1 / 400)
    trends = np.tile([1.0, 0], (400, 1))
    found = with_spread(X, X + step, mass, 0.5, points, trends, on_road=False)
    assert np.allclose(found, points + np.outer(is_rare, [1, 0]), atol=0.05)
