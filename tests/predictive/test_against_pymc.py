"""On models put together at random, our call gives what PyMC's gives.

`--models 0:500` tries more of them.
"""

import numpy as np
import pymc as pm
import pytest
from pytensor.compile.mode import Mode, get_default_mode
from scipy import stats

from pymc_stein import sample_posterior_predictive
from tests.predictive.random_models import NUMBA_ONLY, RandomModel

pytestmark = pytest.mark.usefixtures("without_c")

POINTS, COPIES, COMBINATIONS = 3, 300, 12
# For each model. A thousand models then raise a false alarm once in a hundred runs.
FALSE_ALARM = 1e-5
# PyMC takes most of the time if it compiles, so it does that for one model in ten.
UNCOMPILED = Mode("vm", "fast_run").excluding("fusion", "inplace")


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        option = metafunc.config.option
        seeds = option.models or ("0:12" if option.exhaustive else "0:4")
        metafunc.parametrize("seed", range(*map(int, seeds.split(":"))))


def scalars(draws, names):
    columns = np.hstack([draws[name][0].reshape(POINTS * COPIES, -1) for name in names])
    columns = np.nan_to_num(columns.astype(float), nan=-1e9)  # so NaN must be in the same places
    return columns.round(9)  # an atom of probability may differ by rounding


def least_p_value(ours, theirs, rng):
    """Compare each scalar's distribution, and those of combinations that show their dependence."""
    both = np.vstack([ours, theirs])
    ranks = stats.rankdata(both, axis=0) / len(both) - 0.5
    first, second = rng.integers(both.shape[1], size=(2, COMBINATIONS))
    sums = ranks @ rng.normal(size=(both.shape[1], COMBINATIONS))
    columns = np.hstack([both, sums.round(9), ranks[:, first] * ranks[:, second]])
    halves = columns[: len(ours)], columns[len(ours) :]
    return stats.ks_2samp(*halves, method="asymp").pvalue.min() * columns.shape[1]


def assert_same_distribution(ours, theirs, names, rng):
    assert [(k, x.shape, x.dtype) for k, x in ours.items()] == [
        (k, x.shape, x.dtype) for k, x in theirs.items() if k in names
    ]
    ours, theirs = scalars(ours, names), scalars(theirs, names)
    for rows in [slice(None), *(slice(i, None, POINTS) for i in range(POINTS))]:
        assert least_p_value(ours[rows], theirs[rows], rng) > FALSE_ALARM / (POINTS + 1)


def assert_deterministics_follow(case, trace, ours, mode, rows=6):
    """PyMC must compute the same Deterministics from the values that we drew."""
    model = case.model
    given = {name: trace[name].values for name in "ab"} | {name: ours[name] for name in case.random}
    if model.deterministics:
        inputs = [model[name] for name in given]
        function = model.compile_fn(
            model.deterministics, inputs=inputs, mode=mode, on_unused_input="ignore"
        )
        for row in range(rows):
            expected = function({name: values[0, row] for name, values in given.items()})
            for variable, value in zip(model.deterministics, expected, strict=True):
                tolerance = np.finfo(np.result_type(variable.dtype, "float32")).eps ** 0.6
                np.testing.assert_allclose(ours[variable.name][0, row], value, tolerance, tolerance)


def nudged(case, trace, options):
    """Return a scenario whose data hardly differ."""
    world = pm.do(case.model, {"x": case.model["x"].get_value() * (1 + 1e-9)})
    return sample_posterior_predictive(trace, world, case.names, **options)


def test_a_random_model(seed, fallbacks, request):
    case = RandomModel(seed)
    if case.may_be_unbalanced:
        request.getfixturevalue("forgiving")
    print(case.recipe, case.some)
    trace = case.trace(POINTS, COPIES)
    options = {"random_seed": seed, "progressbar": False, "return_inferencedata": False}
    # With no C compiler, PyMC 5 fails on a solve in place, whose result SciPy makes read-only.
    is_compiled = seed % 10 == 0 or not NUMBA_ONLY.keys().isdisjoint(case.recipe)
    mode = UNCOMPILED if not is_compiled else get_default_mode().excluding("blockwise_inplace")
    theirs = pm.sample_posterior_predictive(
        trace, case.model, var_names=case.names, compile_kwargs={"mode": mode}, **options
    )
    ours = sample_posterior_predictive(trace, case.model, case.names, **options)
    assert_deterministics_follow(case, trace, ours, mode)
    assert_same_distribution(ours, theirs, case.names, case.rng)
    some = [name for name in case.names if name in case.some]
    if some != case.names:
        alone = sample_posterior_predictive(trace, case.model, some, **options)
        np.testing.assert_allclose(scalars(alone, some), scalars(ours, some), 1e-4, 1e-4)
    scenarios = ours, nudged(case, trace, options)
    assert np.isclose(*(scalars(x, case.random) for x in scenarios), atol=1e-3).mean() > 0.99

    names = "|".join(case.unbalanced + case.may_be_unbalanced)
    expected = rf"would: ((, )?'({names})'( \((LinAlg|Index)Error: .*?\))?)+\. More"
    (fallbacks.expect if case.unbalanced else fallbacks.allow)(expected)


def test_the_comparison_can_fail(rng):
    """It sees a scale that is wrong, and a lost correlation."""
    reference, right = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (2, POINTS * COPIES))
    assert least_p_value(right, reference, rng) > 0.01
    assert least_p_value(1.6 * right, reference, rng) < FALSE_ALARM
    assert least_p_value(rng.permuted(right, axis=0), reference, rng) < FALSE_ALARM
