"""Costs between clouds and their clusters, against POT, closed forms and scikit-learn."""

import pickle
from functools import partial

import numpy as np
import ot
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from sklearn.cluster import AgglomerativeClustering

import ot_action as ota
from ot_action.paper.penalized import penalized_transport

pytestmark = pytest.mark.minimum

FLAT = ota.DensityLagrangian(ota.Gaussian([0, 0], 1.0), alpha=0)
RIDGES = ota.GaussianMixture([[-1, 0], [1, 0]], [[0.35**2, 1.5**2]] * 2)


def scattered(count):
    rng = np.random.default_rng(0)
    return [rng.normal(size=(3 + k, 2)) + 3 * rng.normal(size=2) for k in range(count)]


def wasserstein(clouds):
    return np.array([[ot.emd2([], [], ot.dist(X, Y) / 2) for Y in clouds] for X in clouds])


def four_clouds(n):
    rng = np.random.default_rng(0)
    centres = [[-1, 1.5], [1, 1.5], [-1, -1.5], [1, -1.5]]
    return [centre + 0.15 * rng.normal(size=(n, 2)) for centre in centres]


def test_flat_costs_are_pots():
    clouds = scattered(4)
    assert_allclose(ota.distance_matrix(FLAT, clouds), wasserstein(clouds), rtol=1e-9, atol=1e-12)


def test_hyperbolic_costs_match_the_closed_form():
    # With density y^2, the cost is half the squared hyperbolic distance.
    L = ota.DensityLagrangian(ota.Density(lambda w: 2 * np.log(w[..., 1]), 2))
    clouds = np.random.default_rng(0).uniform(0.5, 2, size=(3, 4, 2))

    def exact(X, Y):
        ratio = ot.dist(X, Y) / (2 * np.outer(X[:, 1], Y[:, 1]))
        return ot.emd2([], [], np.arccosh(1 + ratio) ** 2 / 2)

    costs = ota.distance_matrix(L, clouds)
    assert_allclose(costs, [[exact(X, Y) for Y in clouds] for X in clouds], rtol=1e-5, atol=1e-12)
    assert_array_equal(costs, costs.T)


def test_a_current_makes_costs_depend_on_direction():
    L = ota.Lagrangian(lambda v, w: (v[..., 0] - 1) ** 2 / 2, 1)
    result = ota.cluster(L, [[0.0], [3.0]], 1)
    assert_allclose(result.distances, [[0.5, 2], [8, 0.5]], rtol=1e-5)
    assert result.linkage[0, 2] == pytest.approx(5, rel=1e-5)


def test_negative_costs_cannot_be_linked():
    L = ota.Lagrangian(lambda v, w: v[..., 0] ** 2 - 9, 1)
    with pytest.raises(ValueError, match="negative costs, down to -8"):
        ota.cluster(L, [[0.0], [1.0]], 2)


@pytest.mark.parametrize("n_clusters", [1, 2, 4, 7])
def test_groups_are_scikit_learns(n_clusters):
    clouds = scattered(7)
    peer = AgglomerativeClustering(
        n_clusters, metric="precomputed", linkage="average", compute_distances=True
    ).fit(wasserstein(clouds))
    result = ota.cluster(FLAT, clouds, n_clusters)
    assert_array_equal(result.labels, pd.factorize(peer.labels_)[0])
    assert hierarchy.is_valid_linkage(result.linkage)
    assert_allclose(result.linkage[:, 2], peer.distances_, rtol=1e-9)


def test_the_background_regroups_the_clouds():
    clouds = four_clouds(6)
    assert ota.cluster(FLAT, clouds, 2).labels.tolist() == [0, 0, 1, 1]
    assert ota.cluster(ota.DensityLagrangian(RIDGES), clouds, 2).labels.tolist() == [0, 1, 0, 1]


def test_the_penalized_method_finds_the_same_groups():
    L, clouds = ota.DensityLagrangian(RIDGES), four_clouds(5)[:3]
    result = ota.cluster(L, clouds, 2, method="penalized")
    assert result.labels.tolist() == [0, 1, 0]
    assert result.distances[0, 1] == penalized_transport(L, clouds[0], clouds[1]).cost
    assert_allclose(result.distances, ota.distance_matrix(L, clouds), rtol=0.01)


