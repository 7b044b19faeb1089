"""`time_course`, against closed forms, POT and SciPy."""

import pickle
import subprocess
import sys

import joblib
import numpy as np
import ot
import pandas as pd
import pytest
from common import FLAT, RING, arc, dask_cluster, horseshoe, ring_cloud
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

import ot_action as ota
from ot_action.courses import result

pytestmark = pytest.mark.minimum

DAYS = np.array([0.0, 1.0, 3.0, 7.0])
LANES = np.array([0.0, 100.0, 200.0])


def lanes(t):
    """Three points that keep far apart, so that their descendants are plain."""
    return np.column_stack([np.sin(t + LANES), LANES + t**2 / 10])


POINTS, TIMES = np.vstack([lanes(t) for t in DAYS]), DAYS.repeat(3)


def random_table(sizes=(7, 11, 5), seed=0):
    rng = np.random.default_rng(seed)
    times = rng.permutation(np.repeat([2, 3, 7], sizes))
    return rng.normal(size=(len(times), 2)) + times[:, None], times


def test_between_two_times_the_cloud_moves_at_their_real_spacing():
    points, weights = ota.time_course(POINTS, TIMES, FLAT).at(4)
    assert np.allclose(points, 0.75 * lanes(3) + 0.25 * lanes(7))
    assert np.allclose(weights, 1 / 3)


def test_a_path_is_run_by_arc_length():
    ends = [[1.4, 0], [0, 1]]
    path = ota.geodesic(RING, *ends).path(0.3, "arclength")
    assert np.allclose(ota.time_course(ends, [0, 10], RING, tol=1e-6).at(3)[0], path)


@pytest.mark.parametrize("smooth", [False, True])
def test_an_observed_time_gives_its_own_points_and_solves_nothing(smooth):
    points, times = random_table()
    course = ota.time_course(points, times, FLAT, growth=1 + points[:, 0] ** 2)
    for day in (2, 3, 7):
        cloud, weights = course.at(day, smooth=smooth)
        assert np.array_equal(cloud, points[times == day])
        assert np.allclose(weights, 1 / len(cloud))
    assert "0 of 2 intervals" in repr(course)


@pytest.mark.parametrize("t", [0.3, 2, 6.5])
def test_smooth_straight_lines_are_the_natural_spline(t):
    spline = CubicSpline(DAYS, [lanes(day) for day in DAYS], bc_type="natural")
    order = np.random.default_rng(0).permutation(len(POINTS))
    points, _ = ota.time_course(POINTS[order], TIMES[order], FLAT).at(t, smooth=True)
    assert np.allclose(points[points[:, 1].argsort()], spline(t))


def test_where_mass_splits_the_mean_follows_the_spline_of_the_means():
    points, times = random_table()
    means = [points[times == day].mean(axis=0) for day in (2, 3, 7)]
    cloud, weights = ota.time_course(points, times, FLAT).at(5, smooth=True)
    assert np.allclose(weights @ cloud, CubicSpline([2, 3, 7], means, bc_type="natural")(5))


def test_smoothing_does_not_overshoot_a_bend_that_the_paths_already_take():
    rng = np.random.default_rng(0)
    points = np.vstack([ring_cloud(1.5 * day, 10, rng, 0.03) for day in range(4)])
    cloud, _ = ota.time_course(points, np.arange(4).repeat(10), RING).at(1.5, smooth=True)
    assert np.allclose(np.linalg.norm(cloud, axis=1), 1, atol=0.08)


def test_couplings_are_pots_plans_in_the_order_of_the_rows():
    points, times = random_table()
    course = ota.time_course(points, times, FLAT)
    assert list(course.couplings) == list(course.transports) == [(2, 3), (3, 7)]
    for (start, end), coupling in course.couplings.items():
        plan = ot.emd([], [], ot.dist(points[times == start], points[times == end]))
        assert np.allclose(coupling.toarray(), plan)
        coupling.data[:] = 0
        assert course.transports[start, end].plan.sum() == pytest.approx(1)
    with pytest.raises(KeyError, match=r"intervals \[\(2, 3\), \(3, 7\)\]"):
        course.transports[2, 7]


def test_a_large_flat_course_has_the_best_plan_and_not_just_one_within_tol():
    points, times = random_table((300, 400, 1))
    plan = ot.emd([], [], ot.dist(points[times == 2], points[times == 3]))
    assert np.allclose(ota.time_course(points, times, FLAT).couplings[2, 3].toarray(), plan)


def test_an_interval_is_solved_on_first_use_and_once(monkeypatch):
    calls = []

    def counting(*args, **options):
        calls.append(options)
        return ota.transport(*args, **options)

    monkeypatch.setattr(result, "transport", counting)
    course = ota.time_course(POINTS, TIMES, FLAT, reg=0.5, pairing="euclidean")
    assert (1, 3) in course.transports
    assert not calls
    course.at(1.5), course.at(2.5), course.push(np.ones(3), 1, 3), course.couplings[1, 3]
    assert [(o["reg"], o["pairing"], o["tol"]) for o in calls] == [(0.5, "euclidean", 1e-3)]


