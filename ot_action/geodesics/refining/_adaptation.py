"""From a first guess to an accurate path: solve, check at a higher degree, split, repeat."""

from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from ot_action._core.arrays import Array, Indices, Mask, least_beside, norm, stack, take
from ot_action.geodesics._paths import CHECK_DEGREE, SOLVE_DEGREE, Paths, join
from ot_action.geodesics.refining._lengths import MAX_STEEPNESS, MAX_UNEVENNESS
from ot_action.geodesics.refining._newton import SLIGHT_DAMPING, Functional, Phase

SAFETY = 10  # factor on an estimated error, wherever it decides between routes


class Status(IntEnum):
    """Why the work on a path ended."""

    CONVERGED = auto()
    UNBOUNDED = auto()  # its action fell without limit
    UNDEFINED = auto()  # it could not be evaluated at all
    BEATEN = auto()  # another route of its pair is clearly cheaper
    UNRESOLVED = auto()  # the search has seen signs of a cheaper route
    BLOCKED = auto()  # it leans on the edge of the Lagrangian's domain
    CUSP = auto()
    OUT_OF_ORDER = auto()
    STAGNANT = auto()  # finer meshes no longer lower the error
    OUT_OF_ROUNDS = auto()
    ROUNDING = auto()  # the tolerance is beyond float64
    OUT_OF_RANGE = auto()  # the cost itself is


class Refined(NamedTuple):
    """Some paths, and how good they are."""

    paths: Paths  # of CHECK_DEGREE
    pair: Indices  # that each joins
    value: Array  # length or action; NaN if undefined, infinite on overflow or if unbounded below
    error: Array  # absolute
    scale: Array  # what the error is relative to
    status: Indices

    def vouched(self) -> Array:
        """What routes compete on: the value, raised by its error if that missed the tolerance.

        A path that the check found outside the domain has no error to add. It stays in the race,
        or a more expensive way round would be reported as converged.
        """
        missed = (self.status != Status.CONVERGED) & np.isfinite(self.value + self.scale)
        return self.value + np.where(missed, SAFETY * self.error, 0)

    def beaten(self) -> Mask:
        """The paths that another of their pair is clearly cheaper than."""
        doubt = SAFETY * self.error
        return self.value - doubt > least_beside(self.pair, self.value + doubt)

    def best(self, tol: float) -> "Refined":
        """Each pair's best path. It has not converged if one that failed is surely cheaper."""
        if len(self.pair) == self.pair.max() + 1:
            return self
        order = np.lexsort((self.value, self.vouched(), self.pair))
        first = np.searchsorted(self.pair[order], np.arange(self.pair.max() + 1))
        # A value that failed may be too low by its error. Without one, it has won already.
        known = np.where(self.status == Status.CONVERGED, self.value, self.value + self.error)
        best, cheapest = self.take(order[first]), np.lexsort((known, self.pair))[first]
        return best.under(known[cheapest] + tol * best.scale / 2, self.status[cheapest])

    def under(self, upper_bound: Array | float, status: Indices | Status) -> "Refined":
        """Give converged paths over their `upper_bound` this `status`, and the excess as error."""
        over = (self.value > upper_bound) & (self.status == Status.CONVERGED)
        error = np.where(over, self.error + 2 * (self.value - upper_bound), self.error)
        return self._replace(error=error, status=np.where(over, status, self.status))

    def take(self, rows: Indices) -> "Refined":
        return Refined(self.paths.take(rows), *take(self[1:], rows))

    def extend(self, other: "Refined") -> "Refined":
        return Refined(join([self.paths, other.paths]), *stack([self[1:], other[1:]]))


