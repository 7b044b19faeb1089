"""The distinct times of a table's rows, whether they come as numbers or as names."""

import re
from typing import Any, NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._checks import as_floats, as_weights
from ot_action.applications._labels import Labels, as_labels

NUMBERED = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")  # such as "day 2", "E8.5" or "24h"
NEAR = 1e-7  # relative: a time that went through single precision is still that time


class Timeline(NamedTuple):
    """The observed times in order. A *snapshot* is the index of one."""

    names: tuple[Any, ...]  # as the user gave them
    times: Array
    snapshot: Indices  # of each row

    def rows(self, snapshot: int) -> Indices:
        return np.flatnonzero(self.snapshot == snapshot)

    def time_of(self, t: Any, name: str) -> float:
        """The number for an observed time's name, or a number within the course."""
        if isinstance(t, str):
            if t not in self.names:
                raise ValueError(f"{name} is {t!r}, which is none of the times {list(self.names)}.")
            return float(self.times[self.names.index(t)])
        number = as_floats(t, name)
        if number.ndim:
            raise ValueError(f"{name} must be one time, not an array of shape {number.shape}.")
        first, last = self.times[[0, -1]]
        nearest = self.times[np.abs(self.times - number).argmin()]
        if abs(number - nearest) <= NEAR * min(abs(nearest), last - first):
            return float(nearest)
        if not first < number < last:
            raise ValueError(
                f"{name} is {number:g}, outside the observed times, {first:g} to {last:g}; "
                "a time course does not extrapolate."
            )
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

    def masses(self, weights: Any) -> Array:
        """Checked weights for all the rows, some of which are positive at each time."""
        masses = as_weights(weights, "weights", len(self.snapshot))
        if len(empty := np.flatnonzero(np.bincount(self.snapshot, masses) == 0)):
            raise ValueError(f"weights are all zero at time {self.names[empty[0]]!r}.")
        return masses


def as_timeline(value: Any, n: int) -> Timeline:
    """From a time for each of `n` rows."""
    labels = as_labels(value, "times", n)
    if (labels.codes < 0).any():
        raise ValueError(f"times is missing in row {labels.codes.argmin()}; drop such rows.")
    times = _numbers(labels)
    order = np.argsort(times)
    names = tuple(labels.names[k] for k in order)
    return Timeline(names, times[order], np.argsort(order)[labels.codes])


def _numbers(labels: Labels) -> Array:
    if not all(isinstance(name, str) for name in labels.names):
        times = as_floats(labels.names, "times")
        if labels.is_ordered and (np.diff(times) < 0).any():
            raise ValueError(f"times has the order {list(labels.names)}, but time must increase.")
        return times
    parts = [found for name in labels.names if (found := NUMBERED.fullmatch(name))]
    times = np.array([float(part[2]) for part in parts])
    if any(re.search(r"\w$", part[1]) and part[2].startswith("-") for part in parts):
        times = np.abs(times) if (times <= 0).all() else times  # a hyphen, as in "day-2"
    is_one_scale = len({(part[1], part[3]) for part in parts}) == 1
    is_numbered = is_one_scale and len(set(times)) == len(labels.names)
    if is_numbered and (not labels.is_ordered or (np.diff(times) > 0).all()):
        return times
    if not labels.is_ordered:
        raise ValueError(
            f"times has the names {list(labels.names)}, whose order is unknown; pass numbers, or "
            "an ordered categorical."
        )
    return np.arange(len(labels.names), dtype=float)
