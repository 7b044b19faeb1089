"""The lengths of straight segments, to the few digits that a graph needs."""

import numpy as np

from ot_action._arrays import Array, Indices, offsets
from ot_action._progress import tick
from ot_action.geodesics.routing._slowness import Slowness

PANEL = 2  # widths; a panel is sampled at its ends and middle, so once in every width
MAX_PANELS = 48  # a longer segment crosses the void, and is too dear for its digits to matter
GRAZING = 1.3  # surcharge near where the Lagrangian is undefined, to keep routes clear of there
LEAST_RISE = 1e-3  # of the log slowness over a panel; below it the formulas would cancel
WORK_AT_ONCE, OVERHEAD, FEWEST_AT_ONCE = 20_000_000, 1000, 50  # bound memory and Ctrl-C's wait


class Ruler:
    """Measures segments in a geometry whose finest feature has the given `width`."""

    def __init__(self, slowness: Slowness, width: float, terms: int, waypoints: Array) -> None:
        self._slowness, self._width = slowness, width
        self._at_once = max(WORK_AT_ONCE // (terms + OVERHEAD), FEWEST_AT_ONCE)
        self._has_holes = bool(np.isnan(slowness.at(waypoints + width)).any())

    def lengths(self, tail: Array, head: Array, at_tail: Array, at_head: Array) -> Array:
        """Given `Slowness.at` for both ends. Infinite where the Lagrangian is undefined."""
        chunks = (slice(k, k + self._at_once) for k in range(0, len(tail), self._at_once))
        parts = (self._measure(tail[c], head[c], (at_tail[c], at_head[c])) for c in chunks)
        return np.concatenate([np.empty(0), *parts])

    def _measure(self, tail: Array, head: Array, at_ends: tuple[Array, Array]) -> Array:
        tick()
        span = head - tail
        norm = np.sqrt(np.einsum("na,na->n", span, span))
        panels = np.clip(np.ceil(norm / (PANEL * self._width)), 1, MAX_PANELS).astype(np.int64)
        owner = np.arange(len(norm)).repeat(2 * panels - 1)
        step = np.arange(1, len(owner) + 1) - offsets(2 * panels - 1)[owner]
        inside = np.einsum("na,n->na", span.take(owner, axis=0), step / (2 * panels[owner]))
        inside += tail.take(owner, axis=0)
        lengths = norm * _mean_exp(
            panels, *self._slowness.along(tail, head, at_ends, inside, owner)
        )
        if self._has_holes:  # a segment that grazes one may cross it between two samples
            axes = np.eye(span.shape[1]) * self._width / 2
            for shift in np.vstack([axes, -axes]):
                lengths[owner[np.isnan(self._slowness.at(inside + shift))]] *= GRAZING
        return np.where(np.isnan(lengths), np.inf, lengths)


def _mean_exp(panels: Indices, tail: Array, inside: Array, head: Array) -> Array:
    """The mean of exp(p) on each segment, p being a parabola on each panel; exact for a line."""
    first = offsets(panels)
    at = 2 * np.arange(first[-1]) - np.arange(len(panels)).repeat(panels)  # of `inside`
    left, middle, right = inside[at - 1], inside[at], inside.take(at + 1, mode="clip")
    left[first[:-1]], right[first[1:] - 1] = tail, head
    rise, bulge = np.maximum(np.abs(right - left), LEAST_RISE), middle - (left + right) / 2
    fall = np.expm1(-rise)
    mean_bulge = 4 * bulge * (-(2 + fall) / fall - 2 / rise) / rise
    # A steep panel's bulge counts for little, unless the middle is a peak of its own.
    peak = middle - 1 + np.log(np.maximum(rise, 1))
    means = np.exp(np.maximum(np.maximum(left, right) + mean_bulge, peak)) * -fall / rise
    return np.add.reduceat(np.where(np.isfinite(bulge), means, np.inf), first[:-1]) / panels
