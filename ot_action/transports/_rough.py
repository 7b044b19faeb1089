"""A rough length for every pair of two clouds, at a tiny part of a geodesic's cost."""

from functools import partial

import numpy as np
import scipy
from numpy.typing import NDArray

from ot_action._arrays import Array
from ot_action._parallel import count_workers, run
from ot_action.geodesics._routes import estimate_lengths
from ot_action.geodesics.solver import Solver

BLOCK_ENTRIES = 2_000_000
RANGE = 1e-36, 1e36  # of single precision


def has_rough_lengths(solver: Solver) -> bool:
    return solver.L._quadratic and (solver.graph is not None or solver.L._flat or solver.L.dim == 1)


def rough_lengths(
    solver: Solver, X: Array, Y: Array
) -> tuple[NDArray[np.float32], float, list[Array]]:
    """The lengths in single precision, their unit, and each point's length to the graph."""
    graph, (n, m) = solver.graph, (len(X), len(Y))
    near = [np.zeros(n), np.zeros(m)]
    if graph is not None:
        with np.errstate(all="ignore"):
            source, target = graph.access(X), graph.access(Y)
        near = [np.nan_to_num(np.median(end.lengths, axis=1)) for end in (source, target)]
    elif not solver.L._flat:  # on a line, lengths add up
        X, Y = _unrolled_line(solver, X, Y)

    def block(rows: slice) -> Array:
        if graph is None:
            return scipy.spatial.distance.cdist(X[rows], Y)
        with np.errstate(all="ignore"):
            return estimate_lengths(graph, X[rows], Y, source.take(rows), target)

    step, (workers, shared) = min(max(BLOCK_ENTRIES // m, 1), 64), count_workers(solver.n_jobs)
    blocks = [slice(top, top + step) for top in range(0, n, step)]
    rough, unit = np.empty((n, m), dtype=np.float32), 0.0
    # Other processes would lack the graph's searches.
    found = run((partial(block, rows) for rows in blocks), workers if shared else 1)
    for rows, lengths in zip(blocks, found, strict=True):
        sample = lengths[(lengths > 0) & (lengths < np.inf)][::37]
        unit = unit or float(np.exp(np.log(sample).sum() / max(len(sample), 1)))
        with np.errstate(all="ignore"):
            rough[rows] = np.clip(lengths / unit, *RANGE)
    return rough, unit, [s / unit + 1e-300 for s in near]


def _unrolled_line(solver: Solver, X: Array, Y: Array) -> tuple[Array, Array]:
    places, index = np.unique(np.append(X, Y), return_inverse=True)
    line, steps = places[:, None], np.arange(len(places))
    cost, _ = Solver(solver.L, line, line, solver.tol).costs(steps, np.maximum(steps - 1, 0))
    along = np.cumsum(np.sqrt(2 * cost))[index, None]
    return along[: len(X)], along[len(X) :]
