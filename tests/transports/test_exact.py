import json
import pickle

import numpy as np
import ot
import pandas as pd
import pytest
from common import FLAT, REFERENCE, RING, always_screen, ring_cloud
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

import ot_action as ota

pytestmark = pytest.mark.minimum

RNG = np.random.default_rng(0)
X, Y = ring_cloud(0, 12, RNG), ring_cloud(1.5, 17, RNG)


@pytest.fixture(scope="module")
def result():
    return ota.transport(RING, X, Y)


@pytest.mark.parametrize("case", json.loads((REFERENCE / "transport.json").read_text()))
def test_reference_costs(case):
    L = ota.DensityLagrangian(ota.Ring(case["density"]["sigma"]), case["alpha"])
    found = ota.transport(L, case["source"], case["target"], case["a"], case["b"])
    assert found.cost == pytest.approx(case["cost"], rel=1e-6)
    assert found.converged
    assert found.gap_proved


def test_plan_paths_and_interpolation_agree(result):
    plan = result.plan.tocoo()
    assert_allclose(result.plan.sum(axis=1), 1 / 12)
    assert_allclose(result.plan.sum(axis=0), 1 / 17)
    assert_array_equal(result.matching, result.plan.toarray().argmax(axis=1))
    assert result.paths.cost @ plan.data == pytest.approx(result.cost)
    assert_allclose(result.interpolate(0)[0], X[plan.row])
    assert_allclose(result.interpolate(1, by="arclength")[0], Y[plan.col])
    # The interpolant lies on a geodesic of the transport cost, which is quadratic in time.
    points, weights = result.interpolate(0.3)
    assert ota.transport(RING, X, points, b=weights).cost == pytest.approx(0.09 * result.cost, 1e-4)


def test_a_result_prints_briefly_and_survives_pickling():
    L = ota.MetricLagrangian(lambda w: np.eye(2) * (1 + (w**2).sum(-1))[..., None, None], 2)
    before = ota.transport(L, X[:3], Y[:4])
    after = pickle.loads(pickle.dumps(before))
    assert_allclose(after.interpolate(0.5)[0], before.interpolate(0.5)[0])
    assert_array_equal(pickle.loads(pickle.dumps(before.paths)).path(0.2), before.paths.path(0.2))
    assert repr(after).startswith(f"Transport(3 to 4 points, cost={before.cost:.7g}, converged")


def read_only(points):
    points = points.copy()
    points.flags.writeable = False
    return points


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        read_only,
        pd.DataFrame,
        lambda points: pd.DataFrame(points).astype("Float64"),
        lambda points: np.repeat(points, 2, axis=1)[:, ::2],
        lambda points: np.repeat(points, 3, axis=0),
        lambda points: points.astype(np.float32),
        lambda points: points.astype(">f8"),
    ],
)
def test_ordinary_forms_of_input(result, form):
    assert ota.transport(RING, form(X), form(Y)).cost == pytest.approx(result.cost, rel=1e-6)


def test_integers_single_points_and_a_cloud_against_itself():
    assert ota.transport(FLAT, np.uint8([[3, 0]]), np.uint8([[0, 4]])).cost == pytest.approx(12.5)
    assert ota.transport(RING, X[:1], Y).cost == pytest.approx(
        ota.geodesic(RING, X[0], Y).cost.mean()
    )
    for cloud in (X, ring_cloud(0, 150, np.random.default_rng(1))):
        same = ota.transport(RING, cloud, cloud)
        assert (same.cost, same.converged) == (0, True)
        assert_array_equal(same.matching, np.arange(len(cloud)))
        assert_allclose(same.interpolate(0.5)[0], cloud)


def test_clouds_that_repeat_one_point():
    copies = np.tile([1.0, 0], (120, 1))
    assert ota.transport(RING, copies, copies).cost == 0
    expected = ota.geodesic(RING, [1, 0], [0, 1]).cost
    assert ota.transport(RING, copies, copies[:, ::-1]).cost == pytest.approx(expected)


def test_five_points_against_960():
    many = ring_cloud(1, 960, np.random.default_rng(1))
    expected = ot.emd2([], [], ota.cost_matrix(RING, X[:5], many))
    assert ota.transport(RING, X[:5], many).cost == pytest.approx(expected, rel=1e-9)


def test_counts_rough_weights_and_zeros():
    counts = np.arange(12) % 4
    kept = np.repeat(X, counts, axis=0)
    inputs = [X.copy(), Y.copy(), counts.astype(float), np.full(17, 1 / 17, dtype=np.float32)]
    copies = [array.copy() for array in inputs]
    found = ota.transport(RING, *inputs)
    assert found.cost == pytest.approx(ota.transport(RING, kept, Y).cost, rel=1e-9)
    assert_allclose(found.plan.sum(axis=1), counts / counts.sum())
    assert_allclose(Y[found.matching[counts == 0]], found.map(X[counts == 0]))
    for array, copy in zip(inputs, copies, strict=True):
        assert_array_equal(array, copy)


