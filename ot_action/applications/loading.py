"""`load`: a saved result back from its file, with every entry checked and old formats converted."""

from typing import Any, NoReturn

import numpy as np
from scipy.sparse import csr_array

from ot_action._core.archive import FileName, Record, blaming, open_archive, stored, stored_columns
from ot_action._core.arrays import TINY, Array, Indices, lattice, sorted_order, totals
from ot_action._inputs.points import Points, as_masses
from ot_action._inputs.times import Timeline
from ot_action._inputs.values import MAX_MEMORY, as_memory_limit, as_tolerance, check_choice
from ot_action.courses._observations import Observations
from ot_action.courses.result import CoursePairing, TimeCourse
from ot_action.densities.base import BaseDensity
from ot_action.densities.kernel import Kernel, KernelDensity
from ot_action.densities.mixture import Gaussian, GaussianMixture, as_covariances
from ot_action.densities.ring import Ring
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.result import Geodesic
from ot_action.lagrangians.base import WITNESSES, BaseLagrangian, check_lagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._entropic import Softness
from ot_action.transports._planner import Pairing
from ot_action.transports.exact import check_options
from ot_action.transports.result import Problem, Transport

SAME = 1e-6  # relative: more than another machine's rounding
MIXTURES = {kind.__name__: kind for kind in (Gaussian, GaussianMixture, KernelDensity)}

MOST_NODES = 65  # of a piece: far more than are written, and a rule's tables go as their square
JOINED = 1e-6  # of the coordinates: how far rounding may leave a path from its ends
SHIFTED = 1e-12  # relative: format 1 stores an interval's points less an origin


def load(
    path: FileName, L: BaseLagrangian | None = None, *, max_memory: float = MAX_MEMORY
) -> Transport | TimeCourse:
    """Open what `Transport.save` or `TimeCourse.save` wrote, in this or an earlier version.

    Nothing is solved again, and nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
    L : DensityLagrangian, MetricLagrangian or Lagrangian, optional
        The package's own densities are in the file, but a function of yours is not. Only
        `Transport.map` and `TimeCourse.validate` need it. Another geometry is refused.
    max_memory : float
        Refuse a file that would unpack to more bytes than this.

    Returns
    -------
    Transport or TimeCourse

    Raises
    ------
    ValueError
        If the file is truncated or damaged, is another program's, is of a newer format, or is
        over `max_memory`.

    Examples
    --------
    >>> import tempfile
    >>> result = ota.transport(ota.DensityLagrangian(ota.Ring(0.1)), [[1, 0]], [[0, 1]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/turn.npz")
    ...     ota.load(f"{folder}/turn.npz").interpolate(0.5)[0].round(2)
    array([[0.69, 0.69]])
    """
    with open_archive(path, as_memory_limit(max_memory)) as (kind, record):
        with blaming(path):
            _upgrade(kind, record)
            own, witness = _restore_lagrangian(record["L"])
        if L is not None:
            _check_same(L, witness)
        with blaming(path):
            restore = {"Transport": _restore_transport, "TimeCourse": _restore_course}[kind]
            return restore(record, own if L is None else L)  # type: ignore[return-value]


class Absent(BaseLagrangian):
    """Stands in for a function that `load` was not given, until something needs it."""

    def __init__(self, record: Record) -> None:
        self._stored, self._origin, self.dim = record, record["origin"], len(record["origin"])

    def __repr__(self) -> str:
        return f"<a Lagrangian that was not stored, dim={self.dim}>"

    def _record(self, X: Array, Y: Array) -> Record:
        return self._stored

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "This needs the Lagrangian, which has a function of your own and so was not stored; "
            "pass it to load, as load(path, L=L)."
        )

    _integrand = _jet = _check_endpoints = _refuse


def _upgrade(kind: str, record: Record) -> None:
    """Turn the record of an older format into today's, in place."""
    version, is_course = record["version"], kind == "TimeCourse"
    intervals = list(record["transports"].values()) if is_course else []
    if is_course and version < 2:
        record["observations"]["index"] = None
    if is_course and version < 3:
        record["adapts"] = False
        for interval in intervals:
            interval["L"] = None
    if version < 4:
        # Only a course that had fitted its own geometry treated it as one, and smoothed.
        is_fitted = is_course and stored(record, "adapts", bool)
        for L in (owner["L"] for owner in (record, *intervals)):
            if L is not None and "density" in L:
                L["is_fitted"] = is_fitted
                L["density"]["kernel"] = "gaussian"
        if is_course and not is_fitted and record["options"]["pairing"] == "auto":
            record["options"]["pairing"] = intervals[0]["pairing"]  # as it meant, for `validate`


