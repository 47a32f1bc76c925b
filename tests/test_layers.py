"""Imports point one way."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pymc_stein"
STEPS = {"core.weigh", "core.search", "core.measure", "core.noise"}
BASICS = {"alerts", "core", "core.numerics", "core.inputs"}
BELOW_LOADING = {
    "core.geometry",
    "core.emulate",
    "display",
    "graphs",
    "model",
    "traces",
    *BASICS,
    *STEPS,
}
MAY_IMPORT = {
    "alerts": set(),
    "version": set(),
    "core": set(),
    "core.numerics": {"core"},
    "core.inputs": {"alerts", "core", "core.numerics"},
    "core.geometry": BASICS,
    **{step: {"core.geometry", *BASICS} for step in STEPS},
    "core.emulate": {"core.geometry", "core.weigh", *BASICS},
    "core.selection": {"core.geometry", *BASICS, *STEPS},
    "display": {"core", "core.numerics"},
    "graphs": {"display", *BASICS},
    "model": {"core.weigh", "graphs", "display", *BASICS},
    "traces": {"core.geometry", *BASICS},
    "loading": BELOW_LOADING,
    "report": {"version", "loading", "core.selection", *BELOW_LOADING},
    "outcomes": BELOW_LOADING,
    "public": {"version", "loading", "report", "outcomes", "core.selection", *BELOW_LOADING},
}


def layer(module):
    parts = module.removeprefix("pymc_stein.").split(".")
    return next((n for n in (".".join(parts[:2]), parts[0]) if n in MAY_IMPORT), "public")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("name", MAY_IMPORT)
def test_a_layer_imports_only_from_below(name):
    modules = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    own = [path for module, path in modules.items() if layer(module) == name]
    assert own
    for path in own:
        imported = list(imports(path))
        layers = {layer(module) for module in imported if re.match(r"pymc_stein\.[a-z]", module)}
        assert not [x for x in imported if x.startswith("pymc_stein._")], path  # from the root
        assert layers <= MAY_IMPORT[name] | {name}, path
        if name.startswith("core"):
            packages = {module.split(".")[0] for module in imported}
            assert not packages & {"arviz", "pandas", "pymc", "pytensor", "xarray"}, path


def test_the_top_level_holds_only_the_public_calls():
    import pymc_stein

    homes = {getattr(pymc_stein, name).__module__.split(".")[1] for name in pymc_stein.__all__}
    assert homes == {path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "version"}
