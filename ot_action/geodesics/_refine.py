"""From rough routes to accurate paths: solve, check at a higher degree, split, repeat."""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action.geodesics._newton import (
    DISTORTED,
    FLAT,
    MAX_CONTRAST,
    MAX_UNEVENNESS,
    UNDEFINED,
    State,
    relax,
)
from ot_action.geodesics._paths import CHECK_DEGREE, SOLVE_DEGREE, Paths, join
from ot_action.geodesics._starts import cornered_start, smooth_start, twins, untangle
from ot_action.lagrangians.base import BaseLagrangian

ITERATIONS, ROUNDS, RESTARTS = 60, 60, 3
PATIENCE = 4  # checks in a row that fail to halve the error
SHAPE_ROUNDS = 3  # spent on stretches too cheap to matter to the cost
CANCELLATION = 1e-3  # an action smaller than this part of its terms is judged against that part
CREASE = 2.0  # margin on the extrapolated error
UNBOUNDED = 1e10  # times the starting action


class Refined(NamedTuple):
    paths: Paths  # of CHECK_DEGREE
    value: Array  # length or action; NaN if undefined, infinite on overflow or if unbounded below
    error: Array  # absolute
    size: Array  # what the error is relative to

    def vouched(self, tol: float) -> Array:
        """The value, raised by its error if that missed the tolerance: what routes compete on."""
        missed = (self.error > tol * self.size) & np.isfinite(self.value)
        return self.value + np.where(missed, 10 * self.error, 0)

    def take(self, rows: Indices) -> "Refined":
        return Refined(self.paths.take(rows), self.value[rows], self.error[rows], self.size[rows])

    def extend(self, other: "Refined") -> "Refined":
        scores = (np.append(mine, theirs) for mine, theirs in zip(self[1:], other[1:], strict=True))
        return Refined(join([self.paths, other.paths]), *scores)


def refine(
    L: BaseLagrangian, lines: Paths, width: float | None, pair: Indices, tol: float, max_order: int
) -> Refined:
    """Refine polylines, given the `width` of the geometry's finest feature if it is known."""
    start = smooth_start(L, lines, width, max_order)
    distinct, twin = np.unique(twins(start, pair, width), return_inverse=True)
    if len(distinct) < len(pair):
        start, lines, pair = start.take(distinct), lines.take(distinct), pair[distinct]
    found = _restart(
        L, _adapt(L, start, pair, tol, max_order, 0.0), lines, width, pair, tol, max_order
    )
    return found.take(twin) if len(distinct) < len(twin) else found


def _restart(
    L: BaseLagrangian,
    found: Refined,
    lines: Paths,
    width: float | None,
    pair: Indices,
    tol: float,
    max_order: int,
) -> Refined:
    """Try the routes that failed again, from better starts."""
    for attempt in range(1, RESTARTS + 1):
        failed = ~(found.error <= tol * found.size) & ~np.isinf(found.value)
        rows = np.flatnonzero(failed & ~_beaten(pair, found.value, found.error))
        # Rounding a corner can leave the Lagrangian's domain, and cutting one can leave a cusp.
        lost = rows[np.isnan(found.value[rows]) & (lines.sizes[rows] > 1) & (attempt == 1)]
        tangled = rows[np.isfinite(found.value[rows]) & L._quadratic]
        starts = [cornered_start(lines.take(lost))] if len(lost) else []
        if len(tangled):
            finer = width and width / attempt
            starts.append(smooth_start(L, untangle(L, found.paths.take(tangled)), finer, max_order))
        if not starts:
            break
        rows = np.append(lost, tangled)
        # A tangle too cheap to matter can still block every step, so later tries leave it be.
        idle = 0.0 if attempt == 1 else tol * 10.0 ** (attempt - 5)
        again = _adapt(L, join(starts), pair[rows], tol, max_order, idle)
        better = ~(again.vouched(tol) >= found.vouched(tol)[rows]) & ~np.isnan(again.value)
        chosen = np.arange(len(pair))
        chosen[rows[better]] = len(pair) + np.flatnonzero(better)
        found = found.extend(again).take(chosen)
    return found


