"""Every released name and argument still works as it did, and the manual lists no others."""

import dataclasses
import inspect
import json
import pkgutil
import re
from importlib import metadata
from pathlib import Path

import pytest

import ot_action as ota

TESTS = Path(__file__).parent
RELEASED = json.loads((TESTS / "reference" / "released_api.json").read_text())
MANUAL = (TESTS.parent / "book" / "api.md").read_text(encoding="utf-8")
DOCUMENTED = re.findall(r"^\.\. auto\w+:: ([\w.]+)", MANUAL, flags=re.MULTILINE)
# For a geometry that the user passes, and for a released file, "auto" still means False.
NEW_DEFAULTS = {"smooth=False": "smooth='auto'"}


def arguments(function):
    """The positional arguments in order, then the others, as they would be typed."""
    positional, others = [], set()
    for argument in inspect.signature(function).parameters.values():
        text = str(argument.replace(annotation=argument.empty))
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            positional.append(text)
        else:
            others.add(text)
    return positional, others


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {*dir(kind), *(field.name for field in fields)}


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_released_call_keeps_its_arguments_and_defaults(name):
    released = [NEW_DEFAULTS.get(argument, argument) for argument in RELEASED["calls"][name]]
    cut = released.index("*") if "*" in released else len(released)
    old_positional, old_others = released[:cut], set(released[cut + 1 :])
    positional, others = arguments(pkgutil.resolve_name(name))
    assert positional[:cut] == old_positional
    assert old_others <= {*positional, *others}
    added = {*positional, *others} - set(released)
    assert all("=" in argument for argument in added)


@pytest.mark.parametrize("name", RELEASED["members"])
def test_a_released_class_keeps_its_members(name):
    assert set(RELEASED["members"][name]) <= members(pkgutil.resolve_name(name))


def test_released_attributes_of_instances():
    mixtures = (
        ota.GaussianMixture([[0, 1]], 1),
        ota.Gaussian([0, 1], 1),
        ota.KernelDensity([[0, 1]], 1),
    )
    for rho in mixtures:
        assert (rho.means.tolist(), rho.weights.tolist()) == ([[0, 1]], [1])
    others = [kind(abs, 2) for kind in (ota.Density, ota.MetricLagrangian, ota.Lagrangian)]
    for thing in (*mixtures, *others, ota.Ring(1), ota.DensityLagrangian(ota.Ring(1))):
        assert thing.dim == 2
    assert issubclass(ota.ConvergenceWarning, UserWarning)
    assert issubclass(ota.OutlierWarning, UserWarning)


def test_the_manual_lists_every_released_and_every_exported_name():
    assert set(RELEASED["members"]) <= set(DOCUMENTED)
    owners = set(RELEASED["members"])
    assert {name for name in RELEASED["calls"] if name.rpartition(".")[0] not in owners} <= set(
        DOCUMENTED
    )
    top_level = {name.split(".")[1] for name in DOCUMENTED if name.count(".") == 1}
    assert top_level == set(ota.__all__)


def test_every_name_in_the_manual_is_held_to_its_release():
    assert set(DOCUMENTED) <= {*RELEASED["calls"], *RELEASED["members"]}
    for name, released in RELEASED["members"].items():
        kind = pkgutil.resolve_name(name)
        own = members(kind) - members(Warning)
        assert {member for member in own if not member.startswith("_")} <= set(released)


def test_the_version_is_that_of_the_installed_package():
    assert ota.__version__ == metadata.version("ot_action")
