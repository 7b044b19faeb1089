import pickle
from functools import cache

import numpy as np
import ot
import pandas as pd
import pytest
from common import always_screen

import ot_action as ota

RING = ota.DensityLagrangian(ota.Ring(0.1))


def on_ring(*angles, along=0.1, across=0.1):
    def draw(rng, n):
        z = (1 + across * rng.standard_normal(n) + 1j * along * rng.standard_normal(n)) * np.exp(
            1j * np.resize(angles, n)
        )
        return np.column_stack([z.real, z.imag])

    return draw


def normal(mean, sd):
    return lambda rng, n: mean + sd * rng.standard_normal((n, len(mean)))


def gaussian(dim):
    return ota.DensityLagrangian(ota.Gaussian(np.zeros(dim), 1))


def w2(a, b):
    return ot.emd2([], [], ot.dist(a, b)) ** 0.5


def pair(n0=20, n1=20):
    rng = np.random.default_rng(0)
    return on_ring(0)(rng, n0), on_ring(2.4)(rng, n1)


@cache
def solved():
    return ota.penalized_transport(RING, *pair())


def action_by_differences(L, result):
    w = result.path(np.linspace(0, 1, 2001))
    return L(2000 * np.diff(w, axis=1), (w[:, 1:] + w[:, :-1]) / 2).mean()


SETTINGS = {
    "separate": (RING, on_ring(0), on_ring(2.4)),
    "overlapping": (RING, on_ring(0, along=0.2), on_ring(0.3, along=0.2)),
    "two modes": (RING, on_ring(0, 2.2), on_ring(1.3, 4.4)),
    "alpha 2": (ota.DensityLagrangian(ota.Ring(0.2), 2), on_ring(0), on_ring(2)),
    "1-D": (gaussian(1), normal([0], 1), normal([0.3], 0.7)),
    "3-D": (gaussian(3), normal([0, 0, 0], 0.6), normal([0.5, 0, 0], 0.6)),
}


@pytest.mark.parametrize("seed", [11, 12])
@pytest.mark.parametrize("name", SETTINGS)
def test_defaults_agree_with_exact_transport_and_do_not_clump(name, seed):
    L, source, target = SETTINGS[name]
    rng = np.random.default_rng(seed)
    X, Y = source(rng, 40), target(rng, 40)
    result = ota.penalized_transport(L, X, Y)
    assert result.converged
    assert result.cost == pytest.approx(ota.transport(L, X, Y).cost, rel=0.03)
    assert w2(result.start, X) < 1.5 * w2(source(rng, 40), X)
    assert w2(result.end, Y) < 1.5 * w2(target(rng, 40), Y)


@pytest.mark.parametrize("statistics", ["frozen", "recomputed"])
def test_quadratics_keep_the_moments_but_clump_and_kernels_do_not(statistics):
    X, Y = pair(60, 60)
    fresh = w2(on_ring(0)(np.random.default_rng(1), 60), X)
    options = {"optimizer": "newton", "statistics": statistics}
    quadratic = ota.penalized_transport(RING, X, Y, features="quadratic", **options)
    np.testing.assert_allclose(np.cov(quadratic.start.T), np.cov(X.T), atol=3e-4)
    assert w2(quadratic.start, X) > 1.5 * fresh
    kernel = ota.penalized_transport(RING, X, Y, **options)
    assert w2(kernel.start, X) < fresh
    assert kernel.cost == pytest.approx(ota.transport(RING, X, Y).cost, rel=0.03)


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_recomputed_kernels_keep_hold_of_isolated_samples(seed):
    rng = np.random.default_rng(seed)
    X, Y = on_ring(0)(rng, 60), on_ring(2.4)(rng, 60)
    result = ota.penalized_transport(RING, X, Y, optimizer="newton", statistics="recomputed")
    assert result.converged
    assert result.history[-1] == pytest.approx(ota.transport(RING, X, Y).cost, rel=0.01)


def test_flat_space_with_quadratics_gives_the_bures_formula():
    rng = np.random.default_rng(2)
    X, Y = rng.standard_normal((30, 2)), [1, 0] + rng.standard_normal((30, 2)) @ [[2, 1], [0, 1]]
    A, B = (np.cov(cloud.T, bias=True) for cloud in (X, Y))
    cross = np.sqrt(np.linalg.eigvals(A @ B)).sum()
    bures = (((X.mean(axis=0) - Y.mean(axis=0)) ** 2).sum() + np.trace(A + B)) / 2 - cross
    flat = ota.DensityLagrangian(ota.Gaussian([0, 0], 1), 0)
    result = ota.penalized_transport(flat, X, Y, features="quadratic", optimizer="newton")
    assert result.cost == pytest.approx(bures, rel=0.02)


