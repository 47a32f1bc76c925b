import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_stein.internals.of_pytensor import call_like_nutpie


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_the_values_are_the_functions_own_whatever_the_data_are_now(rng, mode):
    x, data = pt.vector(shape=(3,)), pytensor.shared(np.zeros((2, 3)))
    function = pytensor.function([x], [pt.exp(x).sum(), (data * x).sum(axis=1)], mode=mode)
    for values in (rng.normal(size=(4, 3)), np.asfortranarray(rng.normal(size=(5, 3)))):
        data.set_value(values)
        point = rng.normal(size=3)
        direct = call_like_nutpie(function, [point])
        if pytensor.__version__ >= "3":
            assert (direct is function) == (mode != "NUMBA")
        for value, expected in zip(direct(point), function(point), strict=True):
            np.testing.assert_allclose(value, expected)


def test_the_types_are_those_that_nutpie_compiles_for(rng):
    nutpie = pytest.importorskip("nutpie")
    with pm.Model() as model:
        pm.Normal("x", pm.Data("center", np.zeros(3)), pm.Data("scale", 1.0))
    # numba finds code in its cache by these types.
    theirs = nutpie.compile_pymc_model(model, freeze_model=False).logp_func.vm.jit_fn.signatures
    function = pytensor.function([x := pt.vector()], x * model["center"] / model["scale"])
    call_like_nutpie(function, [rng.normal(size=3)])
    assert function.vm.jit_fn.signatures == theirs
