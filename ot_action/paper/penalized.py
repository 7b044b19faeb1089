"""Transport with free endpoints, held to the samples by a penalty: Section 3."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Array
from ot_action._checks import MAX_MEMORY, as_count, check_memory, warn
from ot_action.geodesics.pairs import columns_for, endpoints
from ot_action.geodesics.result import Geodesic
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian
from ot_action.lagrangians.outliers import warn_of_stray_endpoints
from ot_action.paper._family import Action, ends, fit, fit_closely, retimed, routes
from ot_action.paper._features import radius
from ot_action.paper._optimizers import Objective, Step, descent, newton
from ot_action.paper._pairing import exchange, resample, snap, sort_together
from ot_action.paper._penalized_result import PenalizedTransport, kernel
from ot_action.paper.penalty import Penalty

__all__ = ["PenalizedTransport", "penalized_transport"]

_ORDER, _NODES = 10, 50  # the paper's, for its own updates
_KERNELS = 16  # bumps in the penalty while the endpoints are free to travel
_MOST_FEATURES = 600
_FEW_PATHS = 128  # cheap enough to spend on evening out unequal samples
_WARM_UP = 12  # steps in a stage that only prepares the next
_TOL = 1e-5  # relative fall of the objective still in sight at convergence
_RESOLVED = 5e-3  # relative error of the action that a finer look may reveal
_STUCK = 0.1  # a penalty this large beside the action has not been brought down
_ROUNDING = 0.03  # share of the cost that may hang on how the masses are rounded
# The appendix's sigma*, as a gap between the means of a feature in its standard deviations.
_LOOSE, _FIRM, _TIGHT = 2e-2, 3e-3, 1e-5


def penalized_transport(
    L: BaseLagrangian,
    X: ArrayLike,
    Y: ArrayLike,
    *,
    n_paths: int | None = None,
    features: Literal["kernel", "quadratic"] = "kernel",
    statistics: Literal["frozen", "recomputed"] = "frozen",
    optimizer: Literal["hybrid", "newton", "descent"] = "hybrid",
    max_iter: int = 500,
    max_memory: float = MAX_MEMORY,
) -> PenalizedTransport:
    r"""Wang and Tabak's transport: free paths, whose endpoints a penalty holds to the samples.

    .. math:: \min \frac1m \sum_{j=1}^m \int_0^1 L(\dot w^j, w^j)\, dt
              + \lambda_0 R(\{w^j(0)\}, X) + \lambda_1 R(\{w^j(1)\}, Y)

    The paths are Chebyshev series, R is `~ot_action.paper.penalty.Penalty`, and the weights follow
    the rule of the paper's appendix. The search starts from the samples, paired by sorting and
    joined by geodesics, and finds a local minimum. `transport` finds the global one.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    X, Y : array_like or data frame, shapes (n0, d) and (n1, d)
    n_paths : int, optional
        The number m of paths, which carry equal masses. By default the size of the larger sample,
        or a multiple of it, up to 128, if the sizes differ.
    features : {"kernel", "quadratic"}
        The paper's quadratics see only means and covariances, so at convergence the endpoints
        gather in a few clumps. ``"kernel"`` adds Gaussian bumps, which prevent that.
    statistics : {"frozen", "recomputed"}
        Whether the features are made orthonormal once, or again at each step. Newton's method
        warms up with frozen ones in either case. With kernel features the recomputed penalty
        is flat but for a narrow well at each isolated sample. So the endpoints then restart from
        the nearest free samples, and often stay close to them.
    optimizer : {"hybrid", "newton", "descent"}
        ``"descent"`` is the paper's gradient descent, at order 10 with 50 nodes; it seldom
        converges. ``"newton"`` takes Newton steps, and chooses the order. ``"hybrid"`` follows
        those with two jumps: the endpoints move to the nearest free samples, and up to five paths
        at a time trade ends where the geodesic costs favour it. Newton's method then resumes,
        with more bumps. Only ``"hybrid"`` is accurate for clouds that overlap; it needs most of
        the costs that `transport` does, and its endpoints all but coincide with the samples.
    max_iter : int
        The most steps to take, over all stages.
    max_memory : float
        Refuse a request that would need more bytes than this.

    Returns
    -------
    PenalizedTransport

    Warns
    -----
    ConvergenceWarning
        If the objective is still falling at the end, the polynomials cannot resolve the paths, or
        the cost hangs on a few points whose masses the default `n_paths` cannot match.
    OutlierWarning
        As in `geodesic`.
    """
    check_lagrangian(L)
    _check_choice(features, "features", "kernel", "quadratic")
    _check_choice(statistics, "statistics", "frozen", "recomputed")
    _check_choice(optimizer, "optimizer", "hybrid", "newton", "descent")
    max_iter, columns = as_count(max_iter, "max_iter"), columns_for(L, X, Y)
    source, target = endpoints(L, X, "X", columns), endpoints(L, Y, "Y", columns)
    sizes = len(source), len(target)
    m = _default_paths(*sizes) if n_paths is None else as_count(n_paths, "n_paths")
    check_memory(_bytes(m, max(sizes), L.dim), max_memory, f"penalized_transport with {m} paths")
    warn_of_stray_endpoints(L, X=source, Y=target)

    # Sorting the rows makes the result independent of their order.
    source, target = (cloud[np.lexsort(cloud.T)] + L._origin for cloud in (source, target))
    start, end = resample(source, m), resample(target, m)
    rows = sort_together(start, end)
    start, end = start[rows[0]], end[rows[1]]
    search = _Search(L, (source, target), statistics, max_iter, start, end)
    coarse, fine = _kernel_counts(m, min(sizes), L.dim, statistics == "frozen")
    if features == "quadratic":
        coarse = fine = 0

    if optimizer == "descent":
        search.descend(coarse)
    else:
        search.warm_up(coarse // 2, _WARM_UP)
        if optimizer == "newton":
            if statistics == "recomputed":  # its well is narrow, so start close to the bottom
                search.warm_up(coarse, 8 * _WARM_UP)
                if coarse:  # with bumps, only the samples themselves are sure to be inside it
                    search.start, search.end = snap(search.start, start), snap(search.end, end)
            search.finish(coarse, _FIRM)
        else:
            search.warm_up(coarse, _WARM_UP)
            search.start = snap(search.start, start)
            search.end = exchange(L, search.start, snap(search.end, end))
            # Short moves need a tighter hold, or the slack would be a large share of them.
            reach = np.abs(search.end - search.start).mean() / search.length
            tight = _TIGHT * float(np.clip(reach, 1e-3, 1))
            search.finish(fine, tight if fine > coarse else _FIRM)

    costs = search.checked_costs()
    left = search.history[-1] - costs.mean() if search.history else 0.0
    if statistics == "recomputed" and not search.trouble and left > _STUCK * np.abs(costs).mean():
        search.trouble = "is stuck where the recomputed penalty is flat; use frozen statistics."
    if n_paths is None and m % min(sizes) and not search.trouble:
        search.check_rounding(costs, int(np.argmin(sizes)))
    if search.trouble:
        warn(f"penalized_transport {search.trouble}")
    anchors = start if optimizer == "descent" else search.start.copy()
    history, converged = np.array(search.history), not search.trouble
    cost = float(costs.mean())
    return PenalizedTransport(
        cost, search.start, search.end, anchors, history, converged, L, columns, search.family
    )


@dataclass
class _Search:
    """The current paths. Each stage fixes an objective and lowers it."""

    L: BaseLagrangian
    samples: tuple[Array, Array]
    statistics: Literal["frozen", "recomputed"]
    max_iter: int
    start: Array
    end: Array
    family: Array = field(init=False)
    action: Action = field(init=False)
    history: list[float] = field(default_factory=list)
    trouble: str = ""

    @property
    def length(self) -> float:
        """The size of the smaller cloud, or a stand-in if they are single points."""
        sizes = [size for size in map(radius, self.samples) if size]
        return min(sizes, default=radius(np.vstack(self.samples)) or 1.0)

    def descend(self, n_kernels: int) -> None:
        paths = routes(self.L, self.start, self.end)
        self.family = fit(paths, _ORDER, by_length=False)
        self.action = Action(self.L, np.ones((len(self.start), _NODES)))
        gram = kernel(self.start, self.start)
        gram /= gram.sum(axis=1).max()  # so that one step size can suit theta and the endpoints
        objective = self._objective(paths, n_kernels, _LOOSE)
        self._follow(descent(objective, self.family, self.length, gram), self.max_iter, paths)

    def newton(self, n_kernels: int, sigma: float, steps: int) -> None:
        """Begin from geodesics, since a path that has travelled may have a better route."""
        paths = routes(self.L, self.start, self.end)
        self.family, self.action = fit_closely(self.L, paths)
        objective = self._objective(paths, n_kernels, sigma)
        self._follow(newton(objective, self.family, self.length), steps, paths)

    def warm_up(self, n_kernels: int, steps: int, sigma: float = _FIRM) -> None:
        """Always frozen: the recomputed penalty saturates, and lets a long step lose endpoints."""
        chosen, self.statistics = self.statistics, "frozen"
        self.newton(n_kernels, sigma, steps)
        self.statistics = chosen

    def finish(self, n_kernels: int, sigma: float) -> None:
        """Run to convergence, and again if the paths have outgrown their order or their routes."""
        for _ in range(3):
            self.newton(n_kernels, sigma, self.max_iter)
            if self.trouble:
                return
            least = routes(self.L, self.start, self.end).cost
            if self._finely().sum() - least.sum() <= _RESOLVED * np.abs(least).sum():
                return
        self.trouble = "found paths that cost more than geodesics; lower alpha, or use transport."

    def checked_costs(self) -> Array:
        """The actions on a fine rule, which sees what a path hides between the usual nodes."""
        fine = self._finely()
        usual = retimed(self.L, self.family, self.action.clock.shape[1]).each(self.family)
        if not (self.trouble or abs((fine - usual).sum()) <= _RESOLVED * np.abs(fine).sum()):
            self.trouble = "could not resolve its paths; lower alpha, or use transport."
        return np.where(np.isnan(fine), np.inf, fine)

    def check_rounding(self, costs: Array, side: int) -> None:
        """The masses on `side` are rounded to whole paths, which matters for a very dear point."""
        prices = self.L(self.end - self.start, np.stack([self.start, self.end]))
        dearest = costs[prices[side] > prices[1 - side]].max(initial=costs.mean())
        doubt = (dearest - costs.mean()) / (2 * np.abs(costs).sum() or 1.0)
        if doubt > _ROUNDING:
            self.trouble = (
                f"cannot share {len(costs)} equal paths fairly among {len(self.samples[side])} "
                f"points, and a few dear ones may shift the cost by {doubt:.0%} or more; use "
                "transport, or samples of one size."
            )

    def _finely(self) -> Array:
        return retimed(self.L, self.family, 4 * self.action.clock.shape[1]).each(self.family)

    def _objective(self, paths: Geodesic, n_kernels: int, sigma: float) -> Objective:
        m, penalties, weights = len(self.start), [], []
        sides = zip(self.samples, (self.start, self.end), (paths.grad_x, paths.grad_y), strict=True)
        for sample, points, momenta in sides:
            reference = None
            if radius(sample) == 0:  # it has no scale of its own
                reference = sample[0] + self.length * np.eye(self.L.dim) / 10
                reference = np.vstack([sample[:1], reference, 2 * sample[0] - reference])
            penalty = Penalty(sample, n_kernels, reference=reference)
            rows = penalty._rows(m)
            weight = penalty.weight(points, momenta / m, sigma / rows**0.5)
            if self.statistics == "recomputed":
                # It is steep at zero and flat far away, so the rule would make it too light.
                penalty = Penalty(sample, n_kernels, statistics="recomputed", reference=reference)
            penalties.append(penalty)
            weights.append(weight * penalty._rows(m) / rows)
        # A side that feels no force yet borrows the other's weight.
        both = weights[0] or weights[1], weights[1] or weights[0]
        return Objective(self.action, (penalties[0], penalties[1]), both)

    def _follow(self, steps: Iterator[Step], count: int, paths: Geodesic) -> None:
        scale, self.trouble = np.abs(paths.cost).mean(), ""
        if not (paths.cost.any() or paths.grad_x.any() or paths.grad_y.any()):
            self.history.append(0.0)  # the clouds coincide
            return
        if not np.isfinite(self.action(self.family)):
            self.trouble = "has no polynomial paths inside the domain of L; use transport."
            return
        for step in islice(steps, min(count, self.max_iter - len(self.history))):
            self.family = step.family
            self.start, self.end = ends(step.family)
            self.history.append(step.objective)
            if step.remaining <= _TOL * max(scale, abs(step.objective)):
                return
        self.trouble = "stalled short of a minimum; use frozen statistics, or transport."
        if len(self.history) == self.max_iter:
            self.trouble = (
                f"was still improving after max_iter={self.max_iter} steps; raise it, or use "
                "transport."
            )


def _check_choice(value: object, name: str, *choices: str) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} is {value!r}; pass {' or '.join(map(repr, choices))}.")


def _default_paths(n0: int, n1: int) -> int:
    """Equal masses can match both samples only if m is a common multiple of their sizes."""
    common, larger = math.lcm(n0, n1), max(n0, n1)
    return common if common <= _FEW_PATHS else larger * max(_FEW_PATHS // larger, 1)


def _kernel_counts(m: int, n: int, dim: int, frozen: bool) -> tuple[int, int]:
    """Bumps for the early stages and for the last. Each brings 1 + dim features."""
    room = _MOST_FEATURES
    if not frozen:  # with as many features as points, the penalty would jump at the sample
        room = min(room, 2 * max(min(m, n) - dim * (dim + 3) // 2, 0) // 3)
    coarse = min(_KERNELS, min(m, n) // 3, room // (1 + dim))
    return coarse, min(m, room // (1 + dim)) if frozen else coarse


def _bytes(m: int, n: int, dim: int) -> float:
    features = _MOST_FEATURES + dim**2
    return 8.0 * (3 * m * m + 6 * (m + n) * (2 * dim + 1) * features + 4000 * m * dim**2)
