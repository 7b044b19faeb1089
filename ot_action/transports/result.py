"""What `transport` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array

from ot_action._core.archive import FileName, Record, write_archive
from ot_action._core.arrays import TINY, Array, Indices, Nearest, inner, norm, totals
from ot_action._core.progress import progress
from ot_action._core.workers import one_blas_thread
from ot_action._inputs.points import as_points
from ot_action._inputs.values import Columns, as_floats, check_memory
from ot_action.geodesics.pairs import path_bytes
from ot_action.geodesics.result import Clock, Geodesic
from ot_action.geodesics.solver import Solver
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.outliers import check_endpoints
from ot_action.transports._entropic import EXACT, Softness
from ot_action.transports._planner import Pairing, pairing_solver

NEIGHBOURS = 12  # sources whose targets compete for a new point; those further off seldom win
ROUNDING = 1e-15  # of a point: what a file of format 1 may be off by, as it is shifted

SHARPEST = 1e-7  # entropy beside the costs, under which a plan is a forest and responds no more
LOOSEST = 1e-13  # entropy over penalty: fixes the constant that a balanced plan's potentials share


class Problem(NamedTuple):
    """What a result needs in order to solve more paths. Points are as the user gave them."""

    L: BaseLagrangian
    X: Array
    Y: Array
    columns: Columns
    tol: float
    n_jobs: int | None
    max_memory: float
    pairing: Pairing = "action"


@dataclass(frozen=True, eq=False, repr=False)
class Transport:
    """An optimal transport between two clouds, as returned by `transport`.

    Attributes
    ----------
    cost : float
        The plan's total action, without any entropy or marginal penalty.
    plan : scipy.sparse.csr_array, shape (n, m)
        The mass moved from each source to each target. It sums to 1 unless `unbalanced` was set,
        or `normalize` was false.
    converged : bool
        Whether the plan and its geodesics met the tolerance.
    gap : float
        How much cheaper the best plan might be, relative to `cost`. With `reg` or `unbalanced`,
        the miss in their optimality conditions: the fraction by which the masses would have to
        change for this plan to be the best.
    gap_proved : bool
        True if every pair was solved, so that the duals prove `gap`. False if it is an estimate.
    n_geodesics : int
        How many pairs were solved.
    """

    cost: float
    plan: csr_array
    converged: bool
    gap: float
    gap_proved: bool
    n_geodesics: int
    _problem: Problem
    _potentials: Array
    _softness: Softness
    # Python 3.11's cached_property would hold one lock for all instances during a solve.
    _solved: dict[str, Any]

    @property
    def matching(self) -> Indices:
        """The target that gets most of each source's mass; for a massless one, that of `map`."""
        if "matching" not in self._solved:
            targets, idle = self._heaviest.copy(), np.diff(self.plan.indptr) == 0
            if idle.any():
                with one_blas_thread():
                    targets[idle] = self._best_targets(self._problem.X[idle], have_mass=False)
            self._solved["matching"] = targets
        return self._solved["matching"].copy()

    @property
    def paths(self) -> Geodesic:
        """One path for each entry of `plan`, ordered as ``plan.tocoo()``; solved on first use."""
        if "paths" not in self._solved:
            self._solved.setdefault("paths", self._paths_of(np.arange(self.plan.nnz)))
        return self._solved["paths"]

    @property
    def grad_x(self) -> Array:
        """The gradient of `cost` in the sources, ``(n, d)``, under a fixed geometry.

        It allows for the mass that shifts in a plan with `reg` or `unbalanced`. Where two plans
        tie, it is that of the one returned. Columns are in the order of the paths' coordinates.
        With ``pairing="graph"``, that shift is estimated as if the action had chosen the pairs.
        """
        return self._gradients()[0].copy()

    @property
    def grad_y(self) -> Array:
        """The same in the targets, ``(m, d)``."""
        return self._gradients()[1].copy()

    def interpolate(self, t: float, by: Clock = "time") -> tuple[Array, Array]:
        """The cloud part of the way from source to target.

        Parameters
        ----------
        t : float
            From 0, the source, to 1, the target.
        by : {"time", "arclength"}
            The clock, as in `Geodesic.path`.

        Returns
        -------
        points : ndarray, shape (k, d)
            One for each entry of the plan.
        weights : ndarray, shape (k,)
            Their masses.
        """
        if as_floats(t, "t").ndim:
            raise ValueError("t must be one number; for several times use paths.path(t).")
        return self.paths.path(t, by), self.plan.data.copy()

    def map(self, new_points: ArrayLike) -> Array:
        """Carry unseen points to the target cloud.

        A point x goes to the target y that minimises c(x, y) less y's dual potential, the rule that
        the optimal plan itself obeys. The targets tried are those of the nearest sources. Images
        are rows of the target cloud, so they lie on the data.

        Parameters
        ----------
        new_points : array_like, shape (k, d) or (d,)

        Returns
        -------
        ndarray, of the same shape
        """
        L, _, Y, columns, *_ = self._problem
        with one_blas_thread():
            points = as_points(new_points, "new_points", L.dim, columns, shown=True).values
            check_endpoints(L, points - L._origin, "new_points")
            images = Y[self._best_targets(points, have_mass=True)]
        is_flat = np.ndim(new_points) < 2 and np.prod(np.shape(new_points)) == images.size
        return images.reshape(np.shape(new_points)) if is_flat else images

    def save(self, path: FileName) -> None:
        """Write the result, with its paths and its geometry, to one ``.npz`` file for `load`.

        An existing file is replaced in one step, or not at all, and keeps its permissions.
        """
        L, X, Y = self._problem[:3]
        write_archive(path, "Transport", lambda: self._record() | {"L": L._record(X, Y)})

    def _record(self) -> Record:
        """All but the Lagrangian."""
        (L, X, Y, columns, tol, n_jobs, max_memory, pairing), plan = self._problem, self.plan
        summary = "cost", "converged", "gap", "gap_proved", "n_geodesics"
        return {
            "summary": {name: getattr(self, name) for name in summary},
            "plan": {"mass": plan.data, "target": plan.indices, "first": plan.indptr},
            "points": {"X": X, "Y": Y, "origin": np.zeros(L.dim), "columns": columns},
            "options": {"tol": float(tol), "n_jobs": n_jobs, "max_memory": float(max_memory)},
            "pairing": pairing,
            "reg": self._softness.reg,
            "unbalanced": self._softness.penalty,
            "potentials": self._potentials,
            "matching": self.matching if self.plan.nnz else None,
            "paths": self.paths._record() if self.plan.nnz else None,
        }

    def _paths_of(self, entries: Indices) -> Geodesic:
        """For some entries of the plan, without solving the others."""
        self._require_mass()
        if "paths" in self._solved:
            return self._solved["paths"]._take(entries)
        L, X, Y, _, tol, n_jobs, max_memory, _ = self._problem
        check_memory(len(entries) * path_bytes(L), max_memory, f"{len(entries)} paths")
        i, j = (index[entries].astype(np.int64) for index in self.plan.tocoo().coords)
        with one_blas_thread(), progress(None):
            solver = Solver(L, X - L._origin, Y - L._origin, tol, n_jobs)
            paths = solver.geodesics(i, j)
        solver.report()
        return paths

    def _gradients(self) -> list[Array]:
        """A small move leaves an exact plan as it is, but shifts a soft one.

        Its entropy and penalties would cancel that shift, but `cost` leaves them out.
        """
        if "gradients" not in self._solved:
            (_, X, Y, *_, pairing), (i, j) = self._problem, self.plan.tocoo().coords
            chosen_by, slopes = self.paths.cost, np.array([self.paths.grad_x, self.paths.grad_y])
            terms, chords = self.plan.data[:, None] * slopes, Y[j] - X[i]
            if pairing == "euclidean":
                chosen_by, slopes = inner(chords, chords), 2 * np.array([-chords, chords])
            if self._softness != EXACT:
                response = _response(self.plan, self.paths.cost, self._softness, chosen_by)
                terms += response[:, None] * slopes
            self._solved["gradients"] = list(map(totals, (i, j), terms, self.plan.shape))
        return self._solved["gradients"]

    def _require_mass(self) -> None:
        if not self.plan.nnz:
            raise ValueError(
                "The plan moves no mass that float64 can hold, as unbalanced is far below every "
                "cost; raise it, unless L admits no path at all between the clouds."
            )

    @cached_property
    def _heaviest(self) -> Indices:
        return np.asarray(self.plan.argmax(axis=1), dtype=np.int64).ravel()

    def _best_targets(self, points: Array, *, have_mass: bool) -> Indices:
        self._require_mass()
        L, X, Y, _, tol, n_jobs, _, pairing = self._problem
        active = np.flatnonzero(np.diff(self.plan.indptr))
        gaps, nearest = Nearest(X[active]).query(points, min(NEIGHBOURS, len(active)))
        options = self._heaviest[active[nearest]]
        # Neighbouring sources often share a target.
        pairs = np.arange(len(points))[:, None] * len(Y) + options
        distinct, which = np.unique(pairs, return_inverse=True)
        i, j = np.divmod(distinct, len(Y))
        with progress(len(i)):
            solver = pairing_solver(pairing, L, points - L._origin, Y - L._origin, tol, n_jobs)
            cost = solver.costs(i, j)
        if not have_mass:  # padding may be out of reach, and then follows its nearest source
            solver.require(i[:0], j[:0])
        solver.report()
        choice = (cost - self._potentials[j])[which].reshape(options.shape).argmin(axis=1)
        is_source = gaps[:, 0] <= ROUNDING * norm(abs(points) + abs(L._origin))
        choice[is_source] = 0  # the duals tie at a source itself; the plan decides
        return options[np.arange(len(points)), choice]

    def __repr__(self) -> str:
        gap = f"{self.gap:.0e} {'proved' if self.gap_proved else 'estimated'}"
        return (
            f"Transport({self.plan.shape[0]} to {self.plan.shape[1]} points, cost={self.cost:.7g}, "
            f"converged={self.converged}, gap {gap}, {self.n_geodesics} geodesics)"
        )


