"""A first look at a large problem, through a dense one on some of its points."""

import math

import numpy as np

from ot_action._arrays import Array, Indices, totals
from ot_action._nearest import Nearest
from ot_action.transports._regularised import Softness, regularised_plan
from ot_action.transports._simplex import Plan, dense_plan
from ot_action.transports._tables import Full
from ot_action.transports.screening._estimates import Estimates
from ot_action.transports.screening._known import Known
from ot_action.transports.screening._pair_costs import PairCosts
from ot_action.transports.screening._scan import scan
from ot_action.transports.screening._working_plan import shares

KEPT, KEPT_IF_SOFT = 700, 300  # points a side, at which the dense problem is still quick
BLUR, FIRM = 1e-3, 10  # entropy beside the typical cost, or beside this many penalties if less
CROWDED = 0.25  # share of the pairs with some mass, at which all of them may as well be solved
FAINT = 0.01  # of `tol`: the share of a point's mass at which a pair is left out


class Thinned:
    """Every so many points, with the mass of those nearest to them."""

    def __init__(self, costs: PairCosts, a: Array, b: Array, kept: int = KEPT) -> None:
        rows, columns = (np.arange(0, k, math.ceil(k / kept)) for k in costs.cheap.shape)
        a, b = map(_gather_mass, costs.clouds, (a, b), (rows, columns))
        self._costs, self._columns, self._a, self._b = costs, columns[b > 0], a[a > 0], b[b > 0]
        self._matrix = costs.cheap[np.ix_(rows[a > 0], self._columns)].astype(float) ** 2 / 2

    def exact(self) -> Plan:
        return dense_plan(self._matrix, self._a, self._b)

    def blurred(self, softness: Softness) -> tuple[Plan, Softness]:
        """An unbalanced plan with just enough entropy to be found quickly, and its softness."""
        exact, (reg, penalty) = self.exact(), softness
        typical = float(np.quantile(exact.cost, 0.5, weights=exact.mass, method="inverted_cdf"))
        softness = Softness(max(reg, BLUR * min(typical or penalty, FIRM * penalty)), penalty)
        table = Full(self._matrix - self._matrix.min())
        return regularised_plan(table, self._a, self._b, (1.0, 1.0), softness, BLUR)[0], softness

    def is_crowded(self, plan: Plan, reg: float) -> bool:
        """Whether this much entropy would spread the `plan` too widely for screening to pay."""
        reduced = self._matrix - plan.potentials
        reach = reduced.min(axis=1, keepdims=True) - reg * math.log(FAINT * self._costs.tol)
        return bool((reduced < reach).mean() > CROWDED)

    def potentials(self, plan: Plan) -> tuple[Array, Array]:
        """Those of the `plan`, extended to all points by two c-transforms."""
        costs, (n, m) = self._costs, self._costs.cheap.shape
        v = np.full(m, -np.inf)
        v[self._columns] = plan.potentials
        unaided = _unaided(costs), Known(n * m)
        u = scan(*unaided, np.zeros(n), v, 0, (1, 1))[1].copy()
        return u, scan(*unaided, u, np.zeros(m), 0, (1, 1))[2].copy()


def likely_pairs(costs: PairCosts, known: Known, a: Array, b: Array, count: int) -> Indices:
    """For each point, this many unknown pairs that look good in the thinned problem's light."""
    thinned = Thinned(costs, a, b)
    potentials = thinned.potentials(thinned.exact())
    return scan(_unaided(costs), known, *potentials, 0, shares(count, len(a), len(b)))[0]


def _unaided(costs: PairCosts) -> Estimates:
    return Estimates(costs.cheap, costs.clouds, costs.access)


def _gather_mass(points: Array, mass: Array, kept: Indices) -> Array:
    """Give each point's mass to the nearest kept one, so that thinning adds no sampling noise."""
    return totals(Nearest(points[kept]).query(points, 1)[1][:, 0], mass, len(kept))
