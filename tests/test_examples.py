"""The examples in the docstrings."""

import doctest
import pkgutil

import numpy as np
import pytest

import ot_action as ota

pytestmark = pytest.mark.minimum

MAIN = [
    *(name for name in ota.__all__ if name.islower()),
    "KernelDensity",
    "DensityLagrangian",
    "MetricLagrangian",
    "Lagrangian",
    "paper.descent.gradient_descent",
    "paper.shooting.single_shooting",
    "paper.penalty.Penalty",
]


@pytest.mark.parametrize("name", MAIN)
def test_the_example_prints_what_it_shows(name):
    thing = pkgutil.resolve_name(f"ot_action.{name}")
    # An example may assume `np` and `ota`, as the manual says, and nothing else.
    example = doctest.DocTestParser().get_doctest(
        thing.__doc__, {"np": np, "ota": ota}, name, None, 0
    )
    report = []
    failed, attempted = doctest.DocTestRunner().run(example, out=report.append)
    assert attempted
    assert not failed, "".join(report)
