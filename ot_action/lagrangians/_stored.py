"""A Lagrangian in a saved file. A user's own function is not stored; some of its values are."""

from typing import Any, NoReturn

import numpy as np

from ot_action._archive import Record
from ot_action._arrays import Array
from ot_action._checks import Columns
from ot_action.densities.base import BaseDensity
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.mixture import Gaussian, GaussianMixture
from ot_action.densities.ring import Ring
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian
from ot_action.lagrangians.density import DensityLagrangian

WITNESSES = 16  # states at which L is recorded, to tell it from another
SAME = 1e-6  # relative: more than another machine's rounding


class Absent(BaseLagrangian):
    """Stands in for a function that `load` was not given, until something needs it."""

    def __init__(self, record: Record) -> None:
        self._record, self._origin = record, record["origin"]
        self.dim = len(self._origin)

    def __repr__(self) -> str:
        return f"<a Lagrangian that was not stored, dim={self.dim}>"

    def _refuse(self, *_: Any) -> NoReturn:
        raise ValueError(
            "This needs the Lagrangian, which has a function of your own and so was not stored; "
            "pass it to load, as load(path, L=L)."
        )

    def _integrand(self, v: Array, w: Array) -> NoReturn:
        self._refuse()

    def _jet(self, v: Array, w: Array, scale: Array | None) -> NoReturn:
        self._refuse()

    def _check_endpoints(self, points: Array, name: str) -> NoReturn:
        self._refuse()


def lagrangian_record(L: BaseLagrangian, X: Array, Y: Array) -> Record:
    """`X` and `Y`, measured from its origin, are points where it is defined."""
    if isinstance(L, Absent):
        return L._record
    x, y = (cloud[np.linspace(0, len(cloud) - 1, WITNESSES).astype(int)] for cloud in (X, Y))
    v, w = np.vstack([y - x, x - y]), np.vstack([x, y]) + L._origin
    record: Record = {"origin": L._origin, "witness": {"v": v, "w": w, "value": L(v, w)}}
    if type(L) is DensityLagrangian and (density := _density_record(L.density)):
        settings = {"alpha": L.alpha, "floor": L.floor, "ceiling": L.ceiling, "reason": L.reason}
        record |= {"density": density | {"columns": L._columns}, **settings}
    return record


def restore_lagrangian(record: Record) -> BaseLagrangian:
    """The stored one, or a stand-in."""
    if "density" not in record:
        return Absent(record)
    density = _restore_density(record["density"])
    density._columns = as_names(record["density"]["columns"])
    L = DensityLagrangian(
        density, record["alpha"], floor=record["floor"], ceiling=record["ceiling"]
    )
    L._reason = record["reason"]
    return L


def check_same(L: BaseLagrangian, witness: Record) -> None:
    """Refuse a Lagrangian that is not the one a result was solved under."""
    check_lagrangian(L)
    v, w, value = witness["v"], witness["w"], witness["value"]
    slack = SAME * np.median(np.abs(np.nan_to_num(value)))  # for a value whose terms cancel
    if L.dim != v.shape[1] or not np.allclose(L(v, w), value, SAME, slack, equal_nan=True):
        raise ValueError("L is not the Lagrangian that this result was solved under.")


def as_names(stored: Any) -> Columns:
    """JSON has lists where there were tuples."""
    if stored is None:
        return None
    return tuple(as_names(name) if isinstance(name, list) else name for name in stored)


def _density_record(density: BaseDensity) -> Record | None:
    shape: Record
    if type(density) is Ring:
        arc = None if density._mixture is None else density._angles
        shape = {"sigma": density.sigma, "radius": density.radius, "arc": arc, "dim": density.dim}
        return {"kind": "Ring", **shape}
    if type(density) is KernelDensity:
        shape = {"bandwidth": density.bandwidth, "log_total": density._log_total}
        return {"kind": "KernelDensity", **shape, **_components(density)}
    if type(density) is GaussianMixture or type(density) is Gaussian:
        shape = {"covariances": density._covariances}
        return {"kind": type(density).__name__, **shape, **_components(density)}
    return None


def _components(mixture: GaussianMixture) -> Record:
    return {"means": mixture.means, "weights": mixture.weights}


def _restore_density(record: Record) -> BaseDensity:
    if record["kind"] == "Ring":
        return Ring(record["sigma"], record["radius"], arc=record["arc"], dim=record["dim"])
    means, weights = record["means"], record["weights"]
    if record["kind"] == "KernelDensity":
        return KernelDensity(means, record["bandwidth"], weights)._with_total(record["log_total"])
    if record["kind"] == "Gaussian":
        return Gaussian(means[0], record["covariances"][0])
    shape = (*means.shape, means.shape[1])
    return GaussianMixture(means, np.broadcast_to(record["covariances"], shape), weights)