def _adapt(
    L: BaseLagrangian, paths: Paths, pair: Indices, tol: float, max_order: int, idle: float
) -> Refined:
    """Refine all routes, but give up on one once another route of its `pair` clearly beats it."""
    n = len(pair)
    value, error, size = np.full(n, np.nan), np.full(n, np.inf), np.ones(n)
    best_error, failures, passes = np.full(n, np.inf), np.zeros(n), np.zeros(n, int)
    lowest = -np.inf if L._quadratic else _unbounded_level(L, paths)
    live, finished, finished_rows = np.arange(n), [], []
    for remaining in range(ROUNDS, 0, -1):
        rough = relax(L, paths, tol if L._quadratic else CANCELLATION * tol, ITERATIONS, idle)
        fine = _remesh(L, paths, np.ones(len(paths.nodes), dtype=np.int64), CHECK_DEGREE)
        check = relax(L, fine, tol, 1, idle)

        # Two rules disagree on one curve, and a higher degree finds a better curve.
        slack = np.where(check.damping > FLAT, 1 + check.damping, 1)
        local = np.fmax(np.abs(check.value - rough.value), _crease(L, fine, check))
        local = np.where(check.idle, check.value, local + check.gain * fine.spread(slack))
        local = np.nan_to_num(local, nan=np.inf, posinf=np.inf)
        size[live], error[live] = fine.total(check.size), fine.total(local)
        if not L._quadratic:
            size[live] = np.fmax(np.abs(fine.total(check.value)), CANCELLATION * size[live])
        accurate = (error[live] <= tol * size[live]) & np.isfinite(error[live])
        hopeless = rough.status == UNDEFINED
        checked = fine.total(check.value - np.where(fine.spread(accurate), check.gain, 0))
        # On the edge of the domain, the last value that was defined is better than none.
        for latest in (paths.total(rough.value), np.where(hopeless, np.nan, checked)):
            value[live] = np.where(np.isnan(latest), value[live], latest)
        value[value < lowest] = -np.inf

        splits, in_shape = _splits(L, fine, rough, check, local, size[live], tol)
        passes[live] += accurate
        setback = np.where(rough.status == DISTORTED, 0.25, 1)  # a long move takes many meshes
        improved = error[live] < best_error[live] / 2
        failures[live] = np.where(improved, 0, failures[live] + setback)
        best_error[live[improved]] = error[live[improved]]
        done = accurate & (in_shape | (passes[live] > SHAPE_ROUNDS))
        done |= hopeless | (value[live] == -np.inf) | _beaten(pair, value, error)[live]
        done |= (failures[live] > PATIENCE) | (remaining == 1)
        if L._quadratic:  # a piece that cannot be run at an even speed has a cusp
            cusps = (check.unevenness > MAX_UNEVENNESS) & ~check.idle
            done |= (fine.total(cusps) > 0) & (remaining < ROUNDS)
        done |= fine.total(splits) * CHECK_DEGREE > max_order

        fine.nodes[:] += np.where(fine.spread(accurate)[:, None, None], check.step, 0)
        finished.append(fine if done.all() else fine.take(np.flatnonzero(done)))
        finished_rows.append(live[done])
        if done.all():
            break
        rest = np.flatnonzero(~done)
        paths = _remesh(L, paths.take(rest), splits[paths.pieces_of(rest)], SOLVE_DEGREE)
        live = live[rest]
    return Refined(
        join(finished).take(np.argsort(np.concatenate(finished_rows))), value, error, size
    )


def _remesh(L: BaseLagrangian, paths: Paths, splits: Indices, degree: int) -> Paths:
    return paths.remesh(paths.speeds() if L._quadratic else paths.steady(), splits, degree)


def _unbounded_level(L: BaseLagrangian, paths: Paths) -> Array:
    start = paths.total(relax(L, paths, 1.0, 1).size)
    return -UNBOUNDED * np.where(start > 0, start, 1.0)


def _beaten(pair: Indices, value: Array, error: Array) -> Mask:
    best = np.full(pair.max() + 1, np.inf)
    np.fmin.at(best, pair, value + 10 * error)
    return value - 10 * error > best[pair]


def _splits(
    L: BaseLagrangian,
    paths: Paths,
    rough: State,
    check: State,
    local: Array,
    size: Array,
    tol: float,
) -> tuple[Indices, Mask]:
    """How to cut each piece, and which paths are accurate along their cheap stretches too."""
    allowed = tol * paths.spread(size / paths.sizes)
    in_shape = np.ones(len(paths.start), dtype=bool)
    if L._quadratic:
        shape_allowed = 5 * max(tol, 1e-8) * check.size
        in_shape = paths.total((local > shape_allowed) & ~check.idle) == 0
        allowed = np.minimum(allowed, shape_allowed)
    # The error of a stretch falls as the 2p-th power of its pieces' length.
    wanted = np.nan_to_num((2 * local / allowed) ** (1 / (1.5 * SOLVE_DEGREE)), nan=2)
    splits = np.ceil(np.clip(wanted, 1, 3)).astype(np.int64)
    distorted = paths.spread((rough.status == DISTORTED) | (check.status == DISTORTED))
    if distorted.any():  # errors mean little here: only mend the mesh
        contrast = np.fmax(*(s.price.max(axis=1) / s.price.min(axis=1) for s in (rough, check)))
        steepness = np.log(np.clip(np.nan_to_num(contrast), 1, 1e30)) / np.log(MAX_CONTRAST)
        mended = np.where(steepness > 0.9, np.ceil(2 * steepness), 1).astype(np.int64)
        mended[_collapsed(paths) & (mended == 1)] = 0
        # Where the two rules disagree widely, the path bends to cheat the coarser one.
        cheated = np.abs(check.value - rough.value) > 0.05 * check.value
        mended[(_bent(paths) | cheated) & (mended == 1)] = 2
        splits = np.where(distorted, mended, splits)
    return np.where(check.idle, 1, splits), in_shape


def _collapsed(paths: Paths) -> Mask:
    """Pieces that a cut corner has squeezed to a small part of both neighbours."""
    share = paths.duration
    squeezed = share < 0.15 * np.minimum(np.roll(share, 1), np.roll(share, -1))
    squeezed[paths.first[:-1]] = squeezed[paths.first[1:] - 1] = False
    return squeezed


def _bent(paths: Paths) -> Mask:
    """Pieces that turn too far for their chord to stand for their direction."""
    chords = np.linalg.norm(paths.nodes[:, -1] - paths.nodes[:, 0], axis=1)
    return chords < 0.9 * (paths.speeds() @ paths.rule.weights)


def _crease(L: BaseLagrangian, paths: Paths, state: State) -> Array:
    """Quadrature error, extrapolated from the decay of the integrand's top coefficients.

    At a sharp ridge in the integrand two rules can be wrong alike, but the decay is slow.
    """
    top = np.abs(np.einsum("kr,er->ke", paths.rule.to_chebyshev[-4:], state.price))
    below, last = top[0] + top[1], top[2] + top[3]
    extent = state.value / (state.price @ paths.rule.weights) if L._quadratic else paths.duration
    return CREASE * extent * last * np.fmin(last / below, 0.5) ** 4