def test_descent_goes_downhill_and_says_that_it_has_not_arrived():
    with pytest.warns(ota.ConvergenceWarning, match="max_iter=100"):
        result = ota.penalized_transport(
            RING, *pair(), features="quadratic", optimizer="descent", max_iter=100
        )
    assert not result.converged
    assert len(result.history) == 100
    assert (np.diff(result.history) < 0).all()
    assert result.cost == pytest.approx(action_by_differences(RING, result), rel=1e-4)


def test_running_out_of_steps_is_reported():
    with pytest.warns(ota.ConvergenceWarning, match="max_iter=3"):
        assert not ota.penalized_transport(RING, *pair(), max_iter=3).converged


def half_plane(w):
    return np.eye(2) / np.where(w[..., 1] > 0, w[..., 1], np.nan)[..., None, None] ** 2


def half_plane_cost(X, Y):
    return np.arccosh(1 + ot.dist(X, Y) / (2 * np.outer(X[:, 1], Y[:, 1]))) ** 2


def spring(v, w):
    return ((v**2).sum(axis=-1) - (w**2).sum(axis=-1)) / 2


def spring_cost(X, Y):
    squares = (X**2).sum(axis=1)[:, None] + (Y**2).sum(axis=1)
    return (squares * np.cos(1) - 2 * X @ Y.T) / (2 * np.sin(1))


@pytest.mark.minimum
@pytest.mark.parametrize(
    ("L", "closed_form"),
    [
        (ota.MetricLagrangian(half_plane, 2), half_plane_cost),
        (ota.Lagrangian(spring, 2), spring_cost),
    ],
    ids=["metric", "negative action"],
)
def test_other_lagrangians_match_closed_forms(L, closed_form):
    rng = np.random.default_rng(3)
    X, Y = normal([-0.5, 2], 0.3)(rng, 12), normal([0.5, 2], 0.3)(rng, 12)
    result = ota.penalized_transport(L, X, Y)
    assert result.cost == pytest.approx(ot.emd2([], [], closed_form(X, Y)), rel=0.01)
    assert result.cost == pytest.approx(action_by_differences(L, result), rel=1e-4)


def test_cost_is_the_action_of_the_paths_even_across_a_gap():
    L = ota.DensityLagrangian(ota.GaussianMixture([[-2], [2]], 0.25))
    X, Y = np.linspace(-2.3, -1.7, 8), np.linspace(1.6, 2.4, 8)
    result = ota.penalized_transport(L, X, Y)
    grid = np.linspace(X, Y, 4001)
    lengths = np.trapezoid(np.exp(-L.density.log_density(grid[..., None]) / 2), grid, axis=0)
    assert result.cost == pytest.approx((lengths**2 / 2).mean(), rel=1e-3)
    assert result.cost == pytest.approx(action_by_differences(L, result), rel=5e-3)


@pytest.mark.minimum
def test_paths_run_from_start_to_end_on_either_clock():
    result = solved()
    for by in ("time", "arclength"):
        np.testing.assert_allclose(result.path(0, by), result.start, atol=1e-12)
        np.testing.assert_allclose(result.path(1, by), result.end, atol=1e-12)
    t = np.linspace(0, 1, 50)
    steps = np.linalg.norm(np.diff(result.path(t, "arclength"), axis=1), axis=2)
    assert (steps.max(axis=1) < 1.01 * steps.min(axis=1)).all()
    exact = ota.geodesic(RING, result.start, result.end)
    np.testing.assert_allclose(result.path(t), exact.path(t), atol=0.02)


@pytest.mark.minimum
def test_new_anchors_get_nearly_optimal_paths_into_the_target():
    result, t = solved(), np.linspace(0, 1, 400)
    np.testing.assert_allclose(result.path(t, anchors=result.anchors), result.path(t), atol=1e-6)
    new = on_ring(0, along=0.05, across=0.05)(np.random.default_rng(4), 10)
    w = result.path(t, anchors=new)
    np.testing.assert_allclose(w[:, 0], new, atol=1e-9)
    assert ot.dist(w[:, -1], pair()[1]).min(axis=1).max() < 0.1**2
    action = RING(399 * np.diff(w, axis=1), (w[:, 1:] + w[:, :-1]) / 2).mean(axis=1)
    np.testing.assert_allclose(action, ota.geodesic(RING, new, w[:, -1]).cost, rtol=0.03)