def test_data_frames_are_aligned_by_name(result):
    source, target = (pd.DataFrame(points, columns=["u", "v"]) for points in (X, Y))
    assert ota.transport(RING, source, target[["v", "u"]]).cost == pytest.approx(result.cost)
    L = ota.DensityLagrangian(ota.KernelDensity(pd.concat([source, target]), 0.3))
    with pytest.warns(UserWarning, match=r"X has .* come back in the order \['u', 'v'\]"):
        swapped = ota.transport(L, source[["v", "u"]], target[["v", "u"]])
    assert swapped.cost == pytest.approx(ota.transport(L, X, Y).cost)
    with pytest.warns(UserWarning, match="order"):
        row = ota.geodesic(L, source.iloc[0][["v", "u"]], Y[0])
    assert row.cost == pytest.approx(ota.geodesic(L, X[0], Y[0]).cost)
    with pytest.raises(ValueError, match=r"Y has columns \['u', 'z'\]"):
        ota.transport(RING, source, target.rename(columns={"v": "z"}))
    with pytest.raises(TypeError, match=r"X has non-numeric columns \['name'\]"):
        ota.transport(RING, source.assign(name="cell"), target)
    with pytest.raises(ValueError, match="X has NaN in row 3"):
        ota.transport(RING, source.astype("Float64").mask(source == X[3, 0]), target)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "screened"), [(6, False), (4, True)])
@pytest.mark.parametrize("stragglers", [0, 2])
def test_each_island_is_optimal_though_costs_span_thirty_orders(
    n, screened, stragglers, monkeypatch
):
    if screened:
        always_screen(monkeypatch)
    rng, centres = np.random.default_rng(2), np.array([[-1.0, 0], [1, 0]])
    L = ota.DensityLagrangian(ota.GaussianMixture(centres, 0.075**2))
    source, target = (
        np.repeat(centres, sizes, axis=0) + 0.05 * rng.normal(size=(2 * n, 2))
        for sizes in ([n, n], [n - stragglers, n + stragglers])
    )
    found = ota.transport(L, source, target)
    assert found.gap_proved != screened
    assert ota.geodesic(L, source[0], target[-1]).cost > 1e30
    stays = np.sign(source[:, 0]) == np.sign(target[found.matching, 0])
    assert (~stays).sum() == stragglers
    for side in (-1, 1):
        rows = np.flatnonzero(stays & (np.sign(source[:, 0]) == side))
        matrix = ota.cost_matrix(L, source[rows], target[found.matching[rows]])
        assert np.trace(matrix) == pytest.approx(matrix[linear_sum_assignment(matrix)].sum(), 1e-6)


def test_negative_costs():
    L = ota.Lagrangian(lambda v, w: (v**2 - 4 * w**2).sum(-1) / 2, 2)
    matrix = ota.cost_matrix(L, X[:6], Y[:6])
    assert matrix.min() < 0
    best = matrix[linear_sum_assignment(matrix)].mean()
    assert ota.transport(L, X[:6], Y[:6]).cost == pytest.approx(best)


def test_map_follows_the_plan_and_lands_on_the_target(result):
    assert_allclose(result.map(X), Y[result.matching])
    images = result.map(ring_cloud(0, 30, np.random.default_rng(3)))
    assert (np.linalg.norm(images[:, None] - Y, axis=2).min(axis=1) < 1e-12).all()
    assert result.map(X[0]).shape == (2,)


def test_map_approaches_the_gaussian_closed_form():
    rng, stretch, errors = np.random.default_rng(4), np.array([[1.5, 0.4], [0.4, 0.7]]), []
    fresh = rng.normal(size=(200, 2))
    for n in (100, 2000):
        found = ota.transport(FLAT, rng.normal(size=(n, 2)), 3 + rng.normal(size=(n, 2)) @ stretch)
        errors.append(np.linalg.norm(found.map(fresh) - 3 - fresh @ stretch, axis=1).mean())
    assert errors[1] < min(errors[0] / 2, 0.16)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"a": np.zeros(12)}, "a is all zero"),
        ({"b": -np.ones(17)}, "b is negative in row 0"),
        ({"a": np.ones(17)}, "a has shape"),
        ({"b": np.full(17, np.nan)}, "b has NaN in row 0"),
        ({"reg": -1}, "reg is -1"),
        ({"unbalanced": 0}, "unbalanced is 0"),
        ({"max_memory": 1e3}, "transport from 12 to 17 points needs"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        ota.transport(RING, X, Y, **options)
