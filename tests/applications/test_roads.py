"""An interval bends where its two clouds show a road, and nowhere else."""

import numpy as np
import pytest
from common import arc

import ot_action as ota

N = 200


def polar(radius, angle):
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


# Each gives the places of a cloud on a day, from numbers that are spread evenly over (-1, 1).
NO_ROAD = {
    "blobs far apart": lambda day, u: np.column_stack([5 * day + 0 * u, 0 * u]),
    "blobs that touch": lambda day, u: np.column_stack([1.5 * day + 0 * u, 0 * u]),
    "bars side by side": lambda day, u: np.column_stack([4 * day + 0 * u, 5 * u]),
    "a bar that swings": lambda day, u: polar(6 + 4 * u, 0.8 * day),
    "a crescent that drifts": lambda day, u: polar(5, 1.5 * u) + np.array([4 * day, 0]),
    "a ring that swells": lambda day, u: polar(3 + 3 * day, np.pi * u),
    "a cloud that splits": lambda day, u: np.column_stack([5 * day + 0 * u, 4 * day * np.sign(u)]),
}


def is_straight(course):
    paths = course.transports[0, 1].paths.path([0, 0.5, 1], "arclength")
    return np.allclose(paths[:, 1], (paths[:, 0] + paths[:, 2]) / 2, atol=1e-6)


@pytest.mark.parametrize("dim", [2, 10])
@pytest.mark.parametrize("name", NO_ROAD)
def test_clouds_with_no_road_between_them_move_in_straight_lines(name, dim):
    rng = np.random.default_rng(0)
    points = rng.normal(0, 0.25, (2 * N, dim))
    points[:, :2] += np.vstack([NO_ROAD[name](day, rng.uniform(-1, 1, N)) for day in (0, 1)])
    assert is_straight(ota.time_course(points, np.arange(2).repeat(N)))


@pytest.mark.parametrize("n", [1, 3, 10])
def test_a_few_points_show_no_road(n):
    points = np.random.default_rng(0).normal(size=(2 * n, 3))
    assert is_straight(ota.time_course(points, np.arange(2).repeat(n)))


def test_an_interval_in_which_nothing_moves_needs_no_geometry():
    course = ota.time_course([[0, 0], [0, 0], [3, 1], [4, 2]], [0, 1, 2, 3])
    assert np.allclose(course.at(0.5)[0], 0)


@pytest.mark.minimum
@pytest.mark.parametrize("days", [2, 3, 4])
@pytest.mark.parametrize("dim", [2, 10])
def test_a_cloud_follows_an_arc_however_many_times_there_are(days, dim):
    cloud, _ = ota.time_course(*arc(days, 100, dim)).at(0.5)
    assert np.abs(np.linalg.norm(cloud[:, :2], axis=1) - 8).mean() < 0.6  # chords miss by 2


def test_a_fitted_geometry_gives_the_same_course_whoever_passes_it():
    points, day = arc(3, 60)
    default = ota.time_course(points, day)
    for L in (ota.fit_geometry(points, day), ota.fit_geometry(points), default.L):
        passed = ota.time_course(points, day, L)
        assert np.allclose(passed.at(0.5)[0], default.at(0.5)[0])
    assert np.allclose(passed.validate(), default.validate())


def test_other_samples_can_show_a_road_that_the_clouds_do_not():
    rng = np.random.default_rng(0)
    clouds = np.vstack([polar(8, rng.normal(angle, 0.05, 30)) for angle in (0, 4)])
    table = clouds + rng.normal(0, 0.3, clouds.shape), np.arange(2).repeat(30)
    atlas = polar(rng.normal(8, 0.3, 600), rng.uniform(-0.3, 4.3, 600))
    assert is_straight(ota.time_course(*table))
    cloud, weights = ota.time_course(*table, ota.fit_geometry(atlas)).at(0.5)
    assert np.allclose(weights @ cloud, polar(8, 2), atol=0.7)


def test_only_the_interval_in_use_keeps_its_roadmap():
    course = ota.time_course(*arc(4, 60))
    geometries = [result._problem.L for result in course.transports.values()]
    assert ["roadmap" in L._cache for L in geometries] == [False, False, True]
    assert all(L.alpha for L in geometries)
