"""Newton's system for an entropic plan, which is that of a random walk over its columns."""

from typing import Any

import numpy as np
import scipy
from scipy.sparse import csr_array, diags_array

from ot_action._arrays import Array

WEAK = 1e-16  # a share that is lost in the jitter
SMALL, SPARSE = 200, 4  # a sparse system pays beyond so many columns, under so many shares a point
TREELIKE = 1.5  # shares a point, under which a factor is small and iterations are slow
ACCURACY, ITERATIONS = 1e-5, 500  # of those iterations; a residual ten times as large will do


def solve_walk(there: Any, back: Any, stay: float, leak: float, load: Array) -> Array:
    """Solve (leak + stay (1 - W)) x = load, for the walk W from a column to a row and back.

    `there` (n, m) has columns that sum to 1, and `back` rows that do. The diagonal is summed from
    the rest, which keeps the digits of weak links.
    """
    n, m = back.shape
    each = max(np.count_nonzero(_values(shares) > WEAK) for shares in (there, back)) / (n + m)
    if m > SMALL and (each < SPARSE or scipy.sparse.issparse(back)):
        links = stay * (_strong(there).T @ _strong(back))
        links = links - diags_array(links.diagonal())
        return _solve_sparse(diags_array(leak + links.sum(axis=1)) - links, load, each < TREELIKE)
    system = there.T @ back
    system = system.toarray() if scipy.sparse.issparse(system) else system
    system *= -stay
    np.fill_diagonal(system, 0)
    np.fill_diagonal(system, leak - system.sum(axis=1))
    factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.lu_solve(factors, load, trans=1, check_finite=False)


def _solve_sparse(system: Any, load: Array, is_treelike: bool) -> Array:
    if not is_treelike:
        options = {"rtol": ACCURACY, "maxiter": ITERATIONS, "M": diags_array(1 / system.diagonal())}
        size = np.abs(load).max()  # its tests for a breakdown are absolute
        step = size * scipy.sparse.linalg.bicgstab(system, load / size, **options)[0]
        if np.abs(system @ step - load).max() <= 10 * ACCURACY * size:
            return step
    return scipy.sparse.linalg.splu(system.tocsc(), "MMD_AT_PLUS_A").solve(load)


def _values(shares: Any) -> Array:
    return shares.data if scipy.sparse.issparse(shares) else shares.ravel()


def _strong(shares: Any) -> csr_array:
    places = np.flatnonzero(_values(shares) > WEAK)
    if scipy.sparse.issparse(shares):
        first, columns = np.searchsorted(places, shares.indptr), shares.indices[places]
    else:
        first = np.searchsorted(places, shares.shape[1] * np.arange(len(shares) + 1))
        columns = places % shares.shape[1]
    return csr_array((_values(shares)[places], columns, first), shares.shape)
