import numpy as np
import pandas as pd
import pytest

from ot_action.paper.penalty import Penalty

pytestmark = pytest.mark.minimum


def clouds(dim=2, m=17, n=23):
    rng = np.random.default_rng(dim)
    return 0.3 + 1.2 * rng.standard_normal((m, dim)), rng.standard_normal((n, dim))


def differences(function, points, step=1e-6):
    pushes = step * np.eye(points.size).reshape(-1, *points.shape)
    slopes = [function(points + push) - function(points - push) for push in pushes]
    return np.reshape(slopes, points.shape) / (2 * step)


def quadratics(y):
    return np.column_stack([y, y[:, 0] ** 2, y[:, 0] * y[:, 1], y[:, 1] ** 2])


def test_recomputed_penalty_is_the_fit_of_a_regression_of_the_labels():
    W, X = clouds()
    f = np.repeat([1 / len(W), -1 / len(X)], [len(W), len(X)])
    G = np.column_stack([np.ones(len(f)), quadratics(np.vstack([W, X]))])
    fitted = G @ np.linalg.lstsq(G, f)[0]
    assert Penalty(X, statistics="recomputed")(W) == pytest.approx(fitted @ fitted, rel=1e-10)


def test_frozen_penalty_is_a_mahalanobis_distance_between_means():
    W, X = clouds()
    reference = clouds(m=40)[0]
    gap = quadratics(W).mean(axis=0) - quadratics(X).mean(axis=0)
    scatter = len(reference) * np.cov(quadratics(reference).T, bias=True)
    expected = gap @ np.linalg.solve(scatter, gap)
    assert Penalty(X, reference=reference)(W) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("statistics", ["frozen", "recomputed"])
@pytest.mark.parametrize("n_kernels", [0, 4])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_gradient_matches_differences(dim, n_kernels, statistics):
    W, X = clouds(dim)
    penalty = Penalty(X, n_kernels, statistics=statistics)
    expected = differences(penalty, W)
    assert np.abs(penalty.gradient(W) - expected).max() < 1e-5 * np.abs(expected).max()


def test_gradient_is_exact_when_the_svd_drops_real_directions():
    W, X = clouds()
    truncated = Penalty(X, statistics="recomputed", reference=X[:4])
    assert "rank 3" in repr(truncated)
    assert truncated(W) < 0.99 * Penalty(X, statistics="recomputed")(W)
    np.testing.assert_allclose(truncated.gradient(W), differences(truncated, W), atol=1e-9)


def test_only_kernels_tell_clumps_from_a_cloud_with_their_moments():
    X = clouds(n=200)[1]
    corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    clumps = X.mean(axis=0) + corners @ np.linalg.cholesky(np.cov(X.T, bias=True)).T
    fresh = np.random.default_rng(9).standard_normal((200, 2))
    assert Penalty(X)(clumps) < 1e-25
    assert Penalty(X, 16)(clumps) > 5 * Penalty(X, 16)(fresh)


@pytest.mark.parametrize("statistics", ["frozen", "recomputed"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e7)])
def test_units_and_offsets_do_not_matter(scale, offset, statistics):
    W, X = clouds()
    moved = Penalty(scale * X + offset, 4, statistics=statistics)(scale * W + offset)
    assert moved == pytest.approx(Penalty(X, 4, statistics=statistics)(W), rel=1e-6)


def test_weight_follows_the_appendix():
    W, X = clouds()
    penalty, momenta = Penalty(X), np.cos(W)
    slope = differences(lambda points: penalty(points) ** 0.5, W)
    expected = np.linalg.norm(momenta) / (2 * 0.01 * np.linalg.norm(slope))
    assert penalty.weight(W, momenta, 0.01) == pytest.approx(expected, rel=1e-6)


def test_weight_on_the_sample_itself_is_the_limit_along_the_push():
    X = clouds()[1]
    penalty, momenta = Penalty(X), np.cos(X)
    nearby = penalty.weight(X - 1e-4 * momenta, momenta, 0.01)
    assert penalty.weight(X, momenta, 0.01) == pytest.approx(nearby, rel=1e-2)


def test_data_frames_are_aligned_by_name():
    W, X = clouds()
    penalty = Penalty(pd.DataFrame(X, columns=["a", "b"]))
    assert penalty(pd.DataFrame(W[:, ::-1], columns=["b", "a"])) == pytest.approx(Penalty(X)(W))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda W, X: Penalty(X[:0]), "sample is empty"),
        (lambda W, X: Penalty(X, -1), "n_kernels is -1"),
        (lambda W, X: Penalty(X, statistics="fixed"), "statistics is 'fixed'"),
        (lambda W, X: Penalty(X, reference=X[:1]), "reference has no spread"),
        (lambda W, X: Penalty(X)(W[:, :1]), "points has points of dimension 1"),
        (lambda W, X: Penalty(X).gradient(W * np.nan), "points has NaN"),
        (lambda W, X: Penalty(X).weight(W, X, 0.1), "momenta has 23 rows"),
        (lambda W, X: Penalty(X).weight(W, W, 0), "sigma is 0"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call(*clouds())
