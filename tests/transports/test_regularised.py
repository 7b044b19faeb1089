"""Soft and unbalanced plans, against POT, closed forms, limits and their own duals."""

import pickle
import re
import tracemalloc
from contextlib import nullcontext

import numpy as np
import ot
import pytest
from common import FLAT, RING, ring_cloud
from numpy.testing import assert_allclose
from scipy.special import kl_div, logsumexp

import ot_action as ota
from ot_action.transports import _entropic
from ot_action.transports._entropic import Softness, regularised_plan
from ot_action.transports._simplex import Full, across_scales, dense_plan

pytestmark = pytest.mark.minimum

RNG = np.random.default_rng(0)
X, Y = ring_cloud(0, 10, RNG), ring_cloud(0.8, 14, RNG)
A, B = RNG.dirichlet(np.full(10, 5)), RNG.dirichlet(np.full(14, 5))


def solve(cost, a, b, reg, penalty):
    """The dense plan and the targets' potentials, for a matrix of costs."""
    plan, miss = regularised_plan(Full(cost), a, b, (1, 1), Softness(reg, penalty), 1e-6)
    assert miss < 1e-8
    flow = np.zeros_like(cost)
    flow[plan.i, plan.j] = plan.mass
    return flow, plan.potentials


def exact_plan(cost, a, b):
    return across_scales(lambda i, j, a, b: dense_plan(cost[np.ix_(i, j)], a, b), a, b)


@pytest.mark.parametrize(
    "options",
    [
        {"reg": 0.05},
        {"reg": 0.002},
        {"unbalanced": 1.0, "reg": 0.05},
    ],
    ids=str,
)
def test_options_mean_what_they_do_in_pot(options):
    matrix = ota.cost_matrix(RING, X, Y)
    expected = ot.solve(matrix, A, max_iter=100_000, tol=1e-13, **options)
    found = ota.transport(RING, X, Y, A, **options)
    assert found.converged
    assert_allclose(found.plan.toarray(), expected.plan, atol=1e-6)
    assert found.cost == pytest.approx(expected.value_linear, rel=1e-6)
    points, weights = found.interpolate(1)
    assert_allclose(weights @ points, expected.plan.sum(axis=0) @ Y, atol=1e-6)


def test_unbalanced_without_entropy_is_at_least_as_good_as_pots_slow_iteration():
    matrix = ota.cost_matrix(RING, X, Y)
    expected = ot.solve(matrix, A, unbalanced=0.5, max_iter=50_000, tol=1e-13)
    found = ota.transport(RING, X, Y, A, unbalanced=0.5)
    sent, received = found.plan.sum(axis=1), found.plan.sum(axis=0)
    objective = found.cost + 0.5 * (kl_div(sent, A).sum() + kl_div(received, 1 / 14).sum())
    assert found.converged
    assert expected.value * (1 - 1e-6) < objective < expected.value * (1 + 1e-12)
    assert_allclose(sent, expected.plan.sum(axis=1), atol=1e-5)


def test_zero_weights_take_no_mass():
    found = ota.transport(RING, X, Y, np.arange(10) > 2, reg=0.05)
    assert found.cost == pytest.approx(ota.transport(RING, X[3:], Y, reg=0.05).cost)


@pytest.mark.parametrize(
    "options", [{"reg": 1e-5}, {"reg": 2e-3, "unbalanced": 100.0}, {"unbalanced": 1.0}], ids=str
)
@pytest.mark.parametrize("limit", ["max_steps", "max_stages"])
def test_an_unfinished_plan_is_reported(monkeypatch, limit, options):
    monkeypatch.setattr(_entropic.Entropic, limit, 1)
    with pytest.warns(ota.ConvergenceWarning, match="raise reg"):
        assert not ota.transport(RING, X, Y, **options).converged


def hard_costs(kind, n, m, rng):
    x, y = rng.normal(size=(n, 2)), rng.normal(size=(m, 2)) + 1
    if kind == "ties":
        x, y = x.round(), y.round()
    cost = ((x[:, None] - y) ** 2).sum(axis=2) / 2
    if kind == "tails":
        cost *= np.exp(4 * (x**2).sum(axis=1))[:, None] + np.exp(4 * (y**2).sum(axis=1))
    if kind == "barred":
        cost[rng.random((n, m)) < 0.3] = np.inf
    return cost + {"negative": -5, "far": 1e3}.get(kind, 0)


