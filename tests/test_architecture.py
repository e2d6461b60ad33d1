"""What docs/architecture.md says of the code's shape, where import-linter cannot hold it."""

import ast
from collections import Counter

from support import ROOT

import optcomb as oc
from optcomb.fitting.catalogue import METHODS

SOURCES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "optcomb").rglob("*.py")}
KINDS = {base.__name__ for kind in (*METHODS.values(), oc.Method) for base in kind.__mro__} - {"object", "BaseModel"}


def asks_what_a_method_is(node):
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass"):
        # Telling a specification from a string or a model says nothing of which method it is.
        return bool({getattr(part, "id", "") for part in ast.walk(node.args[1])} & (KINDS - {"Spec", "Options"}))
    if isinstance(node, ast.Compare):
        names = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
        return "method" in ast.unparse(node) and bool(names & set(METHODS))
    return False


def test_the_layers_hardly_ever_ask_what_a_method_is():
    assert asks_what_a_method_is(ast.parse("isinstance(spec, ERLS | Cost)", mode="eval").body)
    assert asks_what_a_method_is(ast.parse("result.method in ('wma', 'cost')", mode="eval").body)
    found = [
        path.name for path, text in SOURCES.items() for _ in filter(asks_what_a_method_is, ast.walk(ast.parse(text)))
    ]
    assert sorted(found) == ["gaps.py", "result.py"]


def test_no_folder_holds_much_more_than_a_fifth():
    lines = Counter()
    for path, text in SOURCES.items():
        lines[path.relative_to(ROOT / "optcomb").parts[0]] += text.count("\n")
    assert max(lines.values()) <= 0.22 * lines.total()
