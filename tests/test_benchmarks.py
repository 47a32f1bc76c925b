"""The formulas that the benchmarks do not take from the package."""

import importlib
import pkgutil
import re
import sys
from unittest.mock import Mock

import numpy as np
import pytest
import sympy

import benchmarks
from benchmarks.ablation import cases, measuring
from benchmarks.ablation.variants import VARIANTS
from benchmarks.paper.laplacian_operator import kernel
from benchmarks.quality.distribution import Yardstick
from benchmarks.quality.yardstick import Quantities, contrasts
from benchmarks.reporting import DOCS
from pymc_stein import energy_distance
from pymc_stein.search.terms import SHARES


def test_every_benchmark_can_be_imported(monkeypatch):
    for name in (
        "nutpie",
        "sklearn",
        "sklearn.metrics",
        "sklearn.model_selection",
    ):  # not needed to test
        monkeypatch.setitem(sys.modules, name, Mock())
    names = [module.name for module in pkgutil.walk_packages(benchmarks.__path__, "benchmarks.")]
    assert "benchmarks.ablation.variants" in names
    for name in names:
        importlib.import_module(name)


def test_each_variant_of_the_ablation_names_something_real():
    for variant in VARIANTS.values():
        for name in variant.changes:
            pkgutil.resolve_name(f"pymc_stein.{name}")
    case = cases.focus_case(10, "3 nonlinear scalars")
    case.runs = 4
    errors = measuring.measure(case, {"focus": VARIANTS["focus"]})
    ratios = {row[2]: row[3] for row in measuring.changes([case.group], [errors])}
    assert ratios["cdf of focus"] > 2


def test_the_manual_gives_the_shares_that_are_used():
    text = (DOCS / "methods.md").read_text()
    for name, share in SHARES._asdict().items():
        (row,) = re.findall(rf"^\| {name.replace('_', ' ')} \|.*", text, re.I | re.M)
        assert float(row.split(" | ")[-2].split()[0]) == share


def test_the_yardstick_is_the_public_energy_distance(rng):
    points, reference = rng.normal(size=(2, 200, 3))
    error, _, _ = Yardstick(points, reference)(np.arange(30))
    assert error == pytest.approx(energy_distance(points[:30], reference), rel=1e-6)


def test_laplacian_operator_kernel_equals_symbolic_derivative():
    x, y = sympy.symbols("x:2"), sympy.symbols("y:2")
    p, q = (sympy.exp(-(z[0] ** 2) / 2 - z[0] * z[1] / 3 - z[1] ** 2) for z in (x, y))
    base = 1 / sympy.sqrt(1 + ((x[0] - y[0]) ** 2 + (x[1] - y[1]) ** 2) / 4)
    stein = sum(((p * base).diff(x[j], 2) * q).diff(y[j], 2) for j in range(2)) / (p * q)
    points, precision = np.array([[0.3, -0.8], [1.1, 0.4]]), np.array([[1, 1 / 3], [1 / 3, 2]])
    draws = [(z, -precision @ z, -precision.diagonal()) for z in points]
    assert kernel(*draws, 2) == pytest.approx(sympy.lambdify([x, y], stein)(*points))


def test_independent_draws_have_the_textbook_errors(rng):
    root = rng.normal(size=(3, 3))
    reference = rng.normal(size=(100_000, 3)) @ root
    known = Quantities(reference)
    errors = np.mean([known.errors(rng.normal(size=(100, 3)) @ root) for _ in range(1000)], axis=0)
    np.testing.assert_allclose(errors, [1 / 100, 1 / 200, 1 / 600], rtol=0.12)
    np.testing.assert_allclose(known.coverage(reference), 0.9, atol=1e-3)
    directions = np.random.default_rng(0).normal(size=(3, 40))
    np.testing.assert_allclose(contrasts(reference)(reference).var(0), (directions**2).sum(0))
