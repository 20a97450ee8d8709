"""Code above models/ asks a model or a result what it can do, and never which it is."""

import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import geospec
import geospec.models
from geospec.core.model import Model
from geospec.core.result import Result
from geospec.models.registry import MODELS

ROOT = Path(geospec.__file__).parent
ABOVE = ("specification", "evaluation", "experiments", "report", "cli")
FILES = sorted(path for package in ABOVE for path in (ROOT / package).rglob("*.py"))
OF_LIBRARIES = {"_replace", "_asdict", "_fields", "_hash"}  # of a named tuple, and of joblib's Hasher
LOOKUPS = {"getattr", "hasattr", "setattr", "attrgetter"}
SEARCHES = {"startswith", "endswith", "find", "index", "count"}
# These are defined on particular models, which they build by name: McMillen's check, and the papers.
BUILDERS = re.compile(r"evaluation/misspecification\.py|experiments/papers/")


def classes_in_models(base):
    found = pkgutil.walk_packages(geospec.models.__path__, "geospec.models.")
    modules = [importlib.import_module(module.name) for module in found]
    return {
        name
        for module in modules
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, base) and kind.__module__ == module.__name__
    }


RESULT_CLASSES, MODEL_CLASSES = classes_in_models(Result), classes_in_models(Model)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in OF_LIBRARIES


def name_of(node):
    return getattr(node, "id", None) or getattr(node, "attr", None)


def texts_in(*nodes):
    found = (part for node in nodes for part in getattr(node, "elts", [node]))
    return [part.value for part in found if isinstance(part, ast.Constant) and isinstance(part.value, str)]


def private_reads(tree):
    """Private members that the file's own classes do not define."""
    members = [one for kind in ast.walk(tree) if isinstance(kind, ast.ClassDef) for one in kind.body]
    own = {getattr(one, "name", None) or name_of(getattr(one, "target", None)) for one in members}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and name_of(node.value) not in ("self", "cls"):
            yield from filter(is_private, {node.attr} - own)
        elif isinstance(node, ast.Call) and name_of(node.func) in LOOKUPS:
            yield from filter(is_private, texts_in(*node.args))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("geospec"):
            yield from filter(is_private, (alias.name for alias in node.names))


def classes_named(tree, classes):
    """Those of these classes that are imported from models/, or reached through a module."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and re.fullmatch(r"geospec(\.models.*)?", node.module):
            yield from classes & {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute) and name_of(node.value) != "candidates":
            yield from classes & {node.attr}


def identity_tests(tree):
    """Tests of a model's class or name, and probes for a member that only some fits have."""
    built = set(classes_named(tree, MODEL_CLASSES))
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and name_of(node.func) in ("isinstance", "issubclass"):
            yield from built & set(map(name_of, ast.walk(node.args[1])))
        elif isinstance(node, ast.Call) and name_of(node.func) in LOOKUPS | {"vars"} and node.args:
            if name_of(node.args[0]) in ("fit", "result", "model"):
                yield ast.unparse(node)
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            if "name" in map(name_of, sides) and MODELS.keys() & texts_in(*sides):
                yield ast.unparse(node)


def sentences_read(tree):
    """Comparisons with several words, and searches for them."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            texts = texts_in(node.left, *node.comparators)
        elif isinstance(node, ast.Call) and name_of(node.func) in SEARCHES:
            texts = texts_in(*node.args)
        else:
            continue
        yield from (text for text in texts if re.match(r"[A-Z][a-z]* [a-z]+|(\S+ ){2}\S", text))


def offences(rule, files=FILES):
    found = {path: sorted(set(rule(ast.parse(path.read_text(encoding="utf-8"))))) for path in files}
    return {path.relative_to(ROOT).as_posix(): names for path, names in found.items() if names}


def test_no_private_member_is_read():
    assert offences(private_reads) == {}
    for template in (ROOT / "report" / "templates").glob("*.html"):
        assert re.findall(r"\._\w+", template.read_text(encoding="utf-8")) == []


def test_no_concrete_result_class_is_named():
    assert offences(lambda tree: classes_named(tree, RESULT_CLASSES)) == {}


def test_models_come_from_the_registry_and_are_not_asked_which_they_are():
    named = offences(lambda tree: classes_named(tree, MODEL_CLASSES))
    assert [path for path in named if not BUILDERS.match(path)] == []
    assert offences(identity_tests) == {}


def test_no_logic_reads_a_sentence():
    assert offences(sentences_read) == {}


@pytest.mark.parametrize(
    ("rule", "code"),
    [
        (private_reads, "fit._estimate.theta"),
        (private_reads, "self.fit._columns()"),
        (private_reads, "getattr(fit, '_layout')"),
        (
            lambda tree: classes_named(tree, RESULT_CLASSES),
            "from geospec.models.svc.results import SVCResult",
        ),
        (lambda tree: classes_named(tree, RESULT_CLASSES), "isinstance(fit, gs.PanelResult)"),
        (identity_tests, "from geospec.models.api.svc import SVC\nisinstance(model, SVC | None)"),
        (identity_tests, "fit.name in ('sar', 'sdm')"),
        (identity_tests, "hasattr(fit, 'window')"),
        (sentences_read, "sentence.startswith('One more unit')"),
        (sentences_read, "'Beta by window' in tables"),
    ],
)
def test_each_rule_finds_a_breach(rule, code):
    assert list(rule(ast.parse(code)))
