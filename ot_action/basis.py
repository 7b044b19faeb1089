"""Polynomials and quadrature on [0, 1]: the paper's basis, and its nodal form."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, frozen
from ot_action._inputs.values import as_count, as_floats

__all__ = ["chebyshev_basis", "gauss_legendre"]


@cache
def gauss_legendre(n: int) -> tuple[Array, Array]:
    """Gauss-Legendre rule on [0, 1], exact for polynomials of degree below ``2 n``.

    Parameters
    ----------
    n : int
        Number of nodes.

    Returns
    -------
    nodes, weights : ndarray, shape (n,)
        Cached, and so read-only.
    """
    nodes, weights = legendre.leggauss(as_count(n, "n"))
    return frozen((nodes + 1) / 2), frozen(weights / 2)


def chebyshev_basis(order: int, t: ArrayLike) -> tuple[Array, Array]:
    r"""Wang and Tabak's basis, which vanishes at both ends, and its derivative.

    .. math:: \phi_k(t) = T_k(2t - 1) - (-1)^k (1 - t) - t, \qquad k = 2, \dots, N.

    Parameters
    ----------
    order : int
        The highest degree :math:`N`, at least 2.
    t : array_like
        Times in [0, 1].

    Returns
    -------
    phi, dphi : ndarray, shape (len(t), order - 1)
        Column ``k - 2`` holds :math:`\phi_k` and :math:`\phi_k'`.
    """
    order = as_count(order, "order", least=2)
    z = 2 * np.atleast_1d(as_floats(t, "t")) - 1
    series = np.eye(order + 1)[:, 2:]
    # The straight line through the ends of T_k is T_0 for even k and T_1 for odd k.
    series[0, 0::2] = series[1, 1::2] = -1
    slopes = chebyshev.chebder(series, scl=2)
    return chebyshev.chebvander(z, order) @ series, chebyshev.chebvander(z, order - 1) @ slopes


class Lobatto(NamedTuple):
    """Polynomials of one degree, held by their values at the Gauss-Lobatto nodes."""

    nodes: Array
    weights: Array
    derivative: Array  # values -> slopes at the nodes
    to_powers: Array  # values -> coefficients of the powers of 2t - 1
    to_chebyshev: Array  # values -> Chebyshev coefficients


@cache
def lobatto(degree: int) -> Lobatto:
    """The straight line plus the paper's basis up to `degree`, in nodal form."""
    top = legendre.Legendre.basis(degree)
    inner = top.deriv().roots().real  # all are real, but NumPy 2.5 gives them a complex type
    z = np.concatenate([[-1.0], inner, [1.0]])
    z = (z - z[::-1]) / 2
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(z, degree))
    derivative = chebyshev.chebvander(z, degree - 1) @ chebyshev.chebder(to_chebyshev, scl=2)
    to_powers = np.linalg.inv(np.vander(z, increasing=True))
    weights = 1 / (degree * (degree + 1) * top(z) ** 2)
    return Lobatto(*map(frozen, ((z + 1) / 2, weights, derivative, to_powers, to_chebyshev)))
