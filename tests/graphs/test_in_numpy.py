"""LogpGraphs that run in NumPy give their Ops' values, with no Python call for each element."""

import cProfile
import itertools
import pstats
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace
from scipy import special

from pymc_stein import sample_posterior_predictive
from pymc_stein.graphs.compiling import NumpyFunction
from pymc_stein.graphs.rewriting import AS_WRITTEN, IN_NUMPY, stabilize, suits_numpy
from pymc_stein.model.predictions import PredictionFunction
from tests.helpers import dataset

pytestmark = pytest.mark.usefixtures("without_c")

# Each is written once for both libraries, which is `xp`.
EXPRESSIONS = {
    "sum": lambda xp, x, y: x + y + xp.sin(x),
    "product": lambda xp, x, y: x * y * xp.sin(x),
    "long sum": lambda xp, x, y: sum(xp.sin(i * x) for i in range(1, 41)),
    "sum with indicators": lambda xp, x, y: y + (x > 0) + (x > 1),
    "indicator": lambda xp, x, y: (x > 0).astype("float64"),
    "narrowing": lambda xp, x, y: x.astype("float32"),
    "truncation": lambda xp, x, y: x.astype("int64"),
    "filling": lambda xp, x, y: xp.full_like(x, y[0]),
    "clip": lambda xp, x, y: xp.clip(x, -1, abs(y)),
    "softplus": lambda xp, x, y: pt.softplus(300 * x) if xp is pt else np.logaddexp(0, 300 * x),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_no_loop_over_elements(rng, name):
    inputs = [pt.vector("x"), pt.vector("y")]
    output = EXPRESSIONS[name](pt, *inputs)
    assert suits_numpy([output])
    values = rng.normal(0, 2, (2, 20_000))
    function = NumpyFunction(inputs, [output])
    with cProfile.Profile() as profile:
        (result,) = function(*values, data={})
    expected = EXPRESSIONS[name](np, *values)
    np.testing.assert_allclose(result, expected, atol=1e-12)
    assert result.dtype == expected.dtype
    assert pstats.Stats(profile).total_calls < len(result)


STAND_INS = {
    "sum": (3, pt.add),
    "product": (3, pt.mul),
    "fill": (2, pt.second),
    "copy": (1, pt.identity),
    "clip": (3, pt.clip),
    "softplus": (1, pt.softplus),
    **{f"to {x}": (1, partial(pt.cast, dtype=x)) for x in ("bool", "int8", "int64", "float32")},
}
EDGES = {
    "bool": [0, 1],
    "int8": [-128, -1, 0, 3, 127],
    "uint8": [0, 3, 255],
    "int64": [-(2**53) - 1, -2, 0, 2**53 + 1],
    "float32": [np.nan, -np.inf, -100, -0.0, 2.5, 100, np.inf],
    "float64": [np.nan, -np.inf, -800, -40, -1.5, 0, 1e-300, 20, 35, 800, np.inf],
}


@pytest.mark.parametrize("name", STAND_INS)
def test_a_stand_in_equals_its_op(rng, name):
    """At every combination of edge values, in each type and in mixed ones."""
    count, apply = STAND_INS[name]
    # In Python these differ from both compilers, which are what PyMC uses.
    is_variadic = name in ("sum", "product")
    mixed = [["bool", "bool", "int8"], ["int8", "int8", "int64"], ["int64", "int64", "float64"]]
    mixed += rng.choice(list(EDGES), (2 if is_variadic else 12, 3)).tolist()
    for dtypes in {tuple(x[:count]) for x in [*([x] * 3 for x in EDGES), *mixed]}:
        if set(dtypes) == {"bool"} and (is_variadic or name == "softplus"):
            continue  # PyTensor refuses these
        inputs = [pt.vector(dtype=x) for x in dtypes]
        output = apply(*inputs)
        rows = list(itertools.product(*(np.array(EDGES[x], x) for x in dtypes)))
        if name.startswith("to int"):  # beyond a type's range, the result is not defined
            rows = [row for row in rows if abs(float(row[0])) < 127]
        values = [np.array(column) for column in zip(*rows, strict=True)]
        with np.errstate(all="ignore"):
            ours, theirs = (
                pytensor.function(inputs, output, mode=mode, on_unused_input="ignore")(*values)
                for mode in (AS_WRITTEN, Mode("numba" if is_variadic else "py", None))
            )
        assert ours.dtype == theirs.dtype
        if ours.dtype.kind == "f":
            floats = [np.finfo(x) for x in [*dtypes, output.dtype] if x.startswith("float")]
            limits = 4 * max(x.eps for x in floats), np.finfo(ours.dtype).tiny
            np.testing.assert_allclose(ours, theirs, *limits, err_msg=str(dtypes))
        else:
            np.testing.assert_array_equal(ours, theirs, err_msg=str(dtypes))


@pytest.mark.parametrize(
    "link",
    [
        lambda b: pt.clip(b, 0.0, np.array([5.0, -1.0])),
        lambda b: pt.clip(b, 0.0, b),
        lambda b: b + pt.linalg.slogdet(pt.exp(b[0]) * (0.01 * np.eye(200) + 1e-4))[1],
        lambda b: check_parameters(2 * b, b > -1),
    ],
    ids=["crossed clip", "open clip", "log determinant", "parameter check"],
)
def test_predictions_and_deterministics_are_pymcs(rng, link):
    b = rng.normal(size=(8, 2))
    with pm.Model() as model:
        mean = pm.Deterministic("mean", link(pm.Normal("b", shape=2)))
    function = model.compile_fn(mean, inputs=[model["b"]], point_fn=False)
    expected = np.array([function(x) for x in b])
    value = model["b"].type()
    np.testing.assert_allclose(PredictionFunction([value], [link(value)])([b], {}), expected)
    drawn = sample_posterior_predictive(
        dataset(1, b=b), model, ["mean"], return_inferencedata=False
    )
    np.testing.assert_allclose(drawn["mean"][0], expected)


def test_lengths_that_differ_are_still_an_error():
    x, y = pt.vector("x"), pt.vector("y")
    with pytest.raises(ValueError, match="broadcast"):
        NumpyFunction([x, y], [x + y + pt.sin(x)])(np.ones(3), np.ones(1), data={})


def test_a_mean_summed_from_forty_terms(rng):
    design, b = rng.normal(size=(5, 40)), rng.normal(size=(20, 40))
    with pm.Model() as model:
        slopes = pm.Normal("b", shape=40)
        mean = sum(slopes[i] * column for i, column in enumerate(design.T))
        pm.Normal("y", mean, 1e-6, observed=np.zeros(5))
    value = slopes.type()
    predict = PredictionFunction([value], [graph_replace(mean, {slopes: value})])
    np.testing.assert_allclose(predict([b], {}), b @ design.T)
    drawn = sample_posterior_predictive(dataset(1, b=b), model, return_inferencedata=False)
    np.testing.assert_allclose(drawn["y"][0], b @ design.T, atol=1e-4)


@pytest.mark.parametrize("name", ["softmax", "logsumexp"])
def test_an_inner_graph_is_opened_and_stays_stable(name):
    """Left closed, it would go to the C compiler."""
    x, values = pt.vector(), np.array([-np.inf, 1000.0, 1001.0])
    build = pt.special.softmax if name == "softmax" else pt.logsumexp
    function = pytensor.function([x], stabilize([build(x)]), mode=IN_NUMPY)
    np.testing.assert_allclose(function(values)[0], getattr(special, name)(values))
    nodes = pytensor.function([x], build(x), mode=IN_NUMPY).maker.fgraph.apply_nodes
    assert not any(hasattr(node.op, "inner_outputs") for node in nodes)
