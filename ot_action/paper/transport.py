"""Section 3 of Wang and Tabak: transport by gradient descent on a family of free paths."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array
from ot_action._inputs.points import as_clouds
from ot_action._inputs.values import as_count, as_number
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian
from ot_action.paper.descent import NODES, ORDER, along, quadrature
from ot_action.paper.penalty import Penalty, radius

__all__ = ["Family", "transport_descent"]

_FIRST_MOVE = 1e-3  # of the source's radius; short, as nothing is known yet of the curvature
_GROWTH = 2  # the most by which a step size may exceed the last
_LOST = "L is undefined or overflows {}, so the descent cannot go on; use transport."


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """The n paths of `transport_descent`, after some number of steps.

    Attributes
    ----------
    cost : float
        Their mean discrete action.
    objective : float
        The same with the two penalties: the paper's J, over n.
    start : ndarray, shape (n, d)
    end : ndarray, shape (n, d)
    coefficients : ndarray, shape (n, 9, d)
    """

    cost: float
    objective: float
    start: Array
    end: Array
    coefficients: Array

    def path(self, t: ArrayLike) -> Array:
        """Points at the times `t` in [0, 1]: ``(n, len(t), d)``, or ``(n, d)`` for a scalar."""
        return along(_series(self.start, self.end, self.coefficients), t)

    def __repr__(self) -> str:
        return f"Family({len(self.start)} paths, cost={self.cost:.4g})"


def transport_descent(
    L: BaseLagrangian,
    X: ArrayLike,
    Y: ArrayLike,
    steps: Iterable[int],
    *,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
    width: float = 0.02,
    slack: float = 0.03,
) -> list[Family]:
    r"""Wang and Tabak's transport algorithm, with a step rule of ours and no help from `geodesic`.

    .. math:: J = \sum_{j=1}^n S^j + \lambda_0 R(\{w^j(0)\}, X) + \lambda_1 R(\{w^j(1)\}, Y)

    The paths begin as straight lines, and have order 10 and 50 nodes. Each step moves their starts,
    their ends and the parameters of the reproducing kernel, with one step size. The action's
    gradients at the ends are taken to be the momenta, and the features are quadratic and frozen.
    The paper gives no rule for the step size, and a fixed one takes dozens of times as many steps.
    Here it follows the gradient g:

    .. math:: \eta_{k+1} = \eta_k \min(2, \|g_k\| / \|g_{k+1} - g_k\|)

    This is for studying the algorithm. It takes the steps asked for and claims no convergence:
    in the long run the endpoints fall into clumps. For an answer, use `~ot_action.transport`.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    X, Y : array_like, shapes (n0, d) and (n1, d)
    steps : iterable of int
        The numbers of steps after which to report, in increasing order. 0 is the beginning.
    start, end : array_like, shape (n, d), optional
        Where the paths begin and end at first; by default `X` and `Y`, row by row. The starts
        also serve as the anchors.
    width : float
        Of the reproducing kernel :math:`e^{-\|s - s'\| / r_K}`: :math:`r_K` over the radius of
        the anchors. The default is so narrow that the paths share almost nothing.
    slack : float
        The gap between the means of a feature, in its standard deviations, at which the rule of
        the paper's appendix aims the weights. A smaller one needs more steps.

    Returns
    -------
    list of Family
        One for each of `steps`.

    Examples
    --------
    >>> from ot_action.paper.transport import transport_descent
    >>> L = ota.DensityLagrangian(ota.Ring(0.2))
    >>> X, Y = np.random.default_rng(0).normal([[[1, 0]], [[0, 1]]], 0.05, (2, 12, 2))
    >>> (paths,) = transport_descent(L, X, Y, [500])
    >>> print(f"{paths.cost / ota.transport(L, X, Y).cost:.1f}")
    1.0
    """
    check_lagrangian(L)
    start, end = X if start is None else start, Y if end is None else end
    tables = {"X": X, "Y": Y, "start": start, "end": end}
    source, target, w0, w1 = (c.values for c in as_clouds(tables, L.dim, L._columns, shown=True))
    if len(w0) != len(w1):
        raise ValueError(
            f"the paths have {len(w0)} starts and {len(w1)} ends; pass start and end with one row "
            "for each path."
        )
    for name, sample in (("X", source), ("Y", target)):
        if radius(sample) == 0:
            raise ValueError(f"{name} has no spread for the penalty to measure; use transport.")
    stops, slack = _as_steps(steps), as_number(slack, "slack")
    gram = gram_matrix(w0, as_number(width, "width"))
    rule = quadrature(ORDER, NODES, with_ends=True)

    def parts(state: Array) -> tuple[Array, Array, Array]:
        """A state holds the unknowns of each path as rows: its start, its end, and theta."""
        return state[:, 0], state[:, 1], np.tensordot(gram, state[:, 2:], 1)

    def slope(state: Array) -> Array:
        momentum, force = L.gradient(*rule.states(_series(*parts(state))))
        gradient = np.tensordot(gram, rule.gradient(momentum, force), 1)
        gradient[:, 0] = weight0 * R0.gradient(state[:, 0]) - momentum[:, -2]
        gradient[:, 1] = weight1 * R1.gradient(state[:, 1]) + momentum[:, -1]
        return gradient

    def family(state: Array) -> Family:
        cost = float(rule.action(L, _series(*parts(state))).mean())
        penalties = weight0 * R0(state[:, 0]) + weight1 * R1(state[:, 1])
        return Family(cost, cost + penalties / len(state), *parts(state))

    line = np.zeros((len(w0), ORDER + 1, L.dim))
    line[:, 0], line[:, 1] = w0, w1
    with np.errstate(all="ignore"):  # overflow is reported in words
        if not np.isfinite(rule.action(L, _series(*parts(line)))).all():
            raise ValueError(_LOST.format("on the straight lines"))
        R0, weight0 = _hold(source, w0, -L.gradient(w1 - w0, w0)[0], slack)
        R1, weight1 = _hold(target, w1, L.gradient(w1 - w0, w1)[0], slack)
        states = islice(_descend(slope, line, _FIRST_MOVE * radius(source)), stops[-1] + 1)
        return [family(state) for step, state in enumerate(states) if step in stops]


def _descend(slope: Callable[[Array], Array], state: Array, first_move: float) -> Iterator[Array]:
    """The state at the beginning, and after each step."""
    gradient = slope(state)
    eta = first_move / float(np.linalg.norm(gradient) or np.inf)
    for step in count(1):
        yield state
        state = state - eta * gradient
        previous, gradient = gradient, slope(state) if np.isfinite(state).all() else state
        size, change = float(np.linalg.norm(previous)), float(np.linalg.norm(gradient - previous))
        if not np.isfinite(change):
            raise ValueError(_LOST.format(f"at step {step}"))
        eta *= min(_GROWTH, size / change) if change else _GROWTH


def _series(start: Array, end: Array, coefficients: Array) -> Array:
    return np.concatenate([start[:, None], (end - start)[:, None], coefficients], axis=1)


def _hold(sample: Array, points: Array, momenta: Array, slack: float) -> tuple[Penalty, float]:
    """The penalty of one side, frozen on the first pool, and its weight."""
    pool = np.vstack([points, sample])
    penalty = Penalty(sample, reference=pool)
    return penalty, penalty.weight(points, momenta, slack / len(pool) ** 0.5)


def _as_steps(steps: Iterable[int]) -> list[int]:
    if not isinstance(steps, Iterable):
        raise TypeError(f"steps must be a list of counts, such as [1000], not {steps!r}.")
    stops = [as_count(step, "each of steps", least=0) for step in steps]
    if not stops or stops != sorted(set(stops)):
        raise ValueError(f"steps is {stops}; pass at least one count, in increasing order.")
    return stops


def kernel(points: Array, anchors: Array, width: float = 1.0) -> Array:
    """The reproducing kernel of Section 3.1, K(s, s') = exp(-|s - s'| / r_K).

    Here r_K is `width` radii of the anchors. Unlike a Gaussian's, its matrix is safe to invert.
    """
    scale = width * radius(anchors) or np.inf
    return np.exp(-scipy.spatial.distance.cdist(points, anchors) / scale)


def gram_matrix(anchors: Array, width: float = 1.0) -> Array:
    """K between the anchors, scaled so that one step size can suit theta and the endpoints."""
    gram = kernel(anchors, anchors, width)
    return gram / gram.sum(axis=1).max()