@pytest.mark.parametrize("kind", ["plain", "ties", "tails", "barred", "negative", "far"])
@pytest.mark.parametrize("shape", [(30, 30), (17, 40), (40, 17)], ids=str)
@pytest.mark.parametrize(
    ("reg", "penalty"),
    [
        (1e-4, np.inf),
        (3, np.inf),
        (1e-4, 0.02),
        (1e-4, 1),
        (1e-4, 1e4),
        (3, 0.02),
        (0, 1),
        (0, 1e4),
    ],
)
def test_the_dual_proves_the_plan(kind, shape, reg, penalty):
    rng = np.random.default_rng(1)
    cost = hard_costs(kind, *shape, rng)
    a, b = (np.full(k, 1 / k) if k == 30 else rng.dirichlet(np.full(k, 0.7)) for k in shape)
    unit = abs(exact_plan(cost, a, b).total)
    reg, penalty = reg * unit, penalty * unit
    flow, v = solve(cost, a, b, reg, penalty)
    sent, received, used = flow.sum(axis=1), flow.sum(axis=0), flow > 0
    primal = flow[used] @ cost[used]
    size = abs(primal) + reg * flow.sum()
    if reg:
        primal += reg * flow[used] @ np.log((flow / np.outer(a, b))[used])
        u = -reg * logsumexp((v - cost) / reg + np.log(b), axis=1)
    else:
        u = (cost - v).min(axis=1)
        assert used.sum() < sum(shape)
    if penalty == np.inf:
        assert_allclose(np.r_[sent, received], np.r_[a, b], rtol=1e-8)
        assert abs(primal - a @ u - b @ v) < 1e-7 * size
        return
    # Less their common constant, and at the best shift of the potentials.
    weight, live = 2 * penalty + reg, v > -np.inf
    logs = logsumexp(-u / (penalty + reg), b=a), logsumexp(-v[live] / penalty, b=b[live])
    dual = -weight * np.exp((logs[0] * (penalty + reg) + logs[1] * penalty) / weight)
    for moved, given in ((sent, a), (received, b)):
        primal += penalty * moved[moved > 0] @ np.log((moved / given)[moved > 0])
    assert abs(primal - weight * flow.sum() - dual) < 1e-7 * size


@pytest.mark.parametrize("reg", [0, 1e-12, 1e-4, 1, 1e6])
@pytest.mark.parametrize("penalty", [1e-3, 1, 1e12])
def test_one_pair_moves_the_mass_of_the_closed_form(reg, penalty):
    options = {"reg": reg, "unbalanced": penalty, "normalize": False}
    mass = np.exp(((reg + penalty) * np.log(10) - 0.5) / (reg + 2 * penalty))
    with pytest.warns(UserWarning, match="unbalanced") if mass < 1e-6 else nullcontext():
        found = ota.transport(FLAT, [[0, 0]], [[1, 0]], [2], [5], **options)
    assert found.converged
    assert_allclose([found.plan.sum(), found.cost], [mass, mass / 2], rtol=1e-9)


def test_the_limits_are_the_plans_without_each_option():
    exact, loose = (ota.transport(FLAT, X, Y, A, **more) for more in ({}, {"unbalanced": 0.5}))
    for limit, options in [
        (exact, {"reg": 1e-12}),
        (exact, {"unbalanced": 1e12}),
        (exact, {"reg": 1e-30, "unbalanced": 1e30}),
        (loose, {"reg": 1e-12, "unbalanced": 0.5}),
    ]:
        found = ota.transport(FLAT, X, Y, A, **options)
        assert found.converged
        assert_allclose(found.plan.toarray(), limit.plan.toarray(), atol=1e-9)
    assert_allclose(ota.transport(FLAT, X, Y, A, B, reg=1e12).plan.toarray(), np.outer(A, B))


@pytest.mark.parametrize("penalty", [np.inf, 1e3])
@pytest.mark.parametrize("far", [1e30, np.inf])
def test_an_island_keeps_its_plan_beside_costs_of_another_order(far, penalty):
    small, share = ota.cost_matrix(FLAT, X, Y[:10]), np.full(20, 1 / 20)
    dear = 1e20 if penalty == np.inf else 1
    cost = np.block([[small, np.full((10, 10), far)], [np.full((10, 10), far), dear * small]])
    flow, _ = solve(cost, share, share, 0.01, penalty)
    alone = ot.sinkhorn([], [], small, 0.01, numItermax=10**5, stopThr=1e-14)
    own = flow[:10, :10]
    assert_allclose(own / own.sum(), alone, atol=1e-10 if penalty == np.inf else 1e-4)
    assert not flow[:10, 10:].any()


def test_finite_pairs_that_no_plan_can_use_carry_nothing():
    cost, share = np.where(np.tri(50), 1.0, np.inf), np.full(50, 1 / 50)
    assert_allclose(solve(cost, share, share, 1, np.inf)[0], np.diag(share), atol=1e-9)


