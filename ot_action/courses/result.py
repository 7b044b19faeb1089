"""What `time_course` returns."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, csr_matrix, diags_array

from ot_action._core.archive import FileName, Record, write_archive
from ot_action._core.arrays import Array
from ot_action._core.progress import warn
from ot_action._core.workers import one_blas_thread
from ot_action._inputs.points import as_labels
from ot_action._inputs.times import Timeline
from ot_action._inputs.values import finite, read_numbers
from ot_action.courses._observations import Observations
from ot_action.courses._roads import geometry_between
from ot_action.courses._smoothing import beyond, spline_offsets, with_spread
from ot_action.courses._trends import Trends
from ot_action.courses.scores import Cloud, Table, score
from ot_action.geodesics.routing import forget_roadmap
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._planner import flat_lagrangian
from ot_action.transports.exact import transport
from ot_action.transports.result import Transport

Interval = tuple[Any, Any]
CoursePairing = Literal["auto", "action", "euclidean", "graph"]
Smooth = bool | Literal["auto"]

STRAIGHT_OPTIONS = {"reg": None, "unbalanced": None, "normalize": True}


class TimeCourse:
    """Transports between consecutive times, as returned by `time_course`.

    Wherever a time is asked for, pass its number or its name. The points of one time keep the
    order that they have in `points`. A pandas Series is matched to them by its index.
    """

    def __init__(self, seen: Observations, L: BaseLagrangian, options: dict[str, Any]) -> None:
        self._seen, self._timeline, self._L = seen, seen.timeline, L
        self._options = options
        self._trends = Trends(seen)
        self._solved: dict[int, Transport] = {}

    @property
    def L(self) -> BaseLagrangian:
        """The geometry, as given or as fitted. See `time_course` for what each interval uses."""
        return self._L

    @property
    def times(self) -> Array:
        """The observed times in order, as numbers. Dates are days since the first."""
        return self._timeline.times.copy()

    @property
    def transports(self) -> Mapping[Interval, Transport]:
        """The `Transport` for each pair ``(t0, t1)`` of consecutive times, as you named them."""
        return ByInterval(self._timeline, lambda first, _: self._transport(first))

    @property
    def couplings(self) -> Mapping[Interval, csr_matrix]:
        """The mass that joins each point of ``t0`` to each of ``t1``, as a sparse matrix.

        For consecutive times it is a copy of their plan, which CellRank's ``RealTimeKernel`` takes.
        Iteration and ``in`` go by those, but any two observed times may be looked up. The plans
        between them are then chained, and the matrix is transposed if ``t1`` is the earlier.
        """
        return ByInterval(self._timeline, self._coupling, True)

    def at(self, t: Any, *, smooth: Smooth = "auto") -> tuple[Array, Array]:
        """The cloud at any time within the course. Each path is run at constant Euclidean speed.

        Parameters
        ----------
        t : float, name or date
            At an observed time, the result is that time's points.
        smooth : bool or "auto"
            With ``False``, the points lie on the interval's paths. ``True`` bends the motion
            towards a cubic spline through all the times, which solves every interval. ``"auto"``
            bends it as far as the other times give evidence for, and keeps the cloud's spread. It
            means ``False`` unless the geometry is a fitted one. Under that, both kinds of
            smoothing keep each column within the range of the data.

        Returns
        -------
        points : ndarray, shape (k, d)
            Between two times, one for each entry of their plan.
        weights : ndarray, shape (k,)
            They sum to 1.
        """
        _check_smooth(smooth)
        time, times = self._timeline.time_of(t, "t"), self._timeline.times
        snapshot = int(np.searchsorted(times, time, side="right")) - 1
        if time == times[snapshot]:
            return self._seen.cloud(snapshot)[:]
        share = self._timeline.share(snapshot, time, snapshot + 1)
        points, mass = self._transport(snapshot).interpolate(share, "arclength")
        (X, a), (Y, b) = map(self._seen.cloud, (snapshot, snapshot + 1))
        plan = self._plan(snapshot)
        i, j = plan.tocoo().coords
        if smooth == "auto" and self.L._is_fitted:
            problem = self._transport(snapshot)._problem
            on_road = not problem.L._flat and problem.pairing != "euclidean"
            with one_blas_thread():
                trends = self._trends.offsets(snapshot, time, X[i], Y[j])
                entries = X[i], Y[j], mass / mass.sum()
                points = with_spread(*entries, share, points, trends, on_road=on_road)
        elif smooth and smooth != "auto":
            clouds = [self._seen.cloud(k).points for k in range(len(times))]
            plans = [self._plan(k) for k in range(len(times) - 1)]
            curve = points - (X[i] + share * (Y[j] - X[i]))
            points += beyond(spline_offsets(times, clouds, plans, snapshot, time), curve)
        if smooth and self.L._is_fitted:
            points = points.clip(*self._seen.range_with(self.L))
        # Mass grows on the way, at a steady rate from its weight at one end to that at the other.
        start, end = a[i] * (mass / plan.sum(axis=1)[i]), b[j] * (mass / plan.sum(axis=0)[j])
        weights = start ** (1 - share) * end**share
        return points, weights / weights.sum()

    def push(self, mass: ArrayLike, start: Any, end: Any) -> Array:
        """Descendants: where a mass on the points of one time is at a later one.

        Parameters
        ----------
        mass : array_like, shape (n_start,) or (n_start, k)
            Or a row for each of all the points, of which those of `start` are used. A mask will do.
        start, end
            Observed times, any number of steps apart.

        Returns
        -------
        ndarray, shape (n_end,) or (n_end, k)
            Of the same total, unless `growth` or `unbalanced` lets these points grow faster or
            slower than their whole population.
        """
        first, last = self._span(start, end)
        moved = self._mass_at(mass, first)
        for snapshot in range(first, last):
            moved = self._step(snapshot, moved)
        return moved

    def pull(self, mass: ArrayLike, start: Any, end: Any) -> Array:
        """Ancestors: where a mass on the points of one time was at an earlier one.

        Parameters
        ----------
        mass : array_like
            As in `push`, but on the points of the later time.
        start, end
            Observed times, in either order.

        Returns
        -------
        ndarray
            With a row for each point of the earlier time, and the same total.
        """
        first, last = sorted(self._timeline.span(start, end))
        moved = self._mass_at(mass, last)
        for snapshot in reversed(range(first, last)):
            plan = self._plan(snapshot)
            received = plan.sum(axis=0)
            if moved[received == 0].any():
                warn(
                    f"Some of the mass is on points of time {self._timeline.names[snapshot + 1]!r} "
                    "that have no ancestors, and is lost. Either their weights are zero, or "
                    "unbalanced is far below the cost of reaching them.",
                    UserWarning,
                )
            shares = plan.data / received[plan.indices]
            moved = csr_array((shares, plan.indices, plan.indptr), plan.shape) @ moved
        return moved

    def transitions(self, labels: ArrayLike, start: Any, end: Any) -> Table:
        """Which labels become which.

        Parameters
        ----------
        labels : array_like, shape (n,)
            One for each of all the points. Only those of `start` and `end` are read.
        start, end
            As in `push`.

        Returns
        -------
        Table
            A row for each label at `start`, and a column for each at `end`. A row holds the shares
            of that label's descendants, and sums to 1 if it has any.
        """
        first, last = self._span(start, end)
        is_read = np.isin(self._timeline.snapshot, [first, last])
        names, codes, _ = as_labels(labels, "labels", self._seen.points, is_read)
        before, after = (codes[self._timeline.rows(snapshot)] for snapshot in (first, last))
        sources, targets = np.unique(before), np.unique(after)
        mass = (before[:, None] == sources) * self._seen.cloud(first).weights[:, None]
        for snapshot in range(first, last):  # in shares, as slow growth may underflow in a chain
            mass = self._step(snapshot, _over(mass.T, mass.sum(axis=0)).T)
        flows = mass.T @ (after[:, None] == targets)
        heads = (tuple(names[k] for k in kinds) for kinds in (sources, targets))
        return Table(_over(flows, flows.sum(axis=1)), *heads)

    def fates(self, labels: Any, end: Any) -> Any:
        """For each point, the shares of its descendants that have each label at a later time.

        Parameters
        ----------
        labels : array_like, shape (n,)
            One for each of all the points. Only those of `end` are read.
        end
            An observed time.

        Returns
        -------
        ndarray, shape (n, k)
            A row for each of all the points, so that it fits in ``adata.obsm``. The columns are
            the labels at `end`, sorted or in the order of their categories, as in `transitions`.
            If `labels` is a pandas Series, the result is a ``DataFrame`` with those names, which
            AnnData can write to a file if they are text. Rows sum to 1, and are NaN after `end`.
            A point that leaves no descendants has the fate of its target in `Transport.matching`.
        """
        last, snapshots = self._timeline.snapshot_of(end, "end"), self._timeline.snapshot
        names, codes, _ = as_labels(labels, "labels", self._seen.points, snapshots == last)
        kinds = np.unique(codes[snapshots == last])
        fates = np.full((len(codes), len(kinds)), np.nan)
        fates[snapshots == last] = codes[snapshots == last, None] == kinds
        offspring = np.ones(np.sum(snapshots == last))  # of a unit of mass, up to a factor
        for snapshot in reversed(range(last)):
            later = fates[snapshots == snapshot + 1]
            flows = self._plan(snapshot) @ (offspring[:, None] * later)
            sent, matched = flows.sum(axis=1), later[self._transport(snapshot).matching]
            fates[snapshots == snapshot] = np.where(sent[:, None] > 0, _over(flows, sent), matched)
            offspring = _over(sent, self._seen.cloud(snapshot).weights * sent.max())
        if not hasattr(labels, "iloc"):
            return fates
        index = labels.index[self._seen.points.order_of(labels, "labels")]
        return Table(fates, index, tuple(names[k] for k in kinds)).to_pandas()

    def validate(self, *, smooth: Smooth = "auto") -> Table:
        """Leave each inner time out, predict it from the others, and measure the miss.

        That time's points are taken out of the geometry's `KernelDensity` too, so the prediction is
        that of a course which never saw them. Clouds too large to compare within `max_memory`
        (about 8,000 points at the default) are subsampled for that.

        Parameters
        ----------
        smooth : bool or "auto"
            As in `at`.

        Returns
        -------
        Table
            A row for each inner time. The columns ``"w1"`` and ``"energy"`` hold the
            Wasserstein-1 and energy distances to the points left out. ``"w1 straight"`` and
            ``"energy straight"`` hold those of ordinary exact transport along straight lines.
        """
        _check_smooth(smooth)
        names, times, _ = self._timeline
        if len(times) < 3:
            raise ValueError("There is no inner time to leave out; that takes three or more times.")
        max_memory = self._options["max_memory"]
        flat, plain, rows = flat_lagrangian(self.L.dim), self._options | STRAIGHT_OPTIONS, []
        for snapshot in range(1, len(times) - 1):
            rest, observed = self._seen.without(snapshot), self._seen.cloud(snapshot)
            with one_blas_thread():
                L = self._seen.hide(self.L, snapshot)
                curved = TimeCourse(rest, L, self._options)
                straight = TimeCourse(rest, flat, plain)
                clouds = curved.at(times[snapshot], smooth=smooth), straight.at(times[snapshot])
                rows.append([score(Cloud(*cloud), observed, max_memory) for cloud in clouds])
        columns = "w1", "w1 straight", "energy", "energy straight"
        return Table(np.swapaxes(rows, 1, 2).reshape(-1, 4), names[1:-1], columns)

    def save(self, path: FileName) -> None:
        """Solve every interval, and write the whole course to one ``.npz`` file for `load`.

        An existing file is replaced in one step, or not at all, and keeps its permissions.
        """
        write_archive(path, "TimeCourse", self._record)

    def __repr__(self) -> str:
        names, solved = self._timeline.names, self._solved.values()
        state = f", converged={all(result.converged for result in solved)}" if solved else ""
        return (
            f"TimeCourse({len(self._timeline.snapshot)} points at times {list(names)}, "
            f"{len(solved)} of {len(names) - 1} intervals solved{state})"
        )

    def _record(self) -> Record:
        snapshots = range(len(self.times) - 1)
        ends = (self._seen.cloud(snapshot).points for snapshot in (0, snapshots.stop))
        return {
            "transports": {str(snapshot): self._record_of(snapshot) for snapshot in snapshots},
            "L": self.L._record(*ends),
            "observations": self._seen.record(),
            "options": self._options,
        }

    def _record_of(self, snapshot: int) -> Record:
        """An interval's transport, with its geometry unless that is the course's."""
        result = self._transport(snapshot)
        L, X, Y = result._problem[:3]
        return result._record() | {"L": None if L is self.L else L._record(X, Y)}

    def _transport(self, snapshot: int) -> Transport:
        for other, result in list(self._solved.items()):  # their roadmaps would add up
            if other != snapshot and result._problem.L is not self.L:
                forget_roadmap(result._problem.L)
        if snapshot not in self._solved:
            X, Y = (self._seen.points.take(self._timeline.rows(snapshot + k)) for k in (0, 1))
            a = self._seen.grown(snapshot, relative=self._options["normalize"])
            b = self._seen.cloud(snapshot + 1).weights
            L = self.L
            if isinstance(L, DensityLagrangian) and L.is_fitted:
                with one_blas_thread():
                    L = geometry_between(self._seen, L, snapshot, self._options["n_jobs"])
            options: dict[str, Any] = self._options | {"pairing": self._pairing(L)}
            self._solved[snapshot] = transport(L, X, Y, a, b, **options)
        return self._solved[snapshot]

    def _pairing(self, L: BaseLagrangian) -> str:
        asked = self._options["pairing"]
        is_exact = not (self._options["reg"] or self._options["unbalanced"])
        if is_exact and L._flat:  # either gives the same plan, and this is tighter than `tol`
            return "euclidean"
        if asked == "auto":  # `reg` and `unbalanced` must stay in the units of the cost
            return "graph" if is_exact and L._is_fitted else "action"
        return asked

    def _plan(self, snapshot: int) -> csr_array:
        self._transport(snapshot)._require_mass()
        return self._transport(snapshot).plan

    def _coupling(self, first: int, last: int) -> csr_matrix:
        if last < first:
            return csr_matrix(self._coupling(last, first).T)
        if last == first:
            return csr_matrix(diags_array(self._seen.cloud(first).weights))
        joint = self._plan(first)
        for snapshot in range(first + 1, last):
            shares = _over(np.ones(joint.shape[1]), self._seen.cloud(snapshot).weights)
            joint = joint @ diags_array(shares) @ self._plan(snapshot)
        return csr_matrix(joint, copy=True)

    def _step(self, snapshot: int, mass: Array) -> Array:
        """From one time to the next."""
        plan, weights = self._plan(snapshot), self._seen.cloud(snapshot).weights
        return plan.T @ _over(mass, weights) / plan.sum()

    def _span(self, start: Any, end: Any) -> tuple[int, int]:
        first, last = self._timeline.span(start, end)
        if last < first:
            raise ValueError(f"end, {end!r}, is before start, {start!r}; for ancestors use pull.")
        return first, last

    def _mass_at(self, mass: ArrayLike, snapshot: int) -> Array:
        values, rows = read_numbers(mass, "mass"), self._timeline.rows(snapshot)
        points, n = self._seen.points, len(self._timeline.snapshot)
        if values.ndim not in (1, 2) or len(values) not in (len(rows), n):
            raise ValueError(
                f"mass has shape {values.shape}; pass a row for each of the {len(rows)} points of "
                f"time {self._timeline.names[snapshot]!r}, or for each of all {n}."
            )
        if len(values) == n:
            return points.needed(values, mass, "mass", self._timeline.snapshot == snapshot)[rows]
        return finite(values, "mass")[points.take(rows).order_of(mass, "mass")]


@dataclass(frozen=True, eq=False, repr=False)
class ByInterval(Mapping[Interval, Any]):
    """Makes a value, from two snapshots, only when it is asked for."""

    _timeline: Timeline
    _make: Callable[[int, int], Any]
    _takes_any: bool = False  # two times, and not just consecutive ones

    def __getitem__(self, interval: Interval) -> Any:
        if (found := self._snapshots(interval)) and (self._takes_any or interval in self):
            return self._make(*found)
        if self._takes_any:
            raise KeyError(f"{interval!r} is not two of the times {list(self._timeline.names)}.")
        raise KeyError(f"{interval!r} is none of the intervals {list(self)}.")

    def __contains__(self, interval: Any) -> bool:
        found = self._snapshots(interval)
        return isinstance(interval, tuple) and found is not None and found[1] == found[0] + 1

    def __iter__(self) -> Iterator[Interval]:
        return pairwise(self._timeline.names)

    def __len__(self) -> int:
        return len(self._timeline.names) - 1

    def __repr__(self) -> str:
        return f"<by interval: {list(self)}>"

    def _snapshots(self, interval: Any) -> tuple[int, int] | None:
        with suppress(TypeError, ValueError):
            return self._timeline.span(*interval)
        return None


def _over(values: Array, divisors: Array) -> Array:
    """Row by row, with zero where the divisor is."""
    return (values.T / np.where(divisors > 0, divisors, np.inf)).T


def _check_smooth(smooth: Any) -> None:
    if isinstance(smooth, str) and smooth != "auto":
        raise ValueError(f"smooth is {smooth!r}; pass True, False or 'auto'.")
