"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pymc_stein"
BASICS = {"alerts", "numerics", "draws"}
STEPS = {"weighing", "search", "measuring"}
BELOW_READING = {"progress", "internals", "graphs", "model", "traces", *BASICS, *STEPS}
BELOW_CALLS = {"reading", "result", "selection", *BELOW_READING}
MAY_IMPORT = {
    "alerts": set(),
    "version": set(),
    "numerics": set(),
    "draws": BASICS,
    **dict.fromkeys(STEPS, BASICS),
    "selection": BASICS | STEPS,
    "internals": BASICS,
    "progress": {"internals", *BASICS},
    "graphs": {"progress", "internals", *BASICS},
    "model": {"weighing", "graphs", "internals", *BASICS},
    "traces": BASICS,
    "reading": BELOW_READING,
    "result": {"version", *BELOW_CALLS},
    **dict.fromkeys(["thinning", "arrays", "diagnostics", "predictive", "emulation"], BELOW_CALLS),
}
ON_ARRAYS = (
    *sorted(BASICS | STEPS),
    "selection",
    "predictive/levels",
    "predictive/quantiles",
    *(f"emulation/{name}" for name in ("emulator", "errors", "ridge", "together")),
)
DOCUMENTED = ("compile", "graph", "raise_op", "scalar", "scan", "tensor")  # PyTensor's packages
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").as_posix(): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(path):
    """Yield each imported name, as the list of its parts."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_a_layer_imports_only_from_below():
    for name, path in MODULES.items():
        layer = name.split("/")[0]
        layers = {parts[1] for parts in imports(path) if parts[0] == "pymc_stein"}
        assert layers <= MAY_IMPORT[layer] | {layer}, name


def test_no_modules_import_each_other():
    def imported(path):
        ours = (parts for parts in imports(path) if parts[0] == "pymc_stein")
        names = ("/".join(parts[1:end]) for parts in ours for end in (-1, None))
        return MODULES.keys() & set(names)

    graph = {name: imported(path) for name, path in MODULES.items()}
    assert "predictive/levels" in graph["predictive/ops"]
    TopologicalSorter(graph).prepare()  # raises at a cycle


@pytest.mark.parametrize("part", ON_ARRAYS)
def test_the_array_layer_needs_no_pymc_or_arviz(part):
    paths = [path for name, path in MODULES.items() if name.startswith(part)]
    assert paths
    packages = {parts[0] for path in paths for parts in imports(path)}
    assert not packages & {"arviz", "pandas", "pymc", "pytensor", "xarray"}


def test_internal_modules_are_imported_in_one_place():
    for name, path in MODULES.items():
        for package, *inside in () if name.startswith("internals") else imports(path):
            assert package != "nutpie", name
            assert package != "pymc" or not inside, name
            assert package != "pytensor" or not inside or inside[0] in DOCUMENTED, name