def test_penalized_flat_costs_are_pots():
    clouds = four_clouds(8)[:3]
    costs = ota.distance_matrix(FLAT, clouds, method="penalized")
    assert_allclose(costs, wasserstein(clouds), rtol=0.01, atol=1e-12)


def test_ties_still_give_the_number_of_groups_asked_for():
    labels = ota.cluster(FLAT, scattered(1) * 4, 3).labels
    assert set(labels) == {0, 1, 2}


def test_one_cloud():
    result = ota.cluster(FLAT, scattered(1), 1)
    assert result.labels.tolist() == [0]
    assert result.distances.tolist() == [[0]]
    assert result.linkage.shape == (0, 4)


def test_clouds_may_come_from_a_generator():
    clouds = scattered(3)
    assert_allclose(ota.cluster(FLAT, iter(clouds), 2).distances, wasserstein(clouds), atol=1e-9)


def test_data_frames_follow_the_backgrounds_columns():
    samples, clouds = RIDGES.sample(80, 0), four_clouds(3)[:3]
    expected = ota.distance_matrix(ota.DensityLagrangian(ota.KernelDensity(samples, 0.5)), clouds)
    named = ota.KernelDensity(pd.DataFrame(samples, columns=["u", "v"]), 0.5)
    frames = [pd.DataFrame(cloud, columns=["u", "v"])[["v", "u"]] for cloud in clouds]
    result = ota.cluster(ota.DensityLagrangian(named), frames, 2)
    assert_allclose(result.distances, expected, rtol=1e-6)


def test_pickles_and_prints():
    result = ota.cluster(FLAT, [[[0, 0]], [[9, 0]], [[1, 0]]], 2)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.labels.tolist() == [0, 1, 0]
    assert_array_equal(copy.linkage, result.linkage)
    assert repr(copy) == "Clustering(3 clouds in groups of sizes [2, 1])"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_clusters": 0}, ValueError, "n_clusters is 0"),
        ({"n_clusters": 4}, ValueError, "cannot exceed the 3 clouds"),
        ({"n_clusters": 2.0}, TypeError, "n_clusters must be an integer"),
        ({"n_clusters": 2, "method": "fast"}, ValueError, "method is 'fast'"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        ota.cluster(FLAT, scattered(3), **options)


POINT = pd.DataFrame({"u": [0.0], "v": [1.0]})


@pytest.mark.parametrize(
    "function",
    [ota.distance_matrix, partial(ota.cluster, n_clusters=1), ota.barycenter],
    ids=["distance_matrix", "cluster", "barycenter"],
)
@pytest.mark.parametrize(
    ("L", "clouds", "error", "message"),
    [
        (RIDGES, [POINT], TypeError, "not a Lagrangian"),
        (FLAT, [], ValueError, "clouds is empty"),
        (FLAT, None, TypeError, "clouds must be a list"),
        (FLAT, np.zeros((5, 2)), TypeError, "clouds must be a list"),
        (FLAT, POINT, TypeError, "clouds must be a list"),
        (FLAT, {"day 1": POINT}, TypeError, "clouds must be a list"),
        (FLAT, [POINT, np.zeros((0, 2))], ValueError, r"clouds\[1\] is empty"),
        (FLAT, [POINT, np.zeros((2, 3))], ValueError, r"clouds\[1\] has points of dimension 3"),
        (FLAT, [POINT, [[0, 0], [0, np.nan]]], ValueError, r"clouds\[1\] has NaN in row 1"),
        (FLAT, [POINT, POINT.add_suffix("2")], ValueError, r"clouds\[1\] has columns"),
        (FLAT, [POINT, POINT.assign(v="a")], TypeError, r"clouds\[1\] has non-numeric.*'v'"),
    ],
)
def test_bad_clouds(function, L, clouds, error, message):
    with pytest.raises(error, match=message):
        function(L, clouds)
