"""Saved results come back whole."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from common import REFERENCE, RING, ring_cloud

import ot_action as ota
from ot_action.geodesics.solver import Solver

pytestmark = pytest.mark.minimum

RNG = np.random.default_rng(0)
X, Y = ring_cloud(0, 4, RNG), ring_cloud(1, 6, RNG)
SAMPLES = ota.Ring(0.1).sample(200, 0)
OWN = {
    "ring": RING,
    "arc": ota.DensityLagrangian(ota.Ring(0.2, 1.1, arc=(-1, 2)), 0.5),
    "Gaussian": ota.DensityLagrangian(ota.Gaussian([1, 0], [[2, 1], [1, 3]]), floor=0.01),
    "mixture": ota.DensityLagrangian(ota.GaussianMixture(X, [1, 2, 3, 4], [1, 0, 2, 3])),
    "shared": ota.DensityLagrangian(ota.GaussianMixture(X, 0.5), ceiling=0.1),
    "fitted": ota.fit_geometry(SAMPLES, weights=RNG.random(200)),
}
USERS = {
    "density": ota.DensityLagrangian(ota.Density(lambda w: -(w**2).sum(-1), 2)),
    "metric": ota.MetricLagrangian(lambda w: np.exp(w[..., 0, None, None]) * np.eye(2), 2),
    "function": ota.Lagrangian(lambda v, w: (v**2).sum(-1) + w[..., 0], 2),
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "result.npz"


def contents(result):
    paths = result.paths
    scalars = [result.cost, result.converged, result.gap, result.gap_proved, result.n_geodesics]
    return [
        *(scalars, result.plan.toarray(), result.matching, result.grad_x, result.grad_y),
        *(paths.cost, paths.error, paths.converged, paths.order),
        *(result.interpolate(0.3, by)[0] for by in ("time", "arclength")),
    ]


def assert_same(found, expected):
    for one, other in zip(contents(found), contents(expected), strict=True):
        assert np.allclose(one, other, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", OWN)
def test_a_transport_comes_back_whole_with_its_geometry(name, file, monkeypatch):
    result = ota.transport(OWN[name], X, Y, [0, 1, 2, 3])
    result.save(file)
    with monkeypatch.context() as patch:
        patch.delattr(Solver, "_solve")
        loaded = ota.load(file)
        assert_same(loaded, result)
    new = np.vstack([X, X + 0.05])
    assert np.allclose(loaded.map(new), result.map(new))
    assert repr(loaded._problem.L) == repr(OWN[name])
    assert np.allclose(loaded._problem.L(Y, Y), OWN[name](Y, Y), rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"reg": 0.1},
        {"unbalanced": 1, "pairing": "euclidean", "max_memory": np.inf},
        {"pairing": "graph"},
    ],
)
def test_options_and_column_names_are_kept(options, file):
    frames = (pd.DataFrame(cloud, columns=["east", 7]) for cloud in (X, Y))
    result = ota.transport(RING, *frames, n_jobs=np.int64(1), **options)
    result.save(str(file))
    assert_same(ota.load(str(file)), result)
    swapped = pd.DataFrame(X[:, ::-1] + 0.05, columns=[7, "east"])
    with pytest.warns(UserWarning, match="order"):
        assert np.array_equal(ota.load(file).map(swapped), result.map(X + 0.05))


@pytest.mark.parametrize("name", USERS)
def test_a_users_function_is_needed_only_to_solve_more(name, file):
    result = ota.transport(USERS[name], X, Y)
    result.save(file)
    ota.load(file).save(file)
    assert_same(ota.load(file), result)
    with pytest.raises(ValueError, match=r"load\(path, L=L\)"):
        ota.load(file).map(X)
    assert np.array_equal(ota.load(file, L=USERS[name]).map(X + 0.05), result.map(X + 0.05))
    for wrong in (RING, ota.DensityLagrangian(ota.Gaussian([0], 1))):
        with pytest.raises(ValueError, match="not the Lagrangian"):
            ota.load(file, L=wrong)


def test_an_empty_plan_and_a_miss_are_kept_as_they_are(file):
    with pytest.warns(UserWarning, match="unbalanced"):
        ota.transport(RING, X, Y, unbalanced=1e-9).save(file)
    assert ota.load(file).plan.nnz == 0
    with pytest.warns(ota.ConvergenceWarning):
        ota.transport(RING, X[:1], Y[:1], tol=1e-16).save(file)
    assert not ota.load(file).converged


@pytest.mark.parametrize("unit", [1, 1e80])
def test_a_time_course_comes_back_whole(unit, file):
    points = unit * np.vstack([ring_cloud(day, 12, np.random.default_rng(day)) for day in range(3)])
    names = ["dawn", "noon", "dusk"]
    times = pd.Categorical(np.repeat(names, 12), names, ordered=True)
    course = ota.time_course(points, times, growth=np.linspace(1, 2, 36))
    course.save(file)
    loaded, labels = ota.load(file), np.arange(36) % 2
    assert (repr(loaded), repr(loaded.L)) == (repr(course), repr(course.L))
    assert loaded.L.reason == course.L.reason
    for interval, result in course.transports.items():
        assert_same(loaded.transports[interval], result)
    for ask in (
        lambda c: np.column_stack(c.at(0.4)),
        lambda c: np.column_stack(c.at(0.4, smooth=True)),
        lambda c: c.transports["dawn", "noon"].map(points[:12] * 1.01),
        lambda c: c.transitions(labels, "dawn", "dusk"),
        lambda c: c.validate(),
    ):
        assert np.allclose(ask(loaded), ask(course))


def test_the_file_of_format_1_still_opens():
    """See the README beside it. The file must never be written again."""
    course = ota.load(REFERENCE / "course_format_1.npz")
    assert list(course.couplings) == [("day 0", "day 2"), ("day 2", "day 3")]
    assert (course.L.density.bandwidth, course.L.alpha) == (0.3, 1.5)
    assert (course.L.floor, course.L.ceiling) == (1e-4, 0.5)
    assert np.allclose(course.push([1, 0], "day 0", "day 2").sum(), 1.6)
    X, Y = course.at(0)[0], course.at(2)[0]
    stored, fresh = course.transports["day 0", "day 2"], ota.transport(course.L, X, Y, [4, 1])
    assert stored.converged
    assert stored.cost == pytest.approx(fresh.cost, rel=1e-5)
    for one, other in zip(contents(stored)[1:6], contents(fresh)[1:6], strict=True):
        assert np.allclose(one, other, rtol=1e-3)
    for by in ("time", "arclength"):
        assert np.allclose(stored.interpolate(0.3, by)[0], fresh.interpolate(0.3, by)[0], atol=1e-3)
    with pytest.warns(UserWarning, match="order"):
        images = stored.map(pd.DataFrame({"y": X[:, 1], "x": X[:, 0]}))
    assert np.allclose(images, Y[stored.matching])


def test_paths_that_format_1_listed_out_of_order_are_put_back(file, monkeypatch):
    result = ota.transport(RING, X, Y, reg=0.1)
    i, j = result.plan.tocoo().coords
    backwards = np.lexsort((-j, i))
    with monkeypatch.context() as patch:
        patch.setattr("ot_action._core.archive.VERSION", 1)
        patch.setitem(result._solved, "paths", ota.geodesic(RING, X[i], Y[j[backwards]]))
        result.save(file)
    assert np.allclose(ota.load(file).paths.cost, result.paths.cost)
    assert np.allclose(ota.load(file).interpolate(1)[0], Y[j])


def test_the_file_of_format_2_still_opens():
    """Nor must this one. It adds the names of rows, dates, and infinite settings as arrays."""
    course = ota.load(REFERENCE / "course_format_2.npz")
    assert list(course.couplings)[1] == (np.datetime64("2024-03-01"), np.datetime64("2024-03-02"))
    assert course.times.tolist() == [0, 3, 4]
    mass = pd.Series([0, 1], ["b", "a"])
    assert np.allclose(course.push(mass, "2024-02-27", "2024-03-02"), [0, 1])
    X, Y = course.at(0)[0], course.at(3)[0]
    assert X.tolist() == [[1, 0], [1.2, 0.1]]
    assert course.transports[0, 3].cost == pytest.approx(ota.transport(course.L, X, Y).cost, 1e-3)


def test_the_file_of_format_3_still_opens():
    """Nor this. Its course fitted the geometry, and gave each interval a background of its own."""
    course = ota.load(REFERENCE / "course_format_3.npz")
    assert course.L.reason.endswith("Chosen: ridge.")
    first = course.transports[0, 1]
    assert (first._problem.pairing, len(first._problem.L.density.means)) == ("graph", 24)
    assert course.at(0)[0][0].tolist() == [5.78, 6.27]
    assert (course.L.is_fitted, course.L.density.kernel) == (True, "gaussian")
    cloud, weights = course.at(1.5, smooth=False)
    assert np.allclose(weights @ cloud, [-6.02812, 6.73115], atol=1e-4)  # as when it was written
    # The smoothing is not stored, and moved the mean to here by that release's rule.
    assert np.allclose(weights @ course.at(1.5)[0], [-6.24706, 6.92522], atol=0.05)


def test_the_file_of_format_4_still_opens():
    """Nor this. Its geometry has Student's kernel, and only its first interval has a road."""
    course = ota.load(REFERENCE / "course_format_4.npz")
    assert (course.L.is_fitted, course.L.density.kernel) == (True, "student")
    assert [result._problem.L.alpha for result in course.transports.values()] == [1, 0]
    cloud, weights = course.at(0.5, smooth=False)
    assert np.allclose(weights @ cloud, [4.01893, 5.3403], atol=1e-4)  # as when it was written
    first = course.transports[0, 1]
    again = ota.transport(first._problem.L, course.at(0)[0], course.at(1)[0], pairing="graph")
    assert again.cost == pytest.approx(first.cost, rel=0.01)


