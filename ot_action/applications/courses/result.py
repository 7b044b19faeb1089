"""What `time_course` returns."""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, csr_matrix

from ot_action import _archive
from ot_action._archive import FileName, Record
from ot_action._arrays import Array
from ot_action._checks import as_floats
from ot_action._parallel import working
from ot_action.applications._labels import as_labels
from ot_action.applications._scores import Cloud, score
from ot_action.applications.courses._observations import Observations
from ot_action.applications.courses._smoothing import beyond, spline_offsets
from ot_action.applications.fitting import is_plateau
from ot_action.applications.table import Table
from ot_action.lagrangians._stored import lagrangian_record
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.transports._pairing import flat_lagrangian
from ot_action.transports.exact import transport
from ot_action.transports.result import Transport

Value = TypeVar("Value")
Interval = tuple[Any, Any]

STRAIGHT_OPTIONS = {"reg": None, "unbalanced": None, "normalize": True}


class TimeCourse:
    """Transports between consecutive times, as returned by `time_course`.

    Wherever a time is asked for, pass its number or its name. The points of one time keep the
    order that they have in `points`.
    """

    def __init__(
        self, seen: Observations, L: BaseLagrangian, options: dict[str, Any], *, refits: bool
    ) -> None:
        self._seen, self._timeline, self._L = seen, seen.timeline, L
        self._options, self._refits = options, refits
        self._solved: dict[int, Transport] = {}

    @property
    def L(self) -> BaseLagrangian:
        """The geometry, as given or as fitted."""
        return self._L

    @property
    def times(self) -> Array:
        """The observed times in order, as numbers."""
        return self._timeline.times.copy()

    @property
    def transports(self) -> Mapping[Interval, Transport]:
        """The `Transport` for each pair ``(t0, t1)`` of consecutive times, as you named them."""
        return ByInterval(self._timeline.names, self._transport)

    @property
    def couplings(self) -> Mapping[Interval, csr_matrix]:
        """Copies of their plans: the sparse matrices that CellRank's ``RealTimeKernel`` takes."""
        return ByInterval(self._timeline.names, lambda k: csr_matrix(self._plan(k), copy=True))

    def at(self, t: Any, *, smooth: bool = False) -> tuple[Array, Array]:
        """The cloud at any time within the course. Each path is run at constant Euclidean speed.

        Parameters
        ----------
        t : float or str
            At an observed time, the result is that time's points.
        smooth : bool
            Also bend the motion towards a cubic spline through all the times, which solves every
            interval. It may help or harm; `validate` tells which.

        Returns
        -------
        points : ndarray, shape (k, d)
        weights : ndarray, shape (k,)
            They sum to 1.
        """
        time, times = self._timeline.time_of(t, "t"), self._timeline.times
        snapshot = int(np.searchsorted(times, time, side="right")) - 1
        if time == times[snapshot]:
            points, weights = self._seen.cloud(snapshot)
            return points, weights
        share = self._timeline.share(snapshot, time, snapshot + 1)
        points, mass = self._transport(snapshot).interpolate(share, "arclength")
        plan, (X, a), (Y, b) = (
            self._plan(snapshot),
            *map(self._seen.cloud, (snapshot, snapshot + 1)),
        )
        i, j = plan.tocoo().coords
        if smooth:
            clouds = [self._seen.cloud(k).points for k in range(len(times))]
            plans = [self._plan(k) for k in range(len(times) - 1)]
            curve = points - (X[i] + share * (Y[j] - X[i]))
            points += beyond(spline_offsets(times, clouds, plans, snapshot, time), curve)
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
            plan, weights = self._plan(snapshot), self._seen.cloud(snapshot).weights
            moved = plan.T @ _over(moved, weights) / plan.sum()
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
        first, last = sorted(
            [self._timeline.snapshot_of(start, "start"), self._timeline.snapshot_of(end, "end")]
        )
        moved = self._mass_at(mass, last)
        for snapshot in reversed(range(first, last)):
            moved = self._plan(snapshot) @ _over(moved, self._plan(snapshot).sum(axis=0))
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
        names, codes, _ = as_labels(labels, "labels", len(self._seen.points))
        before, after = (codes[self._timeline.rows(snapshot)] for snapshot in (first, last))
        if len(
            rows := np.flatnonzero((codes < 0) & np.isin(self._timeline.snapshot, [first, last]))
        ):
            raise ValueError(f"labels is missing in row {rows[0]}; give such points a label too.")
        sources, targets = np.unique(before), np.unique(after)
        mass = (before[:, None] == sources) * self._seen.cloud(first).weights[:, None]
        flows = self.push(mass, start, end).T @ (after[:, None] == targets)
        heads = (tuple(names[k] for k in kinds) for kinds in (sources, targets))
        return Table(_over(flows, flows.sum(axis=1)), *heads)

    def validate(self, *, smooth: bool = False) -> Table:
        """Leave each inner time out, predict it from the others, and measure the miss.

        A geometry that `time_course` fitted is fitted again without that time. One of yours keeps
        its settings, but that time's points are taken out of its `KernelDensity`. Clouds too large
        to compare within `max_memory` (about 8,000 points at the default) are thinned for that.

        Parameters
        ----------
        smooth : bool
            As in `at`.

        Returns
        -------
        Table
            A row for each inner time. The columns ``"w1"`` and ``"energy"`` hold the
            Wasserstein-1 and energy distances to the points left out. ``"w1 straight"`` and
            ``"energy straight"`` hold those of ordinary exact transport along straight lines.
        """
        names, times, _ = self._timeline
        if len(times) < 3:
            raise ValueError("There is no inner time to leave out; that takes three or more times.")
        n_jobs, max_memory = self._options["n_jobs"], self._options["max_memory"]
        flat, rows = flat_lagrangian(self.L.dim), []
        for snapshot in range(1, len(times) - 1):
            rest, observed = self._seen.without(snapshot), self._seen.cloud(snapshot)
            with working(id(self.L), n_jobs):
                L = rest.fit(n_jobs) if self._refits else self._seen.hide(self.L, snapshot)
                curved = TimeCourse(rest, L, self._options, refits=False)
                straight = TimeCourse(rest, flat, self._options | STRAIGHT_OPTIONS, refits=False)
                ours, theirs = (
                    score(Cloud(*cloud), observed, max_memory)
                    for cloud in (
                        curved.at(times[snapshot], smooth=smooth),
                        straight.at(times[snapshot]),
                    )
                )
            rows.append([ours.w1, theirs.w1, ours.energy, theirs.energy])
        return Table(
            np.array(rows), names[1:-1], ("w1", "w1 straight", "energy", "energy straight")
        )

    def save(self, path: FileName) -> None:
        """Solve every interval, and write the whole course to one ``.npz`` file for `load`.

        An existing file is replaced in one step, or not at all.
        """
        _archive.write(path, "TimeCourse", self._record)

    def __repr__(self) -> str:
        names, solved = self._timeline.names, self._solved.values()
        state = f", converged={all(result.converged for result in solved)}" if solved else ""
        return (
            f"TimeCourse({len(self._seen.points)} points at times {list(names)}, "
            f"{len(solved)} of {len(names) - 1} intervals solved{state})"
        )

    def _record(self) -> Record:
        snapshots = range(len(self.times) - 1)
        ends = (
            self._seen.cloud(snapshot).points - self.L._origin for snapshot in (0, snapshots.stop)
        )
        return {
            "transports": {
                str(snapshot): self._transport(snapshot)._record() for snapshot in snapshots
            },
            "L": lagrangian_record(self.L, *ends),
            "observations": self._seen.record(),
            "options": self._options,
            "refits": self._refits,
        }

    @classmethod
    def _restore(cls, record: Record, L: BaseLagrangian) -> "TimeCourse":
        seen = Observations.restore(record["observations"])
        course = cls(seen, L, record["options"], refits=record["refits"])
        for snapshot in range(len(course.times) - 1):
            course._solved[snapshot] = Transport._restore(record["transports"][str(snapshot)], L)
        return course

    def _transport(self, snapshot: int) -> Transport:
        if snapshot not in self._solved:
            X, (Y, b) = self._seen.cloud(snapshot).points, self._seen.cloud(snapshot + 1)
            a = self._seen.grown(snapshot, relative=self._options["normalize"])
            options = self._options | {"pairing": self._pairing()}
            self._solved[snapshot] = transport(self.L, X, Y, a, b, **options)
        return self._solved[snapshot]

    def _pairing(self) -> str:
        asked = self._options["pairing"]
        is_exact = not (self._options["reg"] or self._options["unbalanced"])
        if is_exact and self.L._flat:  # either gives the same plan, and this is tighter than `tol`
            return "euclidean"
        if asked == "auto":  # `reg` and `unbalanced` must stay in the units of the cost
            return "euclidean" if is_exact and is_plateau(self.L) else "action"
        return asked

    def _plan(self, snapshot: int) -> csr_array:
        self._transport(snapshot)._require_mass()
        return self._transport(snapshot).plan

    def _span(self, start: Any, end: Any) -> tuple[int, int]:
        first, last = (
            self._timeline.snapshot_of(start, "start"),
            self._timeline.snapshot_of(end, "end"),
        )
        if last < first:
            raise ValueError(f"end, {end!r}, is before start, {start!r}; for ancestors use pull.")
        return first, last

    def _mass_at(self, mass: ArrayLike, snapshot: int) -> Array:
        values, rows = as_floats(mass, "mass"), self._timeline.rows(snapshot)
        n = len(self._seen.points)
        if values.ndim not in (1, 2) or len(values) not in (len(rows), n):
            raise ValueError(
                f"mass has shape {values.shape}; pass a row for each of the {len(rows)} points of "
                f"time {self._timeline.names[snapshot]!r}, or for each of all {n}."
            )
        return values[rows] if len(values) == n else values


class ByInterval(Mapping[Interval, Value]):
    """Makes a value only when it is asked for."""

    def __init__(self, names: tuple[Any, ...], make: Callable[[int], Value]) -> None:
        self._stages, self._make = {pair: k for k, pair in enumerate(pairwise(names))}, make

    def __getitem__(self, interval: Interval) -> Value:
        if interval not in self:
            raise KeyError(f"{interval!r} is none of the intervals {list(self)}.")
        return self._make(self._stages[interval])

    def __contains__(self, interval: object) -> bool:
        return interval in self._stages

    def __iter__(self) -> Iterator[Interval]:
        return iter(self._stages)

    def __len__(self) -> int:
        return len(self._stages)

    def __repr__(self) -> str:
        return f"<by interval: {list(self)}>"


def _over(values: Array, divisors: Array) -> Array:
    """Row by row, with zero where the divisor is."""
    return (values.T / np.where(divisors > 0, divisors, np.inf)).T
