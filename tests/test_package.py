"""The package as a whole: its public names, its layers, and what importing it does."""

import ast
import inspect
import pathlib
import re
import subprocess
import sys

import pytest

import pathep as pp

PACKAGE = pathlib.Path(pp.__file__).parent
PINNED = pathlib.Path(__file__).with_name("public_api.txt")

LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"plot", "tables"},
    {"catalogue", "optimize", "infer"},
    {"ensemble", "exact", "doi_peliti"},
    {"actions"},
    {"models"},
    {"laws"},
    {"diagnostics"},
    {"steps"},
    {"paths", "estimate", "lattice"},
    {"_cpu"},
    {"_tracing"},
    {"_numerics"},
    {"_checks"},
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


def imports_of(part):
    """The parts of the package that this part imports, anywhere in its files."""
    for file in [*PACKAGE.glob(f"{part}.py"), *(PACKAGE / part).glob("**/*.py")]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"a relative import in {file.name}"
                stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [(stem + alias.name).split(".") for alias in node.names]
                yield from (name[1] for name in names if name[0] == "pathep" and name[1:])


def test_imports_run_down_the_layers():
    depth = {part: i for i, layer in enumerate(LAYERS) for part in layer}
    assert {
        file.relative_to(PACKAGE).parts[0].removesuffix(".py") for file in PACKAGE.rglob("*.py")
    } == set(depth)
    upward = {
        (part, other)
        for part in depth
        for other in imports_of(part)
        if other not in (part, "__version__") and depth[other] <= depth[part]
    }
    assert upward == set()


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