def test_a_fitted_course_of_an_older_format_is_not_smoothed(file, monkeypatch):
    points = np.vstack([ring_cloud(day, 12, np.random.default_rng(day)) for day in range(3)])
    course = ota.time_course(points, np.arange(3).repeat(12))
    assert not np.allclose(course.at(0.5)[0], course.at(0.5, smooth=False)[0], atol=1e-3)
    with monkeypatch.context() as patch:
        patch.setattr("ot_action._core.archive.VERSION", 2)
        course.save(file)
    for _ in range(2):  # and it stays so when it is saved again
        loaded = ota.load(file)
        assert np.allclose(loaded.at(0.5)[0], course.at(0.5, smooth=False)[0])
        loaded.save(file)


def test_the_file_is_a_plain_npz_under_the_name_given(tmp_path):
    ota.transport(RING, X, Y).save(tmp_path / "plan.dat")
    assert [path.name for path in tmp_path.iterdir()] == ["plan.dat"]
    with np.load(tmp_path / "plan.dat", allow_pickle=False) as archive:
        assert all(archive[key].dtype.kind in "fibU" for key in archive)
        assert json.loads(str(archive["header"]))["version"] == 4


@pytest.mark.parametrize("fault", [OSError, KeyboardInterrupt])
def test_a_failed_save_leaves_the_old_file_alone(fault, file, monkeypatch):
    def half_write(stream, **_):
        stream.write(b"PK")
        raise fault

    ota.transport(RING, X, Y).save(file)
    before = file.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", half_write)
    with pytest.raises(fault):
        ota.transport(RING, Y, X).save(file)
    assert list(file.parent.iterdir()) == [file]
    assert file.read_bytes() == before


