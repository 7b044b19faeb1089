"""A Lagrangian in a saved file. A user's own function is not stored; some of its values are."""

from typing import Any, NoReturn

import numpy as np

from ot_action._archive import Record, stored, stored_columns
from ot_action._arrays import TINY, Array
from ot_action._inputs.points import as_masses
from ot_action.densities.base import BaseDensity
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.mixture import Gaussian, GaussianMixture, as_covariances
from ot_action.densities.ring import Ring
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian
from ot_action.lagrangians.density import DensityLagrangian

WITNESSES = 16  # states at which L is recorded, to tell it from another
SAME = 1e-6  # relative: more than another machine's rounding
MIXTURES = {kind.__name__: kind for kind in (Gaussian, GaussianMixture, KernelDensity)}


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
    """`X` and `Y` are points where it is defined."""
    if isinstance(L, Absent):
        return L._record
    x, y = (cloud[np.linspace(0, len(cloud) - 1, WITNESSES).astype(int)] for cloud in (X, Y))
    v, w = np.vstack([y - x, x - y]), np.vstack([x, y])
    with np.errstate(all="ignore"):
        record: Record = {"origin": L._origin, "witness": {"v": v, "w": w, "value": L(v, w)}}
    if type(L) is DensityLagrangian and (density := _density_record(L.density)):
        settings = {"alpha": L.alpha, "floor": L.floor, "ceiling": L.ceiling, "reason": L.reason}
        record |= {"density": density | {"columns": L._columns}, **settings}
    return record


def restore_lagrangian(record: Record) -> tuple[BaseLagrangian, Record]:
    """The stored one or a stand-in, and the witness for `check_same`."""
    origin = stored(record, "origin", float, (None,))
    shape = 2 * WITNESSES, len(origin)
    witness = {name: stored(record["witness"], name, float, shape) for name in "vw"}
    witness["value"] = stored(record["witness"], "value", float, shape[:1], bounded=False)
    if record.keys() == {"origin", "witness"}:
        return Absent({"origin": origin, "witness": witness}), witness
    density = _restore_density(record["density"], len(origin))
    density._columns = stored_columns(record["density"], len(origin))
    alpha, floor = stored(record, "alpha"), stored(record, "floor")
    ceiling = None if record["ceiling"] is None else stored(record, "ceiling")
    L = DensityLagrangian(density, alpha, floor=floor, ceiling=ceiling)
    L._reason = stored(record, "reason", str)
    return L, witness


def check_same(L: BaseLagrangian, witness: Record) -> None:
    """Refuse a Lagrangian that is not the one a result was solved under."""
    check_lagrangian(L)
    v, w, value = witness["v"], witness["w"], witness["value"]
    sizes = np.nan_to_num(np.abs(value), posinf=0)
    slack = SAME * np.median(sizes)  # for a value whose terms cancel
    if L.dim != v.shape[1] or not np.allclose(L(v, w), value, SAME, slack, equal_nan=True):
        raise ValueError("L is not the Lagrangian that this result was solved under.")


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


def _restore_density(record: Record, dim: int) -> BaseDensity:
    kind = record["kind"]
    if kind == "Ring":
        stored(record, "dim", int, low=dim, high=dim)
        return Ring(record["sigma"], record["radius"], arc=record["arc"], dim=dim)
    # The constructors refuse some samples that an earlier release took.
    mixture, means = object.__new__(MIXTURES[kind]), stored(record, "means", float, (None, dim))
    if isinstance(mixture, KernelDensity):
        mixture._bandwidth = stored(record, "bandwidth", low=TINY)
        mixture._log_total = stored(record, "log_total")
        covariances = mixture._bandwidth**2 * np.eye(dim)[None]
    else:
        covariances = stored(record, "covariances", float, (None, dim, dim))
    count = 1 if len(covariances) == 1 else len(means)
    weights, _ = as_masses(record["weights"], "weights", len(means))
    mixture._set_up(means, as_covariances(covariances, "covariances", count, dim), weights)
    return mixture
