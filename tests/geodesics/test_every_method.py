"""One quick solve for each router and each linear system, against a closed form."""

import numpy as np
import pytest
from common import FLAT

import ot_action as ota
from ot_action.geodesics.refining._banded import BandedSystem
from ot_action.geodesics.refining._newton import System
from ot_action.geodesics.routing import Router

pytestmark = pytest.mark.minimum


def ends(dim):
    return np.linspace(0.2, 0.5, dim), np.linspace(-0.7, 1.4, dim + 1)[1:]


def hyperbolic(x, y):
    return np.arccosh(1 + ((x - y) ** 2).sum() / (2 * x[-1] * y[-1])) ** 2 / 2


def half_space(dim, **options):
    return ota.DensityLagrangian(ota.Density(lambda w: 2 * np.log(w[..., -1]), dim, **options))


def swing(x, y):
    return ((x @ x + y @ y) * np.cos(1) - 2 * x @ y) / (2 * np.sin(1))


def guide(dim):
    return np.random.default_rng(0).uniform(0.1, 2, (100, dim))


AS_METRIC = ota.MetricLagrangian(lambda w: np.eye(3) / w[..., -1, None, None] ** 2 / 2, 3)
SPRING = ota.Lagrangian(lambda v, w: (v**2 - w**2).sum(-1) / 2, 2)
# The router, the system, the Lagrangian, its closed form, and whether a route is given.
CASES = [
    ("Router", "PlanarSystem", FLAT, lambda x, y: ((x - y) ** 2).sum() / 2, False),
    ("Router", "CrossSystem", half_space(1), hyperbolic, False),
    ("RoadmapRouter", "PlanarSystem", half_space(2), hyperbolic, False),
    ("Router", "PlanarSystem", half_space(2), hyperbolic, True),
    ("RelaxingRouter", "CrossSystem", half_space(4, guide=guide(4)), hyperbolic, False),
    ("Router", "KrylovSystem", half_space(10), hyperbolic, False),
    ("MultistartRouter", "PacedSystem", AS_METRIC, hyperbolic, False),
    ("MultistartRouter", "PacedSystem", AS_METRIC, hyperbolic, True),
    ("RoadmapRouter", "FreeSystem", SPRING, swing, False),
]


def descendants(kind):
    return {one for child in kind.__subclasses__() for one in (child, *descendants(child))}


def note_callers(monkeypatch, base, name, kinds):
    """Collect the classes of the objects that call this method."""
    for kind, method in [(kind, getattr(kind, name)) for kind in {base, *descendants(base)}]:

        def noting(self, *arguments, method=method):
            kinds.add(type(self).__name__)
            return method(self, *arguments)

        monkeypatch.setattr(kind, name, noting)


@pytest.mark.parametrize(
    ("router", "system", "L", "cost", "is_given"), CASES, ids=["-".join(case[:2]) for case in CASES]
)
def test_each_finds_the_closed_form(router, system, L, cost, is_given, monkeypatch):
    routers, systems = set(), set()
    note_callers(monkeypatch, Router, "routes", routers)
    note_callers(monkeypatch, System, "__init__", systems)
    x, y = ends(L.dim)
    found = ota.geodesic(L, x, y, initial=[(x + y) / 2] if is_given else None)
    assert (routers, systems) == ({router}, {system})
    assert found.cost == pytest.approx(cost(x, y), rel=1e-6)


def test_none_is_left_out():
    kinds = {Router} | descendants(Router) | descendants(System) - {BandedSystem}  # abstract
    assert {name for case in CASES for name in case[:2]} == {kind.__name__ for kind in kinds}