def test_a_missing_folder_is_refused_before_anything_is_solved(tmp_path):
    course = ota.time_course(np.vstack([X, Y]), [0] * 4 + [1] * 6, RING)
    with pytest.raises(FileNotFoundError, match="existing folder"):
        course.save(tmp_path / "nowhere" / "course.npz")
    assert "0 of 1" in repr(course)
    with pytest.raises(FileNotFoundError):
        ota.load(tmp_path / "course.npz")


def test_the_header_is_json_and_infinite_settings_come_back(file):
    ota.time_course(np.vstack([X, Y]), [0] * 4 + [1] * 6, RING, max_memory=np.inf).save(file)
    with np.load(file) as archive:
        json.loads(str(archive["header"]), parse_constant=pytest.fail)
    assert ota.load(file).transports[0, 1]._problem.max_memory == np.inf


@pytest.mark.skipif(os.name != "posix", reason="needs permissions, links and pipes")
def test_only_the_contents_of_a_regular_file_are_replaced(file, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result, link, pipe = ota.transport(RING, X, Y), tmp_path / "link", tmp_path / "pipe"
    file.touch()
    link.symlink_to(file)
    for mode in (0o600, 0o664):
        file.chmod(mode)
        result.save("~/link")
        assert (link.is_symlink(), file.stat().st_mode & 0o777) == (True, mode)
    assert ota.load("~/result.npz").cost == result.cost
    os.mkfifo(pipe)
    with pytest.raises(FileExistsError, match="not a regular file"):
        result.save(pipe)
    assert pipe.is_fifo()


def test_padding_of_no_weight_can_be_saved_however_far_off(file):
    L = ota.DensityLagrangian(ota.KernelDensity(SAMPLES + 1000))
    result = ota.transport(L, np.vstack([X + 1000, [0, 0]]), Y + 1000, [1, 1, 1, 1, 0])
    result.save(file)
    assert_same(ota.load(file, L), result)
    assert result.matching[4] == result.matching[np.linalg.norm(X + 1000, axis=1).argmin()]


def test_points_lost_in_the_rounding_of_the_densitys_centre_can_be_saved(file):
    result = ota.transport(OWN["Gaussian"], [[1e-20, 0], [0, 0]], [[0, 0], [1e-13, 0]])
    result.save(file)
    assert_same(ota.load(file), result)


def test_images_are_exactly_rows_of_the_target_and_the_matching_is_the_users_own(file):
    result = ota.transport(OWN["fitted"], X, Y, tol=1e-3)
    result.save(file)
    for found in (result, ota.load(file)):
        found.matching[:] = -1
        assert found.map(X).tolist() == Y[found.matching].tolist()
