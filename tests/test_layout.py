"""The code stays small, its imports run one way, and its checks only warn."""

import ast
import re
import sys
from pathlib import Path

import pytest
from sklearn.pipeline import make_pipeline

from skcal import NeighborPenalizedDifferenceRegressor, SuperpixelBinner
from skcal._calibration.base import ATTRIBUTES
from skcal.metrics import evaluate

PACKAGE = Path(__file__).parents[1] / "skcal"
MOST_STATEMENTS, MOST_CONSTANTS, MOST_CORE_FILES = 13_000, 550, 30
FINDINGS = {"Finding", "None", "list", "Iterator"}
# A part may import its own row, and the rows above.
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


def nodes_in(*folders):
    """Yield each node with its path: of these folders, or else of all."""
    for path, tree in TREES.items():
        if not folders or path.parts[0] in folders:
            yield from ((path, node) for node in ast.walk(tree))


def test_the_code_stays_small_enough_to_audit():
    """To add more than this allows, first find what the addition makes unnecessary."""
    nodes = [node for _, node in nodes_in() if isinstance(node, ast.stmt)]
    imports = [n for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
    texts = [n for n in nodes if type(n) is ast.Expr and type(n.value) is ast.Constant]
    assert len(nodes) - len(imports) - len(texts) <= MOST_STATEMENTS


def test_there_are_few_numbers_to_justify():
    """The simulator describes an apparatus, so its numbers are no thresholds."""
    numbers = [
        node.value
        for path, node in nodes_in()
        if type(getattr(node, "value", None)) in (int, float)
        and path.parts[0] != "datasets"
    ]
    plain = 0, 1 / 2, 1, 2, 3, 4, 10, 100, 1000
    assert sum(number not in plain for number in numbers) <= MOST_CONSTANTS


def test_few_files_lie_between_frames_and_the_squeezing(pairs):
    def analyse():
        regressor = NeighborPenalizedDifferenceRegressor(cutoff=100)
        model = make_pipeline(SuperpixelBinner(4), regressor)
        model.fit(pairs.X[:80], pairs.y[:80])
        evaluate(model, pairs.X[80:], pairs.y[80:], contrast=0.92)

    analyse()  # Whatever is imported late must not count.
    visited, profiler = set(), sys.getprofile()
    sys.setprofile(lambda frame, *_: visited.add(Path(frame.f_code.co_filename)))
    try:
        analyse()
    finally:
        sys.setprofile(profiler)
    assert 8 < sum(PACKAGE in path.parents for path in visited) <= MOST_CORE_FILES


def does_more_than_find(node):
    """Say whether code raises or warns, or is a public function that gives a number."""
    if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
        return not set(re.findall(r"\w+", ast.unparse(node.returns))) <= FINDINGS
    called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
    return isinstance(node, ast.Raise) or called in ("announce", "warnings.warn")


def test_a_check_returns_findings_and_nothing_else():
    offenders = [
        f"{path}:{node.lineno}"
        for path, node in nodes_in("_checks")
        # The rule is what the checks ask, and is no check itself.
        if path.name != "rule.py" and does_more_than_find(node)
    ]
    assert not offenders


@pytest.mark.parametrize(
    "code",
    [
        "def check(x) -> tuple[float, Finding]: ...",
        "def _check(x) -> None:\n    raise ValueError",
        "def check(x) -> Finding | None:\n    announce([x])",
    ],
)
def test_a_check_that_does_more_is_seen(code):
    assert any(map(does_more_than_find, ast.walk(ast.parse(code))))


def test_nothing_probes_a_model_for_what_it_has_learned():
    probes = [
        f"{path}: {ast.unparse(node)}"
        for path, node in nodes_in()
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in ("hasattr", "getattr")
        and getattr(node.args[1], "value", None) in ATTRIBUTES
    ]
    assert not probes
