"""The stages of our search on the penalised objective. Each fixes an objective and lowers it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import scipy

from ot_action._core.arrays import Array, Indices
from ot_action.geodesics.result import Geodesic
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.paper._objective import (
    MeanAction,
    Objective,
    Step,
    descent,
    ends,
    fit,
    fit_closely,
    newton,
    retimed,
)
from ot_action.paper.descent import NODES, ORDER
from ot_action.paper.penalty import Penalty, Statistics, radius
from ot_action.paper.transport import gram_matrix
from ot_action.transports.exact import Quiet

# The appendix's sigma*, as a gap between the means of a feature in its standard deviations.
LOOSE, FIRM, TIGHT = 2e-2, 3e-3, 1e-5


@dataclass
class Search:
    """The current paths, and the `trouble` that ended the last stage, if any."""

    L: BaseLagrangian
    quiet: Quiet  # geodesics only supply guesses here, so their warnings do not concern the user
    samples: tuple[Array, Array]
    statistics: Statistics
    max_iter: int
    start: Array
    end: Array
    family: Array = field(init=False)
    action: MeanAction = field(init=False)
    history: list[float] = field(default_factory=list)
    trouble: str = ""

    settled = 1e-5  # relative fall of the objective still in sight at convergence
    resolved = 5e-3  # relative error of the action that a finer look may reveal
    finer = 4  # times the usual nodes, in that look
    restarts = 3  # from fresh geodesics; paths that still drift then will not settle
    rounding = 0.03  # share of the cost that may hang on how the masses are rounded
    stand_in = 0.1  # of the other cloud's size, for a sample that is a single point

    @property
    def length(self) -> float:
        """The size of the smaller cloud, or a stand-in if they are single points."""
        sizes = [size for size in map(radius, self.samples) if size]
        return min(sizes, default=radius(np.vstack(self.samples)) or 1.0)

    @property
    def _remedy(self) -> str:
        return f"use transport, or {self.L._advice.smooth}."

    def _geodesics(self) -> Geodesic:
        paths = self.quiet.geodesic(self.start, self.end)
        if not np.isfinite(paths.cost).all():
            raise ValueError(
                "L has no admissible path between some points of X and Y; "
                f"{self.L._advice.connect}."
            )
        return paths

    def descend(self, n_kernels: int) -> None:
        paths, gram = self._geodesics(), gram_matrix(self.start)
        self.family = fit(paths, ORDER, by_length=False)
        self.action = MeanAction(self.L, np.ones((len(self.start), NODES)))
        objective = self._objective(paths, n_kernels, LOOSE)
        self._follow(descent(objective, self.family, self.length, gram), self.max_iter, paths)

    def newton(self, n_kernels: int, sigma: float, steps: int) -> None:
        """Begin from geodesics, since a path that has travelled may have a better route."""
        paths = self._geodesics()
        self.family, self.action = fit_closely(self.L, paths)
        objective = self._objective(paths, n_kernels, sigma)
        self._follow(newton(objective, self.family, self.length), steps, paths)

    def warm_up(self, n_kernels: int, steps: int, sigma: float = FIRM) -> None:
        """Always frozen: the recomputed penalty saturates, and lets a long step lose endpoints."""
        chosen, self.statistics = self.statistics, "frozen"
        self.newton(n_kernels, sigma, steps)
        self.statistics = chosen

    def finish(self, n_kernels: int, sigma: float) -> None:
        """Run to convergence, and again if the paths have outgrown their order or their routes."""
        for _ in range(self.restarts):
            self.newton(n_kernels, sigma, self.max_iter)
            if self.trouble:
                return
            least = self._geodesics().cost
            if self._finely().sum() - least.sum() <= self.resolved * np.abs(least).sum():
                return
        self.trouble = f"found paths that cost more than geodesics; {self._remedy}"

    def checked_costs(self) -> Array:
        """The actions on a fine rule, which sees what a path hides between the usual nodes."""
        fine = self._finely()
        usual = retimed(self.L, self.family, self.action.clock.shape[1]).each(self.family)
        if not (self.trouble or abs((fine - usual).sum()) <= self.resolved * np.abs(fine).sum()):
            self.trouble = f"could not resolve its paths; {self._remedy}"
        return np.where(np.isnan(fine), np.inf, fine)

    def check_rounding(self, costs: Array, side: int) -> None:
        """The masses on `side` are rounded to whole paths, which matters for a costly point."""
        rate = self.L(self.end - self.start, np.stack([self.start, self.end]))
        costliest = costs[rate[side] > rate[1 - side]].max(initial=costs.mean())
        shift = (costliest - costs.mean()) / (2 * np.abs(costs).sum() or 1.0)
        if shift > self.rounding:
            self.trouble = (
                f"cannot share {len(costs)} equal paths fairly among {len(self.samples[side])} "
                f"points, and a few expensive ones may shift the cost by {shift:.0%} or more; use "
                "transport, or samples of one size."
            )

    def _finely(self) -> Array:
        nodes = self.finer * self.action.clock.shape[1]
        return retimed(self.L, self.family, nodes).each(self.family)

    def _objective(self, paths: Geodesic, n_kernels: int, sigma: float) -> Objective:
        m, penalties, weights = len(self.start), [], []
        sides = zip(self.samples, (self.start, self.end), (paths.grad_x, paths.grad_y), strict=True)
        for sample, points, momenta in sides:
            reference = None
            if radius(sample) == 0:  # it has no scale of its own
                reference = sample[0] + self.stand_in * self.length * np.eye(self.L.dim)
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
        count = min(count, self.max_iter - len(self.history))
        for family, value, remaining in islice(steps, count):
            self.family, (self.start, self.end) = family, ends(family)
            self.history.append(value)
            if remaining <= self.settled * max(scale, abs(value)):
                return
        self.trouble = "stalled short of a minimum; use frozen statistics, or transport."
        if len(self.history) == self.max_iter:
            self.trouble = (
                f"was still improving after max_iter={self.max_iter} steps; raise it, or use "
                "transport."
            )


def sort_together(*clouds: Array) -> list[Indices]:
    """Order clouds of one size alike, by halving them along their common long axis, repeatedly."""
    n = len(clouds[0])
    if n == 1:
        return [np.zeros(1, dtype=np.int64) for _ in clouds]
    centred = [cloud - cloud.mean(axis=0) for cloud in clouds]
    axis = np.linalg.eigh(sum(cloud.T @ cloud for cloud in centred))[1][:, -1]
    axis *= np.sign(axis[np.abs(axis).argmax()])  # LAPACK's sign varies
    halves = [np.split(np.argsort(cloud @ axis, kind="stable"), [n // 2]) for cloud in centred]
    parts = []
    for rows in zip(*halves, strict=True):
        inner = sort_together(*(cloud[own] for cloud, own in zip(clouds, rows, strict=True)))
        parts.append([own[order] for own, order in zip(rows, inner, strict=True)])
    return [np.concatenate(both) for both in zip(*parts, strict=True)]


def resample(cloud: Array, m: int) -> Array:
    """`m` rows, with the repeats or omissions spread evenly over the cloud."""
    return cloud[sort_together(cloud)[0][(2 * np.arange(m) + 1) * len(cloud) // (2 * m)]]


def snap(points: Array, places: Array) -> Array:
    """Give each point a place of its own, at the least squared distance in all."""
    squared = scipy.spatial.distance.cdist(points, places, "sqeuclidean")
    return places[scipy.optimize.linear_sum_assignment(squared)[1]]