def test_only_an_exact_plan_under_a_fitted_geometry_is_paired_by_a_cheaper_cost(monkeypatch):
    monkeypatch.setattr(result, "transport", lambda *_, pairing, **__: pairing)
    blob = np.random.default_rng(0).normal(size=(200, 2)), np.arange(200) % 2
    bend = arc(2, 100)
    fitted = ota.fit_geometry(*bend)
    own = ota.DensityLagrangian(fitted.density)

    def pairing(table, L=None, **options):
        return ota.time_course(*table, L, **options).transports[0, 1]

    assert pairing(blob) == "euclidean"
    assert pairing(bend) == pairing(bend, fitted) == "graph"
    assert pairing(bend, own) == pairing(bend, unbalanced=1) == "action"
    assert pairing(blob, reg=1) == pairing(bend, pairing="action") == "action"


def test_push_and_pull_chain_the_plans():
    points, times = random_table()
    course = ota.time_course(points, times, FLAT)
    first, second = (coupling.toarray() for coupling in course.couplings.values())
    joint = first @ (11 * second)
    assert np.allclose(course.push(np.eye(7), 2, 7), 7 * joint.T)
    assert np.allclose(course.pull(np.eye(5), 2, 7), 5 * joint)
    assert np.allclose(course.pull(np.eye(5), 7, 2), 5 * joint)
    mask = points[:, 0] > 2
    assert np.allclose(course.push(mask, 2, 7), mask[times == 2] @ (7 * joint))
    assert np.array_equal(course.push(mask, 3, 3), mask[times == 3])


def test_transitions_count_the_descendants_of_each_label():
    labels = [*"aab", *"???", *"xyy", None, None, None]
    table = ota.time_course(POINTS, TIMES, FLAT).transitions(labels, 0, 3)
    assert (table.index, table.columns) == (("a", "b"), ("x", "y"))
    assert np.allclose(table, [[0.5, 0.5], [0, 1]])
    assert table["b", "y"] == table.to_pandas().loc["b", "y"] == table["y"][1] == pytest.approx(1)
    assert (list(table), "x" in table, "a" in table) == (["x", "y"], True, False)
    assert repr(table).splitlines() == ["       x      y", "a  0.500  0.500", "b   0.00   1.00"]


def test_growth_explains_a_population_that_would_otherwise_have_to_move():
    # Over two days one lane doubles twice, and the other stays as it is.
    points = np.array([[0, 0], [0, 9], *[[1, 0]] * 4, [1, 9]], dtype=float)
    times, labels = [0, 0, 2, 2, 2, 2, 2], points[:, 1]
    assert ota.time_course(points, times, FLAT).transitions(labels, 0, 2)[9, 0] == pytest.approx(
        0.6
    )
    course = ota.time_course(points, times, FLAT, growth=[2, 1, 1, 1, 1, 1, 1])
    assert np.allclose(course.transitions(labels, 0, 2), np.eye(2))
    cloud, weights = course.at(1)
    assert weights[cloud[:, 1] < 1].sum() == pytest.approx(2 / 3)
    assert np.allclose(course.push([0.5, 0.5], 0, 2), 0.2)
    assert np.allclose(course.pull([1, 1, 1, 1, 0], 0, 2), [4, 0])


def test_a_point_that_dies_has_no_descendants_and_a_long_gap_does_not_overflow():
    course = ota.time_course(POINTS, 1000 * TIMES, FLAT, growth=np.tile([0, 5, 5], 4))
    assert np.array_equal(course.push([1, 0, 0], 0, 7000), np.zeros(3))
    assert np.isfinite(course.at(2000, smooth=True)[0]).all()


@pytest.mark.parametrize("n", [12, 160])  # POT's dense solver, and its sparse one
@pytest.mark.parametrize("span", [40, 48, 5000])  # leaving 1e-15, 1e-18 and less than float64 holds
def test_slow_growers_keep_their_descendants(n, span):
    rng, row = np.random.default_rng(0), np.arange(3 * n)
    is_slow, lane = row % 2 == 0, 100 * (row % 4 < 2)
    points = np.column_stack([rng.normal(size=3 * n), lane + rng.normal(size=3 * n)])
    times = span * np.arange(3).repeat(n)
    course = ota.time_course(points, times, FLAT, growth=np.where(is_slow, 0.5, 1.2))
    table = course.transitions(np.where(is_slow, "slow", "quick"), 0, 2 * span)
    assert np.allclose(table.values.sum(axis=1), 1)
    plan = course.couplings[0, span].tocoo()
    assert set(plan.row) == set(range(n))
    assert np.array_equal(lane[plan.row], lane[plan.col])


