"""The distinct times of a table's rows, in their true order and spacing."""

import math
from typing import Any, NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._inputs.containers import as_floats, read_numbers, row_names
from ot_action._inputs.labels import as_labels
from ot_action._inputs.points import Points
from ot_action._inputs.time_names import as_moments, in_days, is_bin, read_numbered
from ot_action._warnings import warn

SINGLE, DOUBLE = 3e-7, 2e-15  # relative: a few roundings, in either precision
# A larger gap is meant, however far from zero the clock runs: of the shortest interval for a time
# that is asked for, and of the longest between two that were observed.
ASKED, OBSERVED = 1e-3, 1e-5


class Timeline(NamedTuple):
    """The observed times in order. A *snapshot* is the index of one."""

    names: tuple[Any, ...]  # as the user gave them
    times: Array
    snapshot: Indices  # of each row

    def rows(self, snapshot: int) -> Indices:
        return np.flatnonzero(self.snapshot == snapshot)

    def time_of(self, t: Any, name: str) -> float:
        """The number for an observed time's name, or for a number or a date within the course."""
        number, (first, last) = self._number(t, name), self.times[[0, -1]]
        nearest = self.times[np.abs(self.times - number).argmin()]
        if abs(number - nearest) <= _slack(nearest, self.times, ASKED * np.diff(self.times).min()):
            return float(nearest)
        if not first < number < last:
            raise ValueError(
                f"{name} is {number:g}, outside the observed times, {first:g} to {last:g}; "
                "a time course does not extrapolate."
            )
        return number

    def _number(self, t: Any, name: str) -> float:
        texts = [str(own) for own in self.names]
        # A bin is known by its text, which is all that a saved file keeps of it.
        if (isinstance(t, str) or is_bin(t)) and str(t) in texts:
            return float(self.times[texts.index(str(t))])
        if (moments := as_moments([self.names[0], t])) is not None:
            return float(self.times[0] + np.diff(in_days(moments))[0])
        if isinstance(t, str):
            raise ValueError(f"{name} is {t!r}, which is none of the times {list(self.names)}.")
        number = as_floats(t, name)
        if number.ndim:
            raise ValueError(f"{name} must be one time, not an array of shape {number.shape}.")
        return float(number)

    def snapshot_of(self, t: Any, name: str) -> int:
        """For an observed time."""
        found = np.flatnonzero(self.times == self.time_of(t, name))
        if len(found) == 0:
            raise ValueError(f"{name} is {t!r}, which is none of the times {list(self.names)}.")
        return int(found[0])

    def share(self, before: int, t: float, after: int) -> float:
        """How far `t` is on the way from one snapshot to another."""
        return float((t - self.times[before]) / (self.times[after] - self.times[before]))

    def without(self, snapshot: int) -> "Timeline":
        """For the rows of all other snapshots."""
        rest, names = (
            self.snapshot[self.snapshot != snapshot],
            self.names[:snapshot] + self.names[snapshot + 1 :],
        )
        return Timeline(names, np.delete(self.times, snapshot), rest - (rest > snapshot))


def as_timed(points: Points, times: Any, weights: Any) -> tuple[Points, Timeline, Array]:
    """The points, named after `times` if they had no names; their timeline; and their masses.

    The masses sum to 1, and each time has the share that it would have without `weights`.
    """
    labels = as_labels(times, "times", points)
    numbers = _numbers(labels.names, labels.is_ordered)
    order = np.argsort(numbers)
    names = tuple(labels.names[k] for k in order)
    timeline = Timeline(names, numbers[order], np.argsort(order)[labels.codes])
    _check_distinct(timeline)

    if points.names is None:
        points = points._replace(names=row_names(times))
    masses, _ = points.masses(weights, "weights")
    for snapshot, name in enumerate(names):
        rows = timeline.rows(snapshot)
        if not masses[rows].any():
            raise ValueError(f"weights are all zero at time {name!r}.")
        own = masses[rows] / masses[rows].max()
        masses[rows] = own / (math.fsum(own) / np.count_nonzero(own))
    return points, timeline, masses / np.count_nonzero(masses)


def _numbers(names: tuple[Any, ...], is_ordered: bool) -> Array:
    if (moments := as_moments(names)) is not None:
        numbers = in_days(moments)
    elif all(isinstance(name, str) for name in names):
        numbers = _from_text(names, is_ordered)
    else:
        numbers = read_numbers([getattr(name, "mid", name) for name in names], "times")
    if np.isinf(numbers).any():
        raise ValueError(f"times has {names[np.isinf(numbers).argmax()]}, which reaches infinity.")
    if is_ordered:
        _check_increasing(names, numbers)
    return numbers


def _from_text(names: tuple[str, ...], is_ordered: bool) -> Array:
    """The numbers in the names, in the least of their units; failing that, their declared ranks."""
    scales: dict[Any, dict[str, float]] = {}
    read = read_numbered(names, is_ordered=is_ordered)
    least = min((found.unit for found in read if found), default=1)
    for name, found in zip(names, read, strict=True):
        number = (found.low + found.high) / 2 * (found.unit / least) if found else 0
        scales.setdefault(found.scale if found else name, {})[name] = number
    if len(scales) == 1:
        return np.array(list(scales.popitem()[1].values()), dtype=float)
    if not is_ordered:
        raise ValueError(
            f"times has the names {list(names)}, whose order is unknown; pass numbers, or "
            "pd.Categorical(times, categories=[first, ..., last], ordered=True)."
        )
    for numbers in scales.values():
        _check_increasing(tuple(numbers), np.array(list(numbers.values())))
    if len(names) > 2 and list(names) == sorted(names):
        warn(
            f"times has the order {list(names)}, which is the alphabet's, as when no categories "
            "are given. It is taken for the order of time; pass numbers to be sure.",
            UserWarning,
        )
    return np.arange(len(names), dtype=float)


def _check_increasing(names: tuple[Any, ...], numbers: Array) -> None:
    if (np.diff(numbers) < 0).any():
        raise ValueError(
            f"times has ordered categories {list(names)}, but time must increase; put them in "
            "order, or pass numbers."
        )


def _check_distinct(timeline: Timeline) -> None:
    names, times, _ = timeline
    gaps = np.diff(times)
    is_whole = times == times.round()
    close = gaps <= _slack(times[1:], times, OBSERVED * gaps.max(initial=0))
    if len(found := np.flatnonzero((gaps == 0) | (close & ~(is_whole[:-1] & is_whole[1:])))):
        raise ValueError(
            f"times has {names[found[0]]!r} and {names[found[0] + 1]!r}, which are the same time "
            "but for rounding or spelling; round the times, or give each one name. If they do "
            "differ, count the times from the first."
        )


def _slack(t: Any, times: Array, most: float) -> Any:
    """How far from `t` rounding may have put the same time."""
    return np.minimum(SINGLE * abs(t), most) + DOUBLE * np.abs(times).max()