def test_a_point_without_a_path_is_left_out_unless_the_plan_is_balanced():
    cost, share = np.array([[1, 2], [np.inf, np.inf]]), np.full(2, 0.5)
    assert solve(cost, share, share, 0.1, 1)[0].any(axis=1).tolist() == [True, False]
    plan, _ = regularised_plan(Full(cost), share, share, (1, 1), Softness(0.1, np.inf), 1e-6)
    assert (plan.i.tolist(), plan.total) == ([1], np.inf)


@pytest.mark.parametrize("treelike", [0, np.inf], ids=["iterated", "factored"])
def test_the_sparse_and_the_dense_system_agree(treelike, monkeypatch):
    problem = ota.cost_matrix(FLAT, X, Y), A, B, 1e-5, 1
    dense, _ = solve(*problem)
    monkeypatch.setattr(_entropic, "SMALL", 0)
    monkeypatch.setattr(_entropic, "TREELIKE", treelike)
    assert_allclose(solve(*problem)[0], dense, atol=1e-10)


def test_a_plan_whose_mass_underflows_is_empty_and_says_why_it_has_no_paths():
    with pytest.warns(UserWarning, match="unbalanced is far below the costs"):
        found = ota.transport(FLAT, X, Y + 9, unbalanced=1e-4)
    assert (found.converged, found.cost, found.plan.nnz) == (True, 0, 0)
    for use in (lambda: found.matching, lambda: found.interpolate(0.5), lambda: found.map(X)):
        with pytest.raises(ValueError, match="unbalanced is far below every cost"):
            use()


def test_a_plan_whose_mass_overflows_is_refused():
    L = ota.Lagrangian(lambda v, w: (v**2).sum(-1) / 2 - 10, 1)
    with pytest.raises(ValueError, match="raise unbalanced"):
        ota.transport(L, [0, 1], [1, 2], unbalanced=1e-3)


@pytest.mark.parametrize(
    "options", [{"reg": 1.0}, {"unbalanced": 1.0}, {"reg": 1e-3, "unbalanced": 1.0}], ids=str
)
def test_the_least_max_memory_that_is_accepted_is_enough(options):
    source, target = np.random.default_rng(0).normal(size=(2, 150, 2))
    ota.transport(FLAT, source[:30], target[:30], **options)
    limit = 1
    for _ in range(2):  # a plan may prove too wide to screen, and ask again
        try:
            ota.transport(FLAT, source, target + 1, max_memory=limit, **options)
        except ValueError as refusal:
            limit = 1.01e9 * float(re.search(r"needs about (\S+) GB", str(refusal))[1])
    assert limit > 1
    tracemalloc.start()
    try:
        assert ota.transport(FLAT, source, target + 1, max_memory=limit, **options).converged
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("a", "b", "options"),
    [
        (3 * A, 3 * B, {}),
        (3 * A, 3 * B, {"reg": 0.05}),
        (3 * A, 7 * B, {"reg": 0.05, "unbalanced": 0.5}),
        (3 * A, None, {"reg": 0.05, "unbalanced": 2.0}),
    ],
)
def test_masses_as_passed_give_pots_plan(a, b, options):
    matrix = ota.cost_matrix(RING, X, Y)
    expected = ot.solve(matrix, a, b, max_iter=100_000, tol=1e-13, **options)
    found = ota.transport(RING, X, Y, a, b, normalize=False, **options)
    assert found.converged
    assert_allclose(found.plan.toarray(), expected.plan, atol=1e-7)
    assert found.cost == pytest.approx(expected.value_linear, rel=1e-6)
    assert found.interpolate(0.5)[1].sum() == pytest.approx(expected.plan.sum())
    assert_allclose(found.map(X + 0.01), ota.transport(RING, X, Y, a, b, **options).map(X + 0.01))
    assert pickle.loads(pickle.dumps(found)).paths.cost @ found.plan.data == pytest.approx(
        found.cost
    )


@pytest.mark.parametrize("reg", [None, 0.1])
def test_a_balanced_plan_needs_equal_totals(reg):
    with pytest.raises(ValueError, match="a sums to 3 and b to 1"):
        ota.transport(FLAT, X, Y, 3 * A, reg=reg, normalize=False)
    assert ota.transport(FLAT, X, Y, A.astype("float32"), reg=reg, normalize=False).converged


def test_a_trace_of_mass_on_a_dear_pair_does_not_send_the_exact_plan_round_for_ever():
    def leaky(rows, columns, a, b):
        plan = dense_plan(np.ones((len(rows), len(columns))), a, b)
        i, j = np.append(plan.i, 0), np.append(plan.j, 0)
        mass, cost = np.append(plan.mass, 1e-17), np.append(plan.cost, 1e9)
        return plan._replace(i=i, j=j, mass=mass, cost=cost)

    assert across_scales(leaky, A, B).total == pytest.approx(1)