def test_values_may_be_missing_in_rows_that_are_not_read():
    points, times = random_table()
    rates = 1 + points[:, 0] ** 2
    truth = ota.time_course(points, times, FLAT, growth=rates).push(rates, 2, 7)
    course = ota.time_course(points, times, FLAT, growth=np.where(times < 7, rates, np.nan))
    assert np.allclose(course.push(np.where(times == 2, rates, np.nan), 2, 7), truth)
    with pytest.raises(ValueError, match=f"mass has NaN in row {np.argmax(times == 7)}"):
        course.pull(np.where(times == 2, rates, np.nan), 2, 7)


def test_weights_count_only_within_their_time():
    points, times = horseshoe_table()
    own = np.random.default_rng(0).uniform(1, 2, len(points))
    for weights, scaled in ((None, 10.0**times), (own, own * 10.0**times)):
        plain = ota.time_course(points, times, weights=weights).L
        for L in (
            ota.time_course(points, times, weights=scaled).L,
            ota.fit_geometry(points, times, weights=scaled),
        ):
            assert np.allclose(L(points, points), plain(points, points), rtol=1e-6)


def test_mass_that_unbalanced_leaves_behind_is_not_lost_in_silence():
    points = POINTS.copy()
    points[-1] += 1e4
    course = ota.time_course(points, TIMES, FLAT, unbalanced=10)
    assert course.pull([1, 1, 0], 3, 7).sum() == pytest.approx(2)
    with pytest.warns(UserWarning, match="no ancestors.*unbalanced"):
        course.pull([1, 1, 1], 3, 7)
    with pytest.warns(UserWarning, match="unbalanced is far below the costs"):
        ota.time_course(POINTS, TIMES, FLAT, unbalanced=0.05).at(5)


@pytest.mark.parametrize(
    "options", [{"unbalanced": 3.0}, {"reg": 1.0}, {"unbalanced": 9, "reg": 1}]
)
def test_a_soft_course_still_meets_the_observed_clouds(options):
    points, times = random_table()
    weights = np.random.default_rng(0).uniform(1, 3, len(points))
    course = ota.time_course(points, times, FLAT, weights=weights, **options)
    for t in (3 - 1e-5, 3 + 1e-5):
        cloud, masses = course.at(t)
        assert np.allclose(
            masses @ cloud, np.average(points[times == 3], 0, weights[times == 3]), atol=1e-3
        )
    assert course.pull(np.ones(5), 2, 7).sum() == pytest.approx(5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"growth": [1, 2]}, "growth has shape"),
        ({"growth": TIMES - 1}, "growth is negative in row 0"),
        ({"growth": TIMES}, "growth is zero for all of time 0"),
        ({"growth": np.where(TIMES == 3, np.nan, 1)}, "growth has NaN in row 6"),
        ({"growth": 1.5, "normalize": False}, r"growth turns a mass of 1 at time 0\.0 into 1\.5"),
        ({"growth": 1e200, "normalize": False, "unbalanced": 1}, "growth turns .* into inf"),
        ({"weights": TIMES != 3}, "weights are all zero at time 3"),
        ({"L": ota.Ring(1)}, "not a Lagrangian"),
        ({"points": POINTS[:, :1]}, "dimension 1"),
        ({"reg": -1}, "reg is -1"),
        ({"pairing": "best"}, "pairing is 'best'"),
    ],
)
def test_bad_input_is_refused_at_once(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ota.time_course(**({"points": POINTS, "times": TIMES, "L": FLAT} | change))


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("at", [7.5], "does not extrapolate"),
        ("at", [[1, 2]], "one time"),
        ("at", ["noon"], "none of the times"),
        ("push", [np.ones(3), 0, 2], "end is 2, which is none"),
        ("push", [np.ones(3), 3, 0], "use pull"),
        ("pull", [np.ones(4), 0, 3], "each of the 3 points of time 3"),
        ("transitions", [list("abc"), 0, 1], "each of the 12 points"),
        ("transitions", [["a"] * 11 + [np.nan], 0, 7], "missing in row 11"),
    ],
)
def test_a_bad_question_is_refused_before_any_solve(method, arguments, message):
    course = ota.time_course(POINTS, TIMES, FLAT)
    with pytest.raises(ValueError, match=message):
        getattr(course, method)(*arguments)
    assert "0 of 3" in repr(course)


def horseshoe_table(n=25):
    rng = np.random.default_rng(0)
    days = [horseshoe(n, 2, rng, 0.9 * day, 0.9 * (day + 1)) for day in range(4)]
    return np.vstack(days), np.arange(4).repeat(n)


