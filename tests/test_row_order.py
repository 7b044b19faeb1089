"""No result depends on the order in which rows are listed."""

import numpy as np
import pytest
from common import FLAT, always_screen, horseshoe
from numpy.testing import assert_allclose

import ot_action as ota


def test_samples_of_two_roads_in_turn_show_both():
    """Every second row, which is all that the graph has room for, lies on the dearer road."""
    rng, angle = np.random.default_rng(0), np.linspace(0, np.pi, 2500)
    samples = rng.normal(0, 0.05, (5000, 5))
    samples[:, 0] -= np.cos(angle).repeat(2)
    samples[:, 1] += np.outer(np.sin(angle), [-0.6, 0.9]).ravel()
    L = ota.DensityLagrangian(ota.KernelDensity(samples, 0.1, np.tile([1, 4], 2500)))
    end = np.eye(5)[0]
    known = ota.geodesic(L, -end, end, initial=samples[1::200])
    assert ota.geodesic(L, -end, end).cost == pytest.approx(known.cost, rel=1e-5)


def in_two_orders(seed, compute, *tables):
    """`compute` gets the tables, and for each a function that undoes its shuffle."""
    rng, results = np.random.default_rng(seed), []
    for _ in range(2):
        orders = [rng.permutation(len(table)) for table in tables]
        shuffled = [table[order] for table, order in zip(tables, orders, strict=True)]
        results.append(compute(*shuffled, *map(np.argsort, orders)))
    for one, other in zip(*results, strict=True):
        assert_allclose(one, other, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(("seed", "dim"), [(0, 2), (1, 2), (2, 4)])
def test_paths_and_plans_on_a_rugged_density(seed, dim, monkeypatch):
    always_screen(monkeypatch)
    rng = np.random.default_rng(seed)
    samples, X, Y = (
        horseshoe(300, dim, rng),
        horseshoe(15, dim, rng, 0, 1),
        horseshoe(15, dim, rng, 2, 3),
    )

    def compute(samples, X, Y, _, rows, columns):
        L = ota.DensityLagrangian(ota.KernelDensity(samples, 0.5), "auto", floor="auto")
        result, pairs = ota.transport(L, X, Y, tol=1e-2), columns[rows.argsort()]
        return [
            ota.cost_matrix(L, X, Y, tol=1e-2)[rows][:, columns],
            ota.geodesic(L, X, Y[pairs], tol=1e-2).path(0.5)[rows],
            result.plan.toarray()[rows][:, columns],
            result.map(X[rows] + 0.3),
        ]

    in_two_orders(seed, compute, samples, X, Y)


@pytest.mark.parametrize("seed", range(2))
def test_a_time_course_and_its_fit(seed):
    rng = np.random.default_rng(seed)
    days = [horseshoe(n, 2, rng, day, day + 1) for day, n in enumerate([220, 30, 20])]
    times = np.repeat([0, 1, 2], [220, 30, 20])
    table = np.column_stack([np.vstack(days), times, rng.uniform(1, 2, len(times))])

    def compute(table, _):
        course = ota.time_course(table[:, :2], table[:, 2], weights=table[:, 3])
        cloud, weights = course.at(1.5, smooth=True)
        scores = [
            float(word) for word in course.L.reason.split() if word[-1].isdigit() and word != "w1"
        ]
        return [scores, course.L.density.bandwidth, weights @ cloud]

    in_two_orders(seed, compute, table)


@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_a_guide_and_a_barycenter(seed):
    rng = np.random.default_rng(seed)
    components = np.column_stack([horseshoe(9, 2, rng), rng.uniform(1, 9, (9, 2))])

    def compute(components, X, Y, *_):
        rho = ota.GaussianMixture(components[:, :2], components[:, 2], components[:, 3])
        L = ota.DensityLagrangian(rho, floor="auto", ceiling="auto")
        guided = ota.DensityLagrangian(ota.Density(rho.log_density, 2, guide=X))
        middle = ota.barycenter(FLAT, [X, Y, X[X[:, 0] > 0]], max_iter=500).points
        return [L.floor, L.ceiling, ota.geodesic(guided, [9, 0], [0, 9]).cost, np.sort(middle, 0)]

    in_two_orders(seed, compute, components, horseshoe(11, 2, rng), horseshoe(17, 2, rng))
