"""Imports run against the flow of the data, and no module reads a message."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "skcal"
# A part may import the rows above its own.
LAYERS = [
    ["_version", "_docs", "_statistics"],
    ["_findings", "_optional"],
    ["exceptions", "_validation", "_estimator"],
    ["_frames", "_calibration", "_squeezing", "_checks"],
    ["io", "_storage", "_stack"],
    ["metrics"],
    ["datasets"],
    ["plot"],
    ["report"],
    ["cli"],
    ["__init__", "__main__"],
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imported_parts(tree):
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Relative imports would escape this check."
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for package, _, rest in (name.partition(".") for name in names):
            if package == "skcal":
                part = rest.partition(".")[0]
                yield part if part in RANK else "__init__"


def upward_imports(part, tree):
    others = set(imported_parts(tree)) - {part}
    return sorted(other for other in others if RANK[other] > RANK[part])


def test_imports_run_one_way():
    found = {
        str(path): upward
        for path, tree in TREES.items()
        if (upward := upward_imports(path.parts[0].removesuffix(".py"), tree))
    }
    assert not found


@pytest.mark.parametrize(
    "line",
    [
        "from skcal.io import open_shots",
        "from skcal import metrics",
        "import skcal",
        "def fit():\n    import skcal.plot",
    ],
)
def test_an_import_against_the_flow_is_seen(line):
    assert upward_imports("_frames", ast.parse(line))


def test_at_most_nine_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 9


@pytest.mark.parametrize(
    ("folder", "classes"),
    [
        ("_frames", {"ShotStack"}),
        ("_calibration", {"CountRegressor", "SelfTuningRegressor"}),
    ],
)
def test_private_members_stay_within_their_folder(folder, classes):
    private = {
        name
        for path, tree in TREES.items()
        for kind in tree.body
        if isinstance(kind, ast.ClassDef) and kind.name in classes
        for node in ast.walk(kind)
        if (name := getattr(node, "attr", getattr(node, "name", ""))).startswith("_")
        and not name.startswith("__")
    } - {"_replace"}  # That of a named tuple is public.
    reaching = {
        f"{path}: {ast.unparse(node)}"
        for path, tree in TREES.items()
        if path.parts[0] != folder
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr in private
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    }
    assert private
    assert not reaching