def distances(cloud, weights, observed):
    between = cdist(cloud, observed)
    within = weights @ cdist(cloud, cloud) @ weights + cdist(observed, observed).mean()
    return ot.emd2(weights, [], between), 2 * weights @ between.mean(axis=1) - within


@pytest.mark.parametrize("smooth", [False, True, "auto"])
def test_validate_is_what_a_user_would_get_without_each_time(smooth):
    points, times = horseshoe_table()
    table = ota.time_course(points, times).validate(smooth=smooth)
    assert table.index == (1, 2)
    cloud = ota.time_course(points[times != 2], times[times != 2]).at(2, smooth=smooth)
    X, observed, Y = (points[times == day] for day in (1, 2, 3))
    straight = (X + Y[ot.emd([], [], ot.dist(X, Y)).argmax(axis=1)]) / 2
    assert np.allclose([table[2, "w1"], table[2, "energy"]], distances(*cloud, observed))
    assert np.allclose(
        [table[2, "w1 straight"], table[2, "energy straight"]],
        distances(straight, np.full(25, 1 / 25), observed),
    )


def test_validate_takes_the_time_out_of_a_density_that_it_was_given():
    points, times = horseshoe_table()
    given = ota.DensityLagrangian(ota.KernelDensity(points.astype(np.float32), 1.0), floor=1e-5)
    blind = ota.DensityLagrangian(ota.KernelDensity(points[times != 1], 1.0), floor=1e-5)
    cloud = ota.time_course(points[times != 1], times[times != 1], blind).at(1)
    found = ota.time_course(points, times, given).validate()[1, "w1"]
    assert found == pytest.approx(distances(*cloud, points[times == 1])[0], rel=1e-3)


def test_validate_pairs_as_the_course_does_under_a_fitted_geometry_that_it_was_given():
    points, times = horseshoe_table()
    L = ota.fit_geometry(horseshoe(300, 2, np.random.default_rng(1)))
    auto, graph, action = (
        ota.time_course(points, times, L, pairing=pairing).validate().values
        for pairing in ("auto", "graph", "action")
    )
    assert np.allclose(auto, graph)
    assert not np.allclose(auto, action)


def test_validate_needs_an_inner_time_and_thins_what_it_cannot_hold():
    with pytest.raises(ValueError, match="three or more"):
        ota.time_course(POINTS[:6], TIMES[:6], FLAT).validate()
    rng = np.random.default_rng(0)
    times = np.repeat([0, 1, 2], [20, 200_000, 20])
    points = 0.01 * rng.normal(size=(len(times), 2)) + (times == 1)[:, None] * [3, 4]
    table = ota.time_course(points, times, FLAT, max_memory=1e7).validate()
    assert table[1, "w1"] == pytest.approx(5, rel=0.01)


def test_a_frame_is_aligned_with_the_geometry_and_is_not_changed_later():
    points, times = horseshoe_table(10)
    frame = pd.DataFrame(points.copy(), columns=["a", "b"])
    with pytest.warns(UserWarning, match=r"come back in the order \['a', 'b'\]"):
        course = ota.time_course(frame[["b", "a"]], times, ota.fit_geometry(frame))
    frame.iloc[:] = 0
    course.at(0)[0][:] = 0
    assert np.array_equal(course.at(0)[0], points[:10])


def test_a_course_can_be_pickled_half_solved():
    course = ota.time_course(POINTS, TIMES, FLAT)
    course.at(2)
    assert np.allclose(pickle.loads(pickle.dumps(course)).at(5)[0], course.at(5)[0])
    couplings = pickle.loads(pickle.dumps(course.couplings))
    assert np.allclose(couplings[3, 7].toarray(), np.eye(3) / 3)


def test_a_miss_is_reported():
    course = ota.time_course([[1, 0], [0, 1]], [0, 1], RING, tol=1e-16)
    with pytest.warns(ota.ConvergenceWarning):
        course.at(0.5)
    assert "converged=False" in repr(course)


@pytest.mark.slow
def test_no_data_frame_library_is_needed():
    program = """
import sys
sys.modules.update(pandas=None, anndata=None)
import ot_action as ota
course = ota.time_course([0, 1, 2, 3, 4, 5], [0, 0, 1, 1, 2, 2])
print(course.transitions(list("ababab"), 0, 2)["b", "b"], course.validate().index)
"""
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert run.stdout.strip() == "1.0 (1,)"


@pytest.mark.slow
def test_dask_gives_the_same_course(tmp_path):
    from distributed import Client

    points, times = arc(3, 400)
    expected = ota.time_course(points, times).at(1.5)
    with (
        dask_cluster(tmp_path, n_workers=2, threads_per_worker=1) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        found = ota.time_course(points, times).at(1.5)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count) != dict.fromkeys(
            client.nthreads(), 0
        )
    assert np.allclose(found[1] @ found[0], expected[1] @ expected[0], atol=0.01)
