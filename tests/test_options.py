"""`tol`, `n_jobs` and `max_iter` mean the same in every function, and reach every solve."""

from functools import partial

import numpy as np
import pytest
from common import RING, ring_cloud

import ot_action as ota
from ot_action.geodesics.solver import Solver
from ot_action.paper.descent import gradient_descent
from ot_action.paper.shooting import single_shooting

RNG = np.random.default_rng(0)
CLOUDS = [ring_cloud(angle, 8, RNG, 0.05) for angle in (0, 1, 2)]
X, Y = CLOUDS[:2]
TABLE = np.vstack(CLOUDS), np.arange(3).repeat(8)
LINE = ota.DensityLagrangian(ota.Gaussian([0], 1))


def use_transport(**options):
    result = ota.transport(RING, X, Y, **options)
    return result.interpolate(0.5), result.map(X + 0.01)


CALLS = {
    "geodesic": partial(ota.geodesic, RING, X, Y),
    "cost_matrix": partial(ota.cost_matrix, RING, X, Y),
    "transport": use_transport,
    "screened on a line": partial(ota.transport, LINE, *RNG.normal(size=(2, 120, 1))),
    "penalized_transport": partial(ota.penalized_transport, RING, X, Y),
    "distance_matrix": partial(ota.distance_matrix, RING, CLOUDS),
    "cluster": partial(ota.cluster, RING, CLOUDS, 2),
    "penalized cluster": partial(ota.cluster, RING, CLOUDS, 2, method="penalized"),
    "barycenter": partial(ota.barycenter, RING, CLOUDS),
    "fit_geometry": partial(ota.fit_geometry, *TABLE),
    "time_course": lambda **options: ota.time_course(*TABLE, RING, **options).at(0.5, smooth=True),
}


@pytest.fixture
def solves(monkeypatch):
    """The `tol` and `n_jobs` of every solver that is made."""
    seen, original = set(), Solver.__post_init__

    def spy(solver):
        seen.add((solver.tol, solver.n_jobs))
        original(solver)

    monkeypatch.setattr(Solver, "__post_init__", spy)
    return seen


@pytest.mark.parametrize("name", CALLS)
def test_every_solve_gets_the_callers_options(name, solves):
    CALLS[name](tol=3e-5, n_jobs=1)
    assert solves == {(3e-5, 1)}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(("option", "value"), [("tol", 0), ("tol", 2), ("n_jobs", 0)])
def test_bad_options_are_refused_by_name(name, option, value):
    with pytest.raises(ValueError, match=f"{option} is {value}"):
        CALLS[name](**{option: value})


@pytest.mark.parametrize(("method", "tol"), [("exact", 1e-6), ("penalized", 1e-4)])
def test_a_method_keeps_its_own_default_tolerance(method, tol, solves):
    ota.distance_matrix(RING, CLOUDS[:2], method=method)
    assert solves == {(tol, -1)}


@pytest.mark.parametrize("call", [ota.geodesic, ota.cost_matrix, ota.transport, ota.barycenter])
def test_the_default_tolerance_is_looser_only_under_a_fitted_geometry(call, solves):
    fitted = ota.fit_geometry(TABLE[0])
    clouds = [[X, Y]] if call is ota.barycenter else [X, Y]
    for L, tol in ((fitted, 1e-3), (ota.DensityLagrangian(fitted.density), 1e-6)):
        solves.clear()
        call(L, *clouds)
        assert solves == {(tol, -1)}


@pytest.mark.parametrize(
    "call",
    [
        partial(ota.barycenter, RING, CLOUDS, initial=X),
        partial(gradient_descent, LINE, [0], [1]),
        partial(single_shooting, LINE, [0], [2]),
    ],
)
def test_the_iteration_limit_is_named_when_it_is_reached(call):
    with pytest.warns(ota.ConvergenceWarning, match=" max_iter=1") as caught:
        assert not call(max_iter=1).converged
    assert len(caught) == 1
