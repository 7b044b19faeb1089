import numpy as np
import pytest
from numpy.testing import assert_allclose

from ot_action.basis import chebyshev_basis, gauss_legendre, lobatto

pytestmark = pytest.mark.minimum


def test_basis_is_the_papers():
    t, k = np.linspace(0, 1, 21), np.arange(2, 13)
    phi, dphi = chebyshev_basis(12, t)
    cosine = np.cos(k * np.arccos(2 * t[:, None] - 1))
    assert_allclose(phi, cosine - (-1) ** k * (1 - t[:, None]) - t[:, None], atol=1e-13)
    assert_allclose(dphi[-1], 2 * k**2 + (-1) ** k - 1)
    assert_allclose(dphi[0], 2 * k**2 * (-1) ** (k - 1) + (-1) ** k - 1)


def test_quadrature_rules_have_their_degree():
    for (t, q), degree in ((gauss_legendre(5), 9), (lobatto(6)[:2], 11)):
        assert q @ t**degree == pytest.approx(1 / (degree + 1), rel=1e-14)
        assert q @ t ** (degree + 1) != pytest.approx(1 / (degree + 2), rel=1e-9)


def test_lobatto_nodes_are_the_known_real_numbers():
    nodes = lobatto(4).nodes
    assert nodes.dtype == float
    assert_allclose(2 * nodes - 1, [-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1], atol=1e-14)


def test_nodal_form_differentiates_the_papers_basis():
    rule = lobatto(8)
    phi, dphi = chebyshev_basis(8, rule.nodes)
    assert_allclose(rule.derivative @ phi, dphi, atol=1e-11)


def test_cached_tables_cannot_be_changed():
    assert gauss_legendre(50) is gauss_legendre(50)
    with pytest.raises(ValueError, match="read-only"):
        gauss_legendre(50)[0][0] = 1