def _restore_course(record: Record, L: BaseLagrangian) -> TimeCourse:
    seen, given = _restore_observations(record["observations"], L.dim), record["options"]
    options = {key: given[key] for key in ("reg", "unbalanced", "normalize", "tol", "max_memory")}
    check_options(**options)
    check_choice(given["pairing"], "pairing", CoursePairing)
    options |= _restore_options(given) | {"pairing": given["pairing"]}
    course = TimeCourse(seen, L, options)
    for snapshot in range(len(course.times) - 1):
        interval = record["transports"][str(snapshot)]
        geometry = L if interval["L"] is None else _restore_lagrangian(interval["L"])[0]
        course._solved[snapshot] = result = _restore_transport(interval, geometry)
        for k, own in enumerate((result._problem.X, result._problem.Y)):
            points = seen.cloud(snapshot + k).points
            slack = SHIFTED * (np.abs(points).max() + np.abs(L._origin).max())
            if own.shape != points.shape or (np.abs(own - points) > slack).any():
                raise ValueError("its transports do not fit its table")
    return course


def _restore_observations(record: Record, dim: int) -> Observations:
    values = stored(record, "points", float, (None, dim))
    each, names = (len(values),), tuple(record["names"])
    index = None if record["index"] is None else stored(record, "index", str, each)
    times = stored(record, "times", float, (len(set(names)),))
    snapshot = stored(record, "stage", int, each, low=0, high=len(times) - 1)
    weights, growth = (stored(record, key, float, each, low=0) for key in ("weights", "growth"))
    is_timeline = len(names) == len(times) > 1 and (np.diff(times) > 0).all()
    if not (is_timeline and totals(snapshot, weights, len(times)).all()):
        raise ValueError("its times do not fit its points")
    points = Points(values, stored_columns(record, dim), index)
    return Observations(points, Timeline(names, times, snapshot), weights, growth)


def _restore_transport(record: Record, L: BaseLagrangian) -> Transport:
    points, summary, solved = record["points"], record["summary"], dict[str, Any]()
    origin = stored(points, "origin", float, (L.dim,))
    X, Y = (stored(points, name, float, (None, L.dim)) + origin for name in "XY")
    plan = _restore_plan(record["plan"], len(X), len(Y))
    check_choice(record["pairing"], "pairing", Pairing)
    columns, options = stored_columns(points, L.dim), _restore_options(record["options"])
    converged = stored(summary, "converged", bool)
    penalty = stored(record, "unbalanced", low=TINY, high=np.inf)
    if plan.nnz:
        i, j = plan.tocoo().coords
        matching = stored(record, "matching", int, (len(X),), low=0, high=len(Y) - 1)
        if (matching[i] == j).sum() < len(np.unique(i)):
            raise ValueError("its matching does not fit its plan")
        solved = {"paths": _restore_paths(record["paths"], X[i], Y[j], L), "matching": matching}
    return Transport(
        stored(summary, "cost"),
        plan,
        converged,
        stored(summary, "gap", bounded=False),
        stored(summary, "gap_proved", bool),
        stored(summary, "n_geodesics", int, low=0),
        Problem(L, X, Y, columns, **options, pairing=record["pairing"]),
        stored(record, "potentials", float, (len(Y),), low=-np.inf, high=np.inf, bounded=converged),
        Softness(stored(record, "reg", low=0), penalty),
        solved,
    )


def _restore_options(record: Record) -> dict[str, Any]:
    """Those that every solve takes."""
    if (n_jobs := None if record["n_jobs"] is None else stored(record, "n_jobs", int)) == 0:
        raise ValueError("its 'n_jobs' is 0")
    max_memory = stored(record, "max_memory", low=TINY, high=np.inf)
    return {"tol": as_tolerance(stored(record, "tol")), "n_jobs": n_jobs, "max_memory": max_memory}


def _restore_plan(record: Record, n: int, m: int) -> csr_array:
    """SciPy's own check can crash on rows that run backwards."""
    mass = stored(record, "mass", float, (None,), low=0)
    target = stored(record, "target", int, mass.shape, low=0, high=m - 1)
    first = stored(record, "first", int, (n + 1,), low=0, high=len(mass))
    is_tiled = min(n, m) and (first[0], first[-1]) == (0, len(mass)) and (np.diff(first) >= 0).all()
    if not (is_tiled and (plan := csr_array((mass, target, first), (n, m))).has_canonical_format):
        raise ValueError("the rows of its plan are out of order")
    return plan


def _restore_lagrangian(record: Record) -> tuple[BaseLagrangian, Record]:
    """The stored one or a stand-in, and the witness for `_check_same`."""
    origin = stored(record, "origin", float, (None,))
    shape = 2 * WITNESSES, len(origin)
    witness = {name: stored(record["witness"], name, float, shape) for name in "vw"}
    witness["value"] = stored(record["witness"], "value", float, shape[:1], bounded=False)
    if record.keys() == {"witness"}:  # the origin is an array, and so is not listed
        return Absent({"origin": origin, "witness": witness}), witness
    density = _restore_density(record["density"], len(origin))
    density._columns = stored_columns(record["density"], len(origin))
    alpha, floor = stored(record, "alpha"), stored(record, "floor")
    ceiling = None if record["ceiling"] is None else stored(record, "ceiling")
    L = DensityLagrangian(density, alpha, floor=floor, ceiling=ceiling)
    L._reason = stored(record, "reason", str)
    L._is_fitted = stored(record, "is_fitted", bool)
    return L, witness


