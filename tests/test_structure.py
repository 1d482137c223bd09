"""The shape of the source: its layers, its names, and what each part may know."""

import ast
import collections
import graphlib
import re

import pytest

from tests.oracles import ROOT

LAYERS = "support < jaxtools < numerics < models < methods < solve < laws < planning traces < cli"
HEIGHT = {name: height for height, row in enumerate(LAYERS.split("<")) for name in row.split()}
FAMILIES = {"recurrence", "transform", "stationary", "schedules", "simulation", "classes", "bound"}
ASKS_IF_TRACED = {
    "is_traced",
    "is_abstract",
    "is_tracing",
    "concrete_value",
    "peek",
    "surely",
    "possibly",
}
UNSTABLE = re.compile(r"jaxlib|jax\.(_src|core|experimental|extend|interpreters)\b")

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "jfluid").glob("*/**/*.py")
    if path.stem != "__init__"
}


def nodes(module, *kinds):
    return [node for node in ast.walk(MODULES[module]) if isinstance(node, kinds)]


def imports(module):
    """The modules of jfluid that it uses, also inside functions and for types alone."""
    found = {alias.name for node in nodes(module, ast.Import) for alias in node.names}
    for node in nodes(module, ast.ImportFrom):
        found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return found & MODULES.keys()


def test_imports_follow_the_layers():
    for module in MODULES:
        for other in imports(module):
            (_, own, family, *_), (_, its, rival, *_) = module.split("."), other.split(".")
            assert own == its or HEIGHT[its] < HEIGHT[own], f"{module} imports {other}"
            if own == its == "methods" and rival in FAMILIES:
                assert family == rival, f"{module} imports {other}"


def test_the_tuned_kernels_are_private_to_the_recurrence():
    for module in MODULES:
        for other in imports(module):
            if ".kernels." in other:
                assert ".recurrence." in module or ".setup." in module, f"{module} imports {other}"


def test_unstable_parts_of_jax_are_used_in_one_folder_and_listed():
    listed = (ROOT / "docs/internals.md").read_text("utf-8")
    for module, tree in MODULES.items():
        names = {ast.unparse(node) for node in nodes(module, ast.Attribute)}
        names |= {alias.name for node in nodes(module, ast.Import) for alias in node.names}
        for node in nodes(module, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        assert "primitive_batchers" not in re.findall(r"\w+", ast.unparse(tree)), module
        if any(UNSTABLE.match(name) for name in names):
            assert ".jaxtools." in module, module
            assert f"`{module.split('.')[-1]}.py`" in listed, module


def test_one_statement_assigns_one_thing():
    for module in MODULES:
        for node in nodes(module, ast.Assign):
            is_packed = isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
            assert not is_packed, f"{module}, line {node.lineno}"


def test_a_trace_is_read_then_fitted_then_checked():
    stage = {"read": 0, "fit": 1, "check": 2}
    for module in filter(lambda name: ".traces." in name, MODULES):
        for other in filter(lambda name: ".traces." in name, imports(module)):
            own, its = (stage.get(name.split(".")[2], 0) for name in (module, other))
            assert its <= own, f"{module} imports {other}"


def test_there_is_no_circle_of_imports():
    order = graphlib.TopologicalSorter({module: imports(module) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_methods_do_not_ask_whether_a_value_is_traced():
    for module in filter(lambda name: ".methods." in name, MODULES):
        used = {node.id for node in nodes(module, ast.Name)}
        used |= {node.attr for node in nodes(module, ast.Attribute)}
        assert not used & {*ASKS_IF_TRACED, "Tracer"}, module


def test_no_module_reaches_into_private_attributes():
    for module in MODULES:
        own = {node.name for node in nodes(module, ast.FunctionDef)}
        own |= {ast.unparse(node.target) for node in nodes(module, ast.AnnAssign)}
        own |= {"_replace", "_asdict", "_fields", "_getframe"}  # public in all but name
        for node in nodes(module, ast.Attribute):
            is_private = node.attr.startswith("_") and not node.attr.endswith("__")
            if is_private and ast.unparse(node.value) not in ("self", "super()"):
                assert node.attr in own, f"{module} uses {ast.unparse(node)}"
        for node in nodes(module, ast.ImportFrom):
            assert not any(alias.name.startswith("_") for alias in node.names), module


def test_no_name_is_given_to_two_types():
    places = collections.defaultdict(list)
    for module, tree in MODULES.items():
        for node in tree.body:
            target = getattr(node, "target", None) or getattr(node, "targets", [None])[0]
            name = node.name if isinstance(node, ast.ClassDef) else getattr(target, "id", "")
            if (name := name.lstrip("_"))[:1].isupper() and not name.isupper():
                places[name].append(module)
    assert {name: found for name, found in places.items() if len(found) > 1} == {}


@pytest.mark.parametrize("layer", ["methods", "solve", "laws", "planning"])
def test_solvers_use_neither_any_nor_hasattr(layer):
    for module in filter(lambda name: f".{layer}." in name, MODULES):
        assert not {node.id for node in nodes(module, ast.Name)} & {"Any", "hasattr"}, module


def test_code_that_runs_on_numpy_changes_no_array_in_place():
    for module in filter(lambda name: "jfluid.jaxtools.either" in imports(name), MODULES):
        if ".jaxtools." not in module:
            assert not nodes(module, ast.AugAssign), f"In {module}, write x = x + y, not x += y."