@dataclass
class Adaptation:
    """Refines routes to the relative `tol` of their values, with `idle_share` as in `newton`."""

    functional: Functional
    tol: float
    max_order: int
    idle_share: float = 0.0

    rounds = 60  # a safeguard, far above the usual few
    patience = 4  # rounds in a row that may fail to halve the error
    distorted_round = 0.25  # counts for this much of a failure, since a long move takes many meshes
    shape_rounds = 3  # spent on stretches too cheap to matter to the cost

    def run(self, paths: Paths, pair: Indices) -> Refined:
        """It gives up on a route once another of its `pair` clearly beats it."""
        n, runaway, finished = len(pair), self.functional.runaway_level(paths), []
        value, error, least_error, scale = np.full((4, n), [[np.nan], [np.inf], [np.inf], [1]])
        found, live = Refined(paths, pair, value, error, scale, np.zeros(n, np.int64)), np.arange(n)
        passes, failures, edges = np.zeros((3, n))  # the last two, since the least error
        for turn in range(1, self.rounds + 1):
            latest = _Round(self.functional, paths, self.tol, self.idle_share)
            # On the edge of the domain, the last value that was defined is better than none.
            value[live] = np.where(np.isnan(latest.value), value[live], latest.value)
            value[value < runaway], error[live], scale[live] = -np.inf, latest.error, latest.scale
            improved, phase = latest.error < least_error[live] / 2, latest.solved.phase
            least_error[live[improved]] = latest.error[improved]
            setback = np.where(phase == Phase.DISTORTED, self.distorted_round, 1)
            failures[live] = np.where(improved, 0, failures[live] + setback)
            edges[live] = np.where(improved, 0, edges[live]) + latest.meets_edge()
            passes[live] += latest.accurate
            shaped, splits = latest.in_shape | (passes[live] > self.shape_rounds), latest.splits()
            reasons = {  # the first that holds is the one reported
                Status.UNBOUNDED: value[live] == -np.inf,
                Status.CONVERGED: latest.accurate & shaped,
                Status.UNDEFINED: phase == Phase.UNDEFINED,
                Status.BEATEN: found.beaten()[live],
                Status.OUT_OF_ORDER: paths.total(splits) * CHECK_DEGREE > self.max_order,
                Status.CUSP: latest.has_cusp() & (turn > 1),  # a start may have corners
                Status.STAGNANT: failures[live] > self.patience,
                Status.OUT_OF_ROUNDS: np.full(len(live), turn == self.rounds),
            }
            status = np.select(list(reasons.values()), list(reasons), 0)
            done, rest = np.flatnonzero(status), np.flatnonzero(status == 0)
            # The edge of the domain shows as any of the other failures. An accurate path has none.
            blocked = (edges[live] > 0) & np.isfinite(value[live]) & (status != Status.BEATEN)
            status[blocked], status[latest.accurate] = Status.BLOCKED, Status.CONVERGED
            found.status[live] = status
            finished.append((live[done], latest.paths.take(done) if len(rest) else latest.paths))
            if len(rest) == 0:
                break
            splits, paths, live = splits[paths.pieces_of(rest)], paths.take(rest), live[rest]
            paths = paths.remesh(self.functional.mesh_rate(paths), splits, SOLVE_DEGREE)
        rows, parts = zip(*finished, strict=True)
        paths = join(parts).take(np.concatenate(rows).argsort()) if turn > 1 else parts[0]
        return found._replace(paths=paths)


