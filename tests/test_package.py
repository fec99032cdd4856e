"""The package's shape: what it imports, and from where."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcaa

PACKAGE = Path(jaxcaa.__file__).parent
HELPERS = {"_arrays", "_checks", "_inputs", "_settings", "_tracing", "_versions"}
ABOVE_METHODS = {"_methods", "_weights"}
FEATURES = {"_cheap_maps", "_history", "_limits", "_residual"}
MAY_IMPORT = {
    "_methods": {"_weights"},
    "_stopping": {"_methods"},
    "_history": {"_methods"},
    "_limits": {"_methods", "_stopping"},
    "_residual": {"_methods"},
    "_cheap_maps": {"_limits", "_methods", "_stopping"},
    "_solve": {"_stopping"} | ABOVE_METHODS | FEATURES,
    "_minimize": {"_methods", "_solve", "_stopping"} | FEATURES,
    "_optax": ABOVE_METHODS,
    "_released": {"_history", "_methods", "_optax", "_stopping"},
    "optimistix": ABOVE_METHODS | {"_limits"},
    "reference": {"bounds"},
    "plot": {"_methods", "_solve", "bounds", "reference"},
    "__init__": {"_history", "_minimize", "_optax", "_released", "_solve", "_stopping", "bounds"}
    | ABOVE_METHODS,
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way_and_use_no_private_name_of_others():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for root, *rest in imports(path):
            if root == "jaxcaa":
                assert rest[0] in HELPERS | {part} | MAY_IMPORT.get(part, set()), path
            else:
                assert not [
                    n for n in rest if n.startswith("_") or n in ("internal", "experimental")
                ], path


@pytest.mark.parametrize("path", ["_solve/loop.py", "_stopping", "_methods"])
def test_the_core_knows_no_feature(path):
    for file in [*(PACKAGE / path).rglob("*.py")] or [PACKAGE / path]:
        assert not [
            name for name in imports(file) if {*FEATURES, "recording", "carrying"} & set(name)
        ], file


def test_import_loads_no_extra_and_changes_no_setting():
    program = """if True:
        import sys, jax, optax
        before = dict(jax.config.values)
        import jaxcaa
        assert before == jax.config.values
        assert not {"cvxpy", "matplotlib", "optimistix", "equinox"} & sys.modules.keys()
    """
    subprocess.run([sys.executable, "-c", program], check=True, cwd=PACKAGE.parent)


@pytest.mark.parametrize(
    ("extra", "needs"),
    [("plot", "matplotlib"), ("reference", "cvxpy"), ("optimistix", "optimistix")],
)
def test_a_missing_extra_is_named(monkeypatch, extra, needs):
    monkeypatch.setitem(sys.modules, needs, None)
    monkeypatch.delitem(sys.modules, f"jaxcaa.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf"jaxcaa\[{extra}\]"):
        importlib.import_module(f"jaxcaa.{extra}")
