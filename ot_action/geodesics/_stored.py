"""Paths in a saved file."""

import numpy as np

from ot_action._archive import Record
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.result import Geodesic

SCORES = "cost", "error", "converged", "grad_x", "grad_y", "order"


def paths_record(paths: Geodesic) -> Record:
    """For a batch of pairs."""
    start, first, nodes, duration = paths._paths
    pieces = {"start": start, "first": first, "nodes": nodes, "duration": duration}
    return {name: getattr(paths, name) for name in SCORES} | pieces | {"rate": paths._time_rate}


def restore_paths(record: Record, n: int, dim: int) -> Geodesic:
    """The `n` paths. Their shapes are checked, since compiled loops will trust them."""
    start, nodes, duration, rate = (
        np.ascontiguousarray(record[name], dtype=float)
        for name in ("start", "nodes", "duration", "rate")
    )
    first = record["first"].astype(np.int64)
    pieces, count, _ = nodes.shape
    shapes = [array.shape for array in (start, first, nodes, duration, rate, record["cost"])]
    expected = [(n, dim), (n + 1,), (pieces, count, dim), (pieces,), (pieces, count), (n,)]
    if shapes != expected or (first[0], first[-1]) != (0, pieces) or (np.diff(first) < 1).any():
        raise ValueError("its paths do not fit its plan")
    scores = {name: record[name] for name in SCORES}
    return Geodesic(**scores, _paths=Paths(start, first, nodes, duration), _time_rate=rate)
