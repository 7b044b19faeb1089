"""Every name and argument in the last release's manual holds, unless the changelog explains."""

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
DOCUMENTED = set(re.findall(r"^\.\. auto\w+:: ([\w.]+)", MANUAL, flags=re.MULTILINE))
CHANGELOG = (TESTS.parent / "CHANGELOG.md").read_text(encoding="utf-8")
NEWEST = CHANGELOG.split("\n## ")[1]


def is_explained(name, part="", notes=NEWEST):
    """Whether one entry of the notes shows both the name and its argument or member as code."""
    words = {name.rpartition(".")[2], part.partition("=")[0]} - {""}
    for entry in notes.split("\n- ")[1:]:
        code = " ".join(re.findall(r"`(.+?)`", entry))
        if words <= set(re.findall(r"\w+", code)):
            return True
    return False


def still_promised(kind):
    """A name may leave the manual if the changelog explains that."""
    in_manual = {name for name in RELEASED[kind] if {name, name.rpartition(".")[0]} & DOCUMENTED}
    return [name for name in RELEASED[kind] if name in in_manual or not is_explained(name)]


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


def breaking_changes(released, function):
    """The arguments that are gone, have moved or have another default, and new required ones."""
    cut = released.index("*") if "*" in released else len(released)
    positional, others = arguments(function)
    now = {*positional, *others}
    moved = {old for k, old in enumerate(released[:cut]) if positional[k : k + 1] != [old]}
    gone = set(released[cut + 1 :]) - now
    required = {new for new in now - set(released) if "=" not in new}
    return moved | gone | required


@pytest.mark.parametrize("name", still_promised("calls"))
def test_a_released_call_keeps_its_arguments_and_defaults(name):
    changes = breaking_changes(RELEASED["calls"][name], pkgutil.resolve_name(name))
    assert [change for change in changes if not is_explained(name, change)] == []


@pytest.mark.parametrize("name", still_promised("members"))
def test_a_released_class_keeps_its_members(name):
    gone = set(RELEASED["members"][name]) - members(pkgutil.resolve_name(name))
    assert [member for member in gone if not is_explained(name, member)] == []


def test_each_kind_of_breaking_change_is_found():
    released = ["a", "b=1", "*", "c=2"]
    assert breaking_changes(released, lambda a, b=1, c=2, *, d=3: 0) == set()
    assert breaking_changes(released, lambda a, b=1: 0) == {"c=2"}
    assert breaking_changes(released, lambda a, b=0, *, c=2: 0) == {"b=1"}
    assert breaking_changes(released, lambda a, c=2, b=1: 0) == {"b=1"}
    assert breaking_changes(released, lambda a, b=1, *, c=2, d: 0) == {"d"}


def test_a_change_is_explained_only_by_an_entry_that_names_the_call_and_the_argument():
    notes = "\n- Give `solve` no `size=`, and no step.\n- `draw` has no `colour`."
    assert is_explained("package.solve", "size=1", notes)
    assert not is_explained("package.solve", "colour=None", notes)
    assert not is_explained("package.solve", "step=1", notes)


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
    classes = set(still_promised("members"))
    calls = {name for name in still_promised("calls") if name.rpartition(".")[0] not in classes}
    assert classes | calls <= DOCUMENTED
    top_level = {name.split(".")[1] for name in DOCUMENTED if name.count(".") == 1}
    assert top_level == set(ota.__all__)


def test_every_name_in_the_manual_is_held_to_its_release():
    assert {*RELEASED["calls"], *RELEASED["members"]} >= DOCUMENTED
    for name in still_promised("members"):
        own = members(pkgutil.resolve_name(name)) - members(Warning)
        public = {member for member in own if not member.startswith("_")}
        assert public <= set(RELEASED["members"][name])


def test_the_version_is_that_of_the_installed_package_and_heads_the_changelog():
    assert ota.__version__ == metadata.version("ot_action") == NEWEST.split()[0]