@pytest.mark.parametrize(
    ("n0", "n1", "n_paths", "m"),
    [(1, 1, None, 1), (1, 9, None, 9), (8, 12, None, 24), (13, 17, None, 119), (30, 25, 10, 10)],
)
def test_any_sizes(n0, n1, n_paths, m):
    X, Y = pair(n0, n1)
    result = ota.penalized_transport(RING, X, Y, n_paths=n_paths)
    assert result.start.shape == result.end.shape == (m, 2)
    assert result.cost == pytest.approx(ota.transport(RING, X, Y).cost, rel=0.03)


def test_a_dear_point_whose_mass_must_be_rounded_is_reported():
    X, Y = np.r_[np.linspace(-1, 1, 12), 4], np.linspace(-1, 1, 17)
    with pytest.warns(ota.ConvergenceWarning, match="119 equal paths fairly among 13"):
        assert not ota.penalized_transport(gaussian(1), X, Y).converged


def test_many_paths_trade_ends_by_screening(monkeypatch):
    always_screen(monkeypatch)
    rng = np.random.default_rng(5)
    X, Y = on_ring(0, along=0.2)(rng, 45), on_ring(0.3, along=0.2)(rng, 45)
    result = ota.penalized_transport(RING, X, Y)
    assert result.cost == pytest.approx(ota.transport(RING, X, Y).cost, rel=0.03)


def test_a_cloud_against_itself_costs_nothing():
    X = np.repeat(pair(5)[0], 2, axis=0)
    result = ota.penalized_transport(RING, X, X[::-1])
    assert result.converged
    assert result.cost == 0
    np.testing.assert_array_equal(result.path(0.5), result.start)


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e7)])
def test_units_and_offsets(scale, offset):
    X, Y = pair(12, 12)
    L = ota.DensityLagrangian(ota.Gaussian([offset, offset], scale**2))
    result = ota.penalized_transport(L, scale * X + offset, scale * Y + offset)
    assert result.cost / scale**4 == pytest.approx(ota.transport(gaussian(2), X, Y).cost, rel=5e-3)


def test_data_frames_in_any_row_and_column_order_give_the_same_answer():
    X, Y = pair()
    source = pd.DataFrame(X[::-1], columns=["a", "b"])
    result = ota.penalized_transport(RING, source, pd.DataFrame(Y[:, ::-1], columns=["b", "a"]))
    np.testing.assert_array_equal(result.end, solved().end)
    np.testing.assert_array_equal(source, pair()[0][::-1])


def test_result_pickles_and_prints_briefly():
    result = pickle.loads(pickle.dumps(solved()))
    np.testing.assert_array_equal(result.path(0.3), solved().path(0.3))
    assert repr(result) == f"PenalizedTransport(20 paths, cost={result.cost:.4g}, converged=True)"


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"L": ota.Ring(0.1)}, TypeError, "L is a Ring"),
        ({"X": [[1, 0], [np.nan, 0]]}, ValueError, "X has NaN in row 1"),
        ({"Y": np.ones((3, 3))}, ValueError, "Y has points of dimension 3"),
        ({"Y": np.ones((0, 2))}, ValueError, "Y is empty"),
        ({"n_paths": 0}, ValueError, "n_paths is 0"),
        ({"n_paths": 2.5}, TypeError, "n_paths must be an integer"),
        ({"n_paths": 10**6}, ValueError, "max_memory"),
        ({"features": "cubic"}, ValueError, "features is 'cubic'"),
        ({"statistics": None}, ValueError, "statistics is None"),
        ({"optimizer": "adam"}, ValueError, "optimizer is 'adam'"),
        ({"max_iter": 0}, ValueError, "max_iter is 0"),
    ],
)
def test_bad_input_is_refused_by_name(change, error, message):
    X, Y = pair()
    with pytest.raises(error, match=message):
        ota.penalized_transport(**{"L": RING, "X": X, "Y": Y} | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"t": 1.5}, "t has values"), ({"by": "speed"}, "by is"), ({"anchors": [1, 2, 3]}, "anchors")],
)
def test_bad_path_requests_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        solved().path(**{"t": 0.5} | options)
