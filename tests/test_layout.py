"""Imports run one way, and reach a stage only through its interface."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import ot_action as ota

PACKAGE = Path(ota.__file__).parent
LAYERS = [
    "densities",
    "lagrangians",
    "geodesics",
    "transports",
    "paper",
    "courses",
    "applications",
    "plotting",
]
STAGES = ["geodesics.routing", "geodesics.refining", "transports.screening"]


def imports():
    """Each (importer, imported) within the package, as dotted names below it."""
    for file in PACKAGE.rglob("*.py"):
        importer = ".".join(file.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ot_action."):
                yield importer, node.module.removeprefix("ot_action.")


IMPORTS = [pair for pair in imports() if pair[0] != "__init__"]


def layer(name):
    folder = name.partition(".")[0]
    return LAYERS.index(folder) if folder in LAYERS else -1


def test_no_folder_imports_a_later_one():
    assert IMPORTS
    assert [pair for pair in IMPORTS if layer(pair[0]) < layer(pair[1])] == []


def test_no_modules_import_each_other_in_a_cycle():
    uses = {}
    for importer, imported in IMPORTS:
        uses.setdefault(importer.removesuffix(".__init__"), set()).add(imported)
    assert len(list(TopologicalSorter(uses).static_order())) >= len(uses)


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_is_used_through_its_interface_and_not_by_its_sibling(stage):
    users = [
        pair for pair in IMPORTS if pair[1].startswith(stage) and not pair[0].startswith(stage)
    ]
    assert {imported for _, imported in users} == {stage}
    assert not any(importer.startswith(tuple(STAGES)) for importer, _ in users)
