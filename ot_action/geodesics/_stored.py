"""Paths in a saved file."""

import numpy as np

from ot_action._archive import Record, stored
from ot_action._arrays import Array, Indices, lattice, sorted_order
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.result import Geodesic

SCORES = "cost", "error", "converged", "grad_x", "grad_y", "order"
MOST_NODES = 65  # of a piece: far more than are written, and a rule's tables go as their square
JOINED = 1e-6  # of the coordinates: how far rounding may leave a path from its ends


def paths_record(paths: Geodesic) -> Record:
    """For a batch of pairs."""
    start, first, nodes, duration = paths._paths
    pieces = {"start": start, "first": first, "nodes": nodes, "duration": duration}
    return {name: getattr(paths, name) for name in SCORES} | pieces | {"rate": paths._time_rate}


def restore_paths(record: Record, x: Array, y: Array, origin: Array) -> Geodesic:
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

    converged = stored(record, "converged", bool, (n,))
    cost, error = (stored(record, name, float, (n,), bounded=False) for name in ("cost", "error"))
    slopes = [stored(record, name, float, (n, dim), bounded=False) for name in ("grad_x", "grad_y")]
    scores = [cost, error, converged, *slopes, stored(record, "order", int, (n,), low=0)]
    with np.errstate(all="ignore"):
        size = paths.total(np.abs(nodes).max(axis=(1, 2))) + (abs(x) + abs(origin)).max(axis=1)
        behind, ends = np.roll(nodes[:, -1], 1, axis=0), start + nodes[first[1:] - 1, -1]
        behind[first[:-1]] = x - start
        slack = JOINED * size - paths.total(np.abs(nodes[:, 0] - behind).max(axis=1))
        is_finite = np.isfinite(cost + error + size + paths.total(duration + rate.sum(axis=1)))
        for k in (np.arange(n), _by_ends(x, ends, y)):
            is_sound = is_finite[k] & (np.abs(ends[k] - y).max(axis=1) <= slack[k])
            if is_sound[converged[k]].all():  # a path that has not converged may hold anything
                fields = {name: score[k] for name, score in zip(SCORES, scores, strict=True)}
                return Geodesic(**fields, _paths=paths.take(k), _time_rate=rate[paths.pieces_of(k)])
    raise ValueError("its paths do not join its points")


def _by_ends(x: Array, ends: Array, y: Array) -> Indices:
    """The path for each pair, if those of one source are out of order.

    They may be in a file of format 1 that was written under SciPy 1.13.
    """
    oblique = lattice(2, x.shape[1])[1]  # along which no two targets lie level
    listed, wanted = (sorted_order(np.column_stack([x, side @ oblique])) for side in (ends, y))
    return listed[wanted.argsort()]
