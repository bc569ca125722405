"""The package as a whole: its public names, its layers, and what importing it does."""

import ast
import graphlib
import inspect
import pathlib
import re
import subprocess
import sys
import typing

import pytest

import pathep as pp

PACKAGE = pathlib.Path(pp.__file__).parent
PINNED = pathlib.Path(__file__).with_name("public_api.txt")

LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"plot", "tables"},
    {"catalogue", "optimize", "infer"},
    {"ensemble", "exact", "doi_peliti", "response_field", "thermo"},
    {"gradients", "loops"},
    {"engine"},
    {"actions"},
    {"models"},
    {"laws"},
    {"diagnostics"},
    {"observables"},
    {"steps"},
    {"paths", "estimate", "lattice"},
    {"_numerics"},
    {"_checks"},
    {"_jax"},
    {"_types"},
]


def public(module=pp, prefix="pp"):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", value


def signature(function):
    bare = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in bare.parameters.values()]
    text = str(bare.replace(parameters=parameters, return_annotation=bare.empty))
    return re.sub(r"<function .*?>(?=[,)])", "<function>", text)


def listing():
    for name, value in public():
        if not inspect.isclass(value):
            yield name + signature(value)
            continue
        yield name + ("" if issubclass(value, Warning) else signature(value.__init__))
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("pathep")]
        members = {m for kind in ours for m in (*vars(kind), *inspect.get_annotations(kind))}
        for member in sorted(m for m in members if not m.startswith("_")):
            method = getattr(value, member, None)
            yield f"{name}.{member}" + (signature(method) if inspect.isfunction(method) else "")


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert list(listing()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_every_public_name_has_an_example():
    assert [name for name, value in public() if ">>>" not in (inspect.getdoc(value) or "")] == []


def documented():
    """Yield each public function or method with its docstring. A class documents its `__init__`."""
    for name, value in public():
        if not inspect.isclass(value):
            yield name, value, inspect.getdoc(value)
        elif not issubclass(value, Warning):
            yield name, value.__init__, inspect.getdoc(value)
            for member, method in inspect.getmembers(value, inspect.isfunction):
                if not member.startswith("_") and method.__module__.startswith("pathep"):
                    yield f"{name}.{member}", method, inspect.getdoc(method)


def test_every_public_parameter_and_result_has_its_entry():
    missing = []
    for name, function, text in documented():
        entries = re.findall(r"^    \**(\w+):", text or "", re.M)
        signature = inspect.signature(function)
        wanted = [p for p in signature.parameters if p != "self" and not p.startswith("_")]
        missing += [f"{name}: {p}" for p in wanted if p not in entries]
        result = signature.return_annotation
        if function.__name__ != "__init__" and result is not None:
            missing += [f"{name}: Returns"] * ("\nReturns:\n" not in (text or ""))
            missing += [f"{name}: a named type of result"] * (result is typing.Any)
    # These two return whatever pytree the user's increment does.
    assert missing == [f"pp.{f}: a named type of result" for f in ("accumulate", "thermo.total")]


SOURCES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts): ast.parse(file.read_text("utf-8"))
    for file in PACKAGE.rglob("*.py")
}


def modules_imported_by(module):
    """The package's modules that one of them imports, anywhere in its file."""
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"a relative import in {module}"
            stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (stem + alias.name for alias in node.names):
                if name.startswith("pathep."):
                    name = name.removeprefix("pathep.")
                    yield name if name in SOURCES or "." not in name else name.rpartition(".")[0]


def imported_by(part):
    return {m for own in SOURCES if own.split(".")[0] == part for m in modules_imported_by(own)}


def imports_of(part):
    return {module.split(".")[0] for module in imported_by(part)}


def test_imports_run_down_the_layers():
    depth = {part: i for i, layer in enumerate(LAYERS) for part in layer}
    assert {module.split(".")[0] for module in SOURCES} == set(depth)
    upward = {
        (part, other)
        for part in depth
        for other in imports_of(part)
        if other not in (part, "__version__") and depth[other] <= depth[part]
    }
    assert upward == set()


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({m: set(modules_imported_by(m)) for m in SOURCES}).prepare()


@pytest.mark.parametrize("part", ["engine", "ensemble"])
def test_the_engine_and_the_verbs_know_no_concrete_law_or_model(part):
    known = {m for m in imported_by(part) if m.startswith(("laws", "models", "diagnostics"))}
    allowed = {"diagnostics.base", "laws.base", "laws.clock", "laws.generators.base"}
    allowed |= {"laws.filter", "laws.protocols", "laws.stepper"}
    if part == "ensemble":
        allowed |= {"diagnostics.rounding", "laws.generators.stop", "laws.stopped", "models.base"}
        allowed |= {"laws.generators.cycle", "laws.tilting"}
    assert known <= allowed and "laws.stepper" in known


def test_only_one_folder_uses_the_internals_of_jax():
    internal = re.compile(r"\bjax\.(core|extend|experimental|interpreters|_src)\b|compiler_options")
    from_jax = re.compile(r"from jax import .*\b(core|extend|experimental|interpreters|_src)\b")
    sources = {name: ast.unparse(tree) for name, tree in SOURCES.items()}
    users = {
        name for name, text in sources.items() if internal.search(text) or from_jax.search(text)
    }
    assert {name.split(".")[0] for name in users} == {"_jax"}


def test_the_exact_solvers_know_generators_but_no_law_or_model():
    known = {m for m in imported_by("exact") if m.startswith(("laws", "models"))}
    assert {m for m in known if not m.startswith("laws.generators.")} == {
        "models.base",
        "models.dimension",
        "models.observed",
        "laws.covariance",
    }


def test_only_the_machinery_takes_an_underscore():
    marked = {part for m in SOURCES for part in m.split(".") if re.match("_[a-z]", part)}
    assert marked == {"_checks", "_jax", "_numerics", "_types"}


def test_no_module_reaches_into_the_private_names_of_another():
    reached = []
    for module, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        stored = [n for n in nodes if isinstance(getattr(n, "ctx", None), ast.Store)]
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {"_replace", "_getframe", "_trace"}  # of Python and of JAX
        own |= {getattr(n, "id", None) or getattr(n, "attr", None) for n in stored}
        reached += [
            f"{module}: {ast.unparse(n)}"
            for n in nodes
            if isinstance(n, ast.Attribute)
            and re.match("_[a-z]", n.attr)
            and n.attr not in own
            and ast.unparse(n.value) not in ("self", "super()")
        ]
    assert reached == []


def test_the_three_routes_stay_apart():
    assert "exact" not in set(imports_of("catalogue"))
    assert {"actions", "ensemble"}.isdisjoint(imports_of("exact"))


def test_importing_starts_nothing_and_changes_nothing():
    script = """
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import pathep as pp
heavy = {"matplotlib", "pandas", "optax"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
for name in pp.__all__:
    getattr(pp, name)
assert not {"matplotlib", "pandas"} & set(sys.modules)
assert not xla_bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'simulat'"):
        _ = pp.simulat


if __name__ == "__main__":
    PINNED.write_text("\n".join(listing()) + "\n", encoding="utf-8")