class _Round:
    """One mesh, `solved` in place, and then as `paths` of a higher degree, which it `check`s.

    The error of a piece has two parts: the two rules disagree on one curve, and the higher degree
    finds a better curve.
    """

    iterations = 60  # a safeguard, far above the usual few
    discord = 1e-3  # relative gap between the two rules, that an honest move stays under
    crease_margin = 2.0  # on an error that is extrapolated from the top coefficients
    slowest_decay = 0.5  # of those over two degrees; any slower, and the rules disagree

    rate = 1.5 * SOLVE_DEGREE  # order of the error in a piece's length; twice the degree at best
    split_margin, max_splits = 2, 3  # aim under the tolerance, but trust the rate only so far
    steep = 0.9  # share of the log of MAX_STEEPNESS at which a piece is cut before it gets there
    steepest = 1e30  # counted in one cut, which bounds it to some twenty parts
    cheated = 0.05  # relative gap between the two rules at which a path bends to fool the coarser
    collapsed = 0.15  # of both its neighbours' length, at which a piece only hinders them
    bent = 0.9  # chord over arc, under which the chord no longer stands for the direction

    def __init__(self, functional: Functional, paths: Paths, tol: float, idle_share: float) -> None:
        start = paths._replace(nodes=paths.nodes.copy()) if functional.is_directional else paths
        self.solved = solved = functional.newton(paths, tol, self.iterations, idle_share, True)
        if functional.is_directional:
            self._undo_cheats(functional, start, paths, tol)
        self.paths = fine = paths.at_degree(functional.mesh_rate(paths), CHECK_DEGREE)
        self.check = check = functional.newton(fine, tol, 1, idle_share)

        errors, value = self._errors(functional.extent(fine, check)), fine.total(check.value)
        self.error = fine.total(errors)
        self.scale = np.fmax(np.abs(value), functional.cancellation * fine.total(check.magnitude))
        self.accurate = (self.error <= tol * self.scale) & np.isfinite(self.error)
        # An accurate path also takes the step that the check found.
        check.step[~fine.spread(self.accurate)] = 0
        fine.nodes[:] += check.step
        value -= np.where(self.accurate, fine.total(check.gain), 0)
        is_lost = np.isnan(value) | (solved.phase == Phase.UNDEFINED)
        self.value = np.where(is_lost, paths.total(solved.value), value)

        for_shape = functional.shape_tol(tol) * check.magnitude  # along its cheap stretches too
        self.in_shape = fine.total((errors > for_shape) & ~check.idle) == 0
        self._excess = errors / np.fmin(tol * fine.spread(self.scale / fine.sizes), for_shape)

    def meets_edge(self) -> Mask:
        phases = np.array([self.solved.phase, self.check.phase])
        return self.solved.blocked | (phases == Phase.UNDEFINED).any(axis=0)

    def has_cusp(self) -> Mask:
        return self.paths.total((self.check.unevenness > MAX_UNEVENNESS) & ~self.check.idle) > 0

    def splits(self) -> Indices:
        """Into how many to cut each piece, by its error as a multiple of what it is allowed."""
        wanted = np.nan_to_num((self.split_margin * self._excess) ** (1 / self.rate), nan=2)
        splits = np.ceil(np.clip(wanted, 1, self.max_splits)).astype(np.int64)
        distorted = (self.solved.phase == Phase.DISTORTED) | (self.check.phase == Phase.DISTORTED)
        if distorted.any():  # errors mean little there
            splits = np.where(self.paths.spread(distorted), self._mending_splits(), splits)
        splits[self.paths.spread(self.solved.phase == Phase.FOOLED)] = 2
        return np.where(self.check.idle, 1, splits)

    def _undo_cheats(self, functional: Functional, start: Paths, paths: Paths, tol: float) -> None:
        """Put back the paths whose wiggles only fooled the quadrature, as a finer rule shows."""
        before, after = paths.total(functional.fine_values(start)), functional.fine_values(paths)
        discord, saving = paths.total(abs(after - self.solved.value)), before - paths.total(after)
        fooled = discord > np.maximum(saving / SAFETY, self.discord * before)
        fooled = fooled | (saving < -tol * before)
        pieces = paths.spread(fooled)
        paths.nodes[pieces], self.solved.phase[fooled] = start.nodes[pieces], Phase.FOOLED

    def _errors(self, extent: Array) -> Array:
        # At a sharp ridge two rules can be wrong alike, but the coefficients decay slowly. So the
        # top ones are extrapolated to degree 16.
        check, top = self.check, np.abs(self.paths.rule.to_chebyshev[-4:] @ self.check.profile.T)
        decay = np.fmin((top[2] + top[3]) / (top[0] + top[1]), self.slowest_decay)
        crease = self.crease_margin * (top[2] + top[3]) * np.square(np.square(decay))
        quadrature = np.fmax(np.abs(check.value - self.solved.value), extent * crease)
        # A damped step sees only a part of what there is to gain.
        unseen = self.paths.spread(np.where(check.damping > SLIGHT_DAMPING, 1 + check.damping, 1))
        errors = np.where(check.idle, check.value, quadrature + check.gain * unseen)
        return np.where(np.isnan(errors), np.inf, errors)

    def _mending_splits(self) -> Indices:
        """For a distorted mesh. A piece that a cut corner has squeezed joins the next."""
        paths, solved, check, share = self.paths, self.solved, self.check, self.paths.duration
        by_node = (np.ascontiguousarray(state.profile.T) for state in (solved, check))
        ratio = np.fmax(*(profile.max(axis=0) / profile.min(axis=0) for profile in by_node))
        steepness = np.log(np.clip(np.nan_to_num(ratio), 1, self.steepest)) / np.log(MAX_STEEPNESS)
        squeezed = share < self.collapsed * np.minimum(np.roll(share, 1), np.roll(share, -1))
        squeezed[paths.first[:-1]] = squeezed[paths.first[1:] - 1] = False
        chords, arcs = paths.nodes[:, -1] - paths.nodes[:, 0], paths.speeds() @ paths.rule.weights
        cheats = np.abs(check.value - solved.value) > self.cheated * check.value
        cases = [steepness > self.steep, squeezed, cheats | (norm(chords) < self.bent * arcs)]
        return np.select(cases, [np.ceil(2 * steepness), 0, 2], 1).astype(np.int64)
