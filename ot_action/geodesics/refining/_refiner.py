"""From routes to accurate paths: adapt each from a smooth start, and restart those that fail."""

from dataclasses import dataclass

import numpy as np

from ot_action._arrays import Indices
from ot_action.geodesics._paths import SOLVE_DEGREE, Paths, join, twins
from ot_action.geodesics.refining._adapt import Refined, Status, adapt, beaten
from ot_action.geodesics.refining._functional import Functional
from ot_action.geodesics.refining._heats import MARGIN, run_heats
from ot_action.geodesics.refining._starts import (
    coarse_start,
    cornered_start,
    smooth_start,
    untangle,
)

MERGED = 0.15  # widths between two starts that will end on one path
# A tangle too cheap to matter can still block every step. So each restart leaves idle the pieces
# under this share of the tolerance: none at first, and never enough to spoil the result.
RESTART_IDLE = (0.0, 1e-3, 1e-2)


@dataclass(frozen=True)
class Refiner:
    functional: Functional
    tol: float  # relative, of the functional's value
    max_order: int
    width: float | None  # of the geometry's finest feature, if known

    def refine(
        self, lines: Paths, pair: Indices, margin: float = MARGIN
    ) -> tuple[Refined, Indices]:
        """Paths for the polylines that may win, and which those are.

        Those of one `pair` come together, the likeliest first. If the functional runs heats, a
        route drops out once it trails by the share `margin`.
        """
        functional, rows = self.functional, np.arange(len(pair))
        if functional.runs_heats and self.width:
            start = coarse_start(functional, lines, self.width, self.max_order)
            start, rows = run_heats(functional, start, pair, self.width, margin)
            start = start.at_degree(start.steady(), SOLVE_DEGREE)
            return self._finish(start, lines.take(rows), pair[rows]), rows
        start = smooth_start(functional, lines, self.width, self.max_order)
        return self._finish(start, lines, pair), rows

    def resume(self, starts: Paths, pair: Indices) -> Refined:
        """From paths that have their mesh, with no restarts."""
        return adapt(self.functional, starts, pair, self.tol, self.max_order, 0.0)

    def _finish(self, start: Paths, lines: Paths, pair: Indices) -> Refined:
        distinct, twin = np.unique(
            twins(start, pair, MERGED * (self.width or 0)), return_inverse=True
        )
        if len(distinct) < len(pair):
            start, lines, pair = start.take(distinct), lines.take(distinct), pair[distinct]
        found = self.resume(start, pair)
        found = self._restart(found, lines, pair)
        return found.take(twin) if len(distinct) < len(twin) else found

    def _restart(self, found: Refined, lines: Paths, pair: Indices) -> Refined:
        functional = self.functional
        for attempt, idle in enumerate(RESTART_IDLE, 1):
            failed = (found.status != Status.CONVERGED) & ~np.isinf(found.value)
            rows = np.flatnonzero(failed & ~beaten(pair, found.value, found.error))
            # Rounding a corner can leave the Lagrangian's domain, and cutting one can leave a cusp.
            lost = rows[np.isnan(found.value[rows]) & (lines.sizes[rows] > 1) & (attempt == 1)]
            tangled = rows[np.isfinite(found.value[rows]) & functional.allows_shortcuts]
            starts = [cornered_start(lines.take(lost))] if len(lost) else []
            if len(tangled):
                shortcuts = untangle(functional.L, found.paths.take(tangled))
                finer = self.width and self.width / attempt
                starts.append(smooth_start(functional, shortcuts, finer, self.max_order))
            if not starts:
                break
            rows = np.append(lost, tangled)
            again = adapt(
                functional, join(starts), pair[rows], self.tol, self.max_order, idle * self.tol
            )
            better = ~(again.vouched() >= found.vouched()[rows]) & ~np.isnan(again.value)
            chosen = np.arange(len(pair))
            chosen[rows[better]] = len(pair) + np.flatnonzero(better)
            found = found.extend(again).take(chosen)
        return found