def _check_same(L: BaseLagrangian, witness: Record) -> None:
    """Refuse a Lagrangian that is not the one a result was solved under."""
    check_lagrangian(L)
    v, w, value = witness["v"], witness["w"], witness["value"]
    sizes = np.nan_to_num(np.abs(value), posinf=0)
    slack = SAME * np.median(sizes)  # for a value whose terms cancel
    if L.dim != v.shape[1] or not np.allclose(L(v, w), value, SAME, slack, equal_nan=True):
        raise ValueError("L is not the Lagrangian that this result was solved under.")


def _restore_density(record: Record, dim: int) -> BaseDensity:
    kind = record["kind"]
    if kind == "Ring":
        stored(record, "dim", int, low=dim, high=dim)
        return Ring(record["sigma"], record["radius"], arc=record["arc"], dim=dim)
    # The constructors refuse some samples that an earlier release took.
    mixture, means = object.__new__(MIXTURES[kind]), stored(record, "means", float, (None, dim))
    if isinstance(mixture, KernelDensity):
        mixture._bandwidth = stored(record, "bandwidth", low=TINY)
        check_choice(record["kernel"], "kernel", Kernel)
        mixture._kernel = record["kernel"]
        mixture._log_total = stored(record, "log_total")
        covariances = mixture._bandwidth**2 * np.eye(dim)[None]
    else:
        covariances = stored(record, "covariances", float, (None, dim, dim))
    count = 1 if len(covariances) == 1 else len(means)
    weights, _ = as_masses(record["weights"], "weights", len(means))
    mixture._set_up(means, as_covariances(covariances, "covariances", count, dim), weights)
    return mixture


@np.errstate(all="ignore")
def _restore_paths(record: Record, x: Array, y: Array, L: BaseLagrangian) -> Geodesic:
    """Those from the rows of `x` to those of `y`. Compiled loops will trust their shapes."""
    n, dim = x.shape
    start, first = stored(record, "start", float, (n, dim)), stored(record, "first", int, (n + 1,))
    nodes = stored(record, "nodes", float, (None, None, dim), bounded=False)
    pieces, count, _ = nodes.shape
    is_tiled = (first[0], first[-1]) == (0, pieces) and (first[1:] > first[:-1]).all()
    if not (is_tiled and 2 <= count <= MOST_NODES):
        raise ValueError("its paths do not fit its plan")
    duration = stored(record, "duration", float, (pieces,), bounded=False)
    rate = stored(record, "rate", float, (pieces, count), bounded=False)
    paths = Paths(start, first, nodes, duration)

    cost, error = (stored(record, name, float, (n,), bounded=False) for name in ("cost", "error"))
    grad_x, grad_y = (stored(record, f"grad_{end}", float, (n, dim), bounded=False) for end in "xy")
    converged = stored(record, "converged", bool, (n,))
    order = stored(record, "order", int, (n,), low=0)
    found = Geodesic(cost, error, converged, grad_x, grad_y, order, paths, rate, L, L._columns)
    if not _joins(found, x, y, L._origin):
        found = found._take(_by_ends(x, paths.end, y))
        if not _joins(found, x, y, L._origin):
            raise ValueError("its paths do not join its points")
    return found


def _joins(found: Geodesic, x: Array, y: Array, origin: Array) -> bool:
    """Whether each path is finite and unbroken from `x` to `y`, unless it has not converged."""
    start, first, nodes, duration = paths = found._paths
    size = paths.total(np.abs(nodes).max(axis=(1, 2))) + (abs(x) + abs(origin)).max(axis=1)
    behind = np.roll(nodes[:, -1], 1, axis=0)
    behind[first[:-1]] = x - start
    slips = paths.total(np.abs(nodes[:, 0] - behind).max(axis=1))
    slips += np.abs(paths.end - y).max(axis=1)
    sums = found.cost + found.error + size + paths.total(duration + found._time_rate.sum(axis=1))
    return bool(((slips <= JOINED * size) & np.isfinite(sums))[found.converged].all())


def _by_ends(x: Array, ends: Array, y: Array) -> Indices:
    """The path for each pair, if those of one source are out of order.

    They may be in a file of format 1 that was written under SciPy 1.13.
    """
    oblique = lattice(2, x.shape[1])[1]  # along which no two targets lie level
    listed, wanted = (sorted_order(np.column_stack([x, side @ oblique])) for side in (ends, y))
    return listed[wanted.argsort()]
