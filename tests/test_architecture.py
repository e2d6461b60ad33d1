"""What docs/architecture.md says of the code's shape, where import-linter cannot hold it."""

import ast
from collections import Counter

import pytest
from pydantic import BaseModel
from support import ROOT

import optcomb as oc
from optcomb.fitting.catalogue import METHODS

PACKAGE = ROOT / "optcomb"
SOURCES = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
KINDS = {base.__name__ for kind in (*METHODS.values(), oc.Method) for base in kind.__mro__} - {"object", "BaseModel"}


def asks_what_a_method_is(node):
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass"):
        # Telling a specification from a string or a model says nothing of which method it is.
        return bool({getattr(part, "id", "") for part in ast.walk(node.args[1])} & (KINDS - {"Spec", "Options"}))
    if isinstance(node, ast.Compare):
        names = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
        return "method" in ast.unparse(node) and bool(names & set(METHODS))
    return False


@pytest.mark.slow
def test_the_pipeline_never_asks_what_a_method_is():
    assert asks_what_a_method_is(ast.parse("isinstance(spec, ERLS | Cost)", mode="eval").body)
    assert asks_what_a_method_is(ast.parse("result.method in ('wma', 'cost')", mode="eval").body)
    asking = {
        path.relative_to(PACKAGE).as_posix()
        for path, text in SOURCES.items()
        if any(map(asks_what_a_method_is, ast.walk(ast.parse(text))))
    }
    # A study or a page may be about one method. Below those, only the registry and what reads old results ask.
    below = {name for name in asking if not name.startswith(("studies/", "report/", "cli/", "_compat/"))}
    assert below == {"fitting/catalogue.py", "results/combining.py", "results/comparison.py"}


@pytest.mark.slow
def test_each_class_name_has_one_meaning():
    trees = map(ast.parse, SOURCES.values())
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_at_most_six_files_are_loose():
    assert len([path for path in PACKAGE.iterdir() if path.suffix in (".py", ".pyi")]) <= 6


@pytest.mark.parametrize("kind", [*METHODS.values(), oc.Method])
def test_a_method_shows_few_names_beside_its_options(kind):
    ours = {name for name in set(dir(kind)) - set(dir(BaseModel)) if not name.startswith("_")}
    assert len(ours) <= 10, ours


def test_what_cannot_be_combined_is_refused_in_one_place():
    assert [path.name for path, text in SOURCES.items() if "Code.CANNOT_COMBINE" in text] == ["conflicts.py"]


def test_no_folder_holds_much_more_than_a_fifth():
    lines = Counter()
    for path, text in SOURCES.items():
        lines[path.relative_to(PACKAGE).parts[0]] += text.count("\n")
    assert max(lines.values()) <= 0.22 * lines.total()
