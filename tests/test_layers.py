"""Imports point one way."""

import ast
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

PACKAGE = Path(__file__).parents[1] / "pymc_stein"
STEPS = {"core.weigh", "core.search", "core.measure"}
BASICS = {"alerts", "fallbacks", "core", "core.numerics", "core.inputs"}
BELOW_LOADING = {
    "core.geometry",
    "core.emulate",
    "display",
    "graphs",
    "internals",
    "model",
    "traces",
    *BASICS,
    *STEPS,
}
PREDICTIVE = [  # each imports only from those before it
    f"predictive.{name}"
    for name in (
        "failures",
        "blocks",
        "levels",
        "quantiles",
        "ops",
        "families",
        "compounds",
        "translate",
        "program",
        "pymc_call",
        "request",
        "simulate",
    )
]
DOCUMENTED = ("compile", "graph", "raise_op", "scalar", "scan", "tensor")  # PyTensor's packages
MAY_IMPORT = {
    "alerts": set(),
    "version": set(),
    "fallbacks": {"alerts"},
    "internals": {"core", "fallbacks"},
    "core": set(),
    "core.numerics": {"core"},
    "core.inputs": {"alerts", "core", "core.numerics"},
    "core.geometry": BASICS,
    **{step: {"core.geometry", *BASICS} for step in STEPS},
    "core.emulate": {"core.geometry", "core.weigh", *BASICS},
    "core.selection": {"core.geometry", *BASICS, *STEPS},
    "display": {"internals", "core", "core.numerics"},
    "graphs": {"display", "internals", *BASICS},
    "model": {"core.weigh", "graphs", "display", "internals", *BASICS},
    "traces": {"core.geometry", "internals", *BASICS},
    "loading": BELOW_LOADING,
    "report": {"version", "loading", "core.selection", *BELOW_LOADING},
    **{name: {*PREDICTIVE[:place], *BELOW_LOADING} for place, name in enumerate(PREDICTIVE)},
    "public": {"version", "loading", "report", "core.selection", *PREDICTIVE, *BELOW_LOADING},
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
        if name.startswith(("core", "predictive.levels", "predictive.quantiles")):
            packages = {module.split(".")[0] for module in imported}
            assert not packages & {"arviz", "pandas", "pymc", "pytensor", "xarray"}, path


def test_the_top_level_holds_only_the_public_calls():
    import pymc_stein

    homes = {getattr(pymc_stein, name).__module__.split(".")[1] for name in pymc_stein.__all__}
    modules = {path.stem for path in PACKAGE.glob("*.py")}
    assert homes - {"predictive"} == modules - {"__init__", "fallbacks", "version"}


def test_internal_names_and_broad_handlers_have_one_home():
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        handlers = [node.type for node in nodes if isinstance(node, ast.ExceptHandler)]
        assert not {kind and ast.unparse(kind) for kind in handlers} & {None, "Exception"}, path
        if path.parent.name == "internals":
            continue
        for package, *inside in (name.split(".") for name in imports(path)):
            assert package != "nutpie", path
            assert package != "pymc" or not inside, path
            assert package != "pytensor" or not inside or inside[0] in DOCUMENTED, path


def test_the_released_modules_can_be_imported():
    released = {
        "alerts": ["ModelMismatchError", "SteinWarning"],
        "arrays": ["energy_distance", "ksd_array", "thin_array"],
        "comparison": ["summary"],
        "diagnostics": ["KSDTestResult", "ksd", "ksd_by_chain", "ksd_test"],
        "libraries": ["balanced_noise"],
        "plots": ["plot_error", "plot_ksd", "plot_origin", "plot_selection"],
        "predictive": ["sample_posterior_predictive"],
        "thinning": ["stein_thin"],
    }
    for module, names in released.items():
        for name in names:
            assert resolve_name(f"pymc_stein.{module}:{name}") is resolve_name(f"pymc_stein:{name}")