def _response(plan: csr_array, cost: Array, softness: Softness, chosen_by: Array) -> Array:
    """For each entry, what ``plan.data @ cost`` gains as its cost in `chosen_by` rises.

    The plan minimises a convex function with a Hessian H, so this is -H^-1 `cost`. That is the
    misfit of `cost` to a term for each row plus one for each column, times mass over entropy.
    """
    i, j = plan.tocoo().coords
    mass, (n, m) = plan.data, plan.shape
    scale = min(float(np.average(np.abs(chosen_by), weights=mass)), softness.penalty)
    reg = max(softness.reg, SHARPEST * scale, TINY)
    ends = np.arange(len(i)).repeat(2), np.column_stack([i, n + j]).ravel()
    incidence = csr_array((np.ones(2 * len(i)), ends), (len(i), n + m))
    carried = incidence.T @ mass
    shares = diags_array(1 / np.where(carried > 0, carried, 1)) @ incidence.T @ diags_array(mass)
    leak = np.where(carried > 0, max(reg / softness.penalty, LOOSEST), 1)
    system = (shares @ incidence + diags_array(leak)).tocsc()
    terms = scipy.sparse.linalg.splu(system, "MMD_AT_PLUS_A").solve(shares @ cost)
    return mass * (incidence @ terms - cost) / reg
