"""Threads, forks, interrupts, compilation and import."""

import gc
import shutil
import subprocess
import sys
import textwrap
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pymc as pm
import pytensor
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_stein
from pymc_stein import progress
from tests.helpers import dataset, normal_model, origins


def run(script):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_two_threads_at_once(rng):
    model = normal_model(4)
    traces = [dataset(x=rng.normal(size=(1000, 4))) for _ in range(6)]
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda trace: origins(pm.stein_thin(trace, model)), traces))
        assert {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"} == {2}
    assert together == [origins(pm.stein_thin(trace, model)) for trace in traces]


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_import_is_light_and_forking_after_thinning_is_safe():
    output = run("""
        import os, sys, threading
        import pymc as pm
        before = set(sys.modules)
        import pymc_stein
        print(all(name.startswith("pymc_stein") for name in set(sys.modules) - before))
        options = dict(chains=2, cores=2, mp_ctx="fork", nuts_sampler="pymc", progressbar=False)
        with pm.Model():
            pm.Normal("x", shape=3)
            idata = pm.sample(300, tune=200, random_seed=1, **options)
            threads = threading.active_count()
            first = pm.stein_thin(idata).posterior["x"]
            print(threading.active_count() == threads)
            idata = pm.sample(300, tune=200, random_seed=1, **options)
            if os.fork() == 0:
                os._exit(0 if pm.stein_thin(idata).posterior["x"].equals(first) else 1)
            print(os.wait()[1])
        import pymc.dims  # fails if its rewrites were asked for before they were registered
    """)
    assert output == ["True", "True", "0"]


def test_a_second_call_compiles_nothing(idata, schools, thinned, monkeypatch):
    def refuse(*args, **kwargs):
        pytest.fail("compiled again")

    monkeypatch.setattr(pytensor, "function", refuse)
    monkeypatch.setattr("pymc_stein.graphs.compiling.compile_pymc", refuse)
    assert origins(pm.stein_thin(idata, schools, draws=60)) == origins(thinned)


def test_the_cache_does_not_keep_models_alive(rng):
    model = normal_model(3)
    pm.stein_thin(dataset(x=rng.normal(size=(400, 3))), model, draws=10)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("shown", [True, False])
def test_progress_bar(rng, monkeypatch, capsys, shown):
    monkeypatch.setattr(progress, "_DELAY", 0)
    x = rng.normal(size=(500, 2))
    pymc_stein.thin_array(x, -x, 20, progressbar=shown)
    assert ("Selecting" in capsys.readouterr().err) == shown


def test_an_interrupt_between_steps_leaves_everything_usable(rng, monkeypatch):
    x = rng.normal(size=(500, 2))
    expected, calls = pymc_stein.thin_array(x, -x, 20), iter(range(25))

    def clock():
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return 0

    with monkeypatch.context() as patch, threadpool_limits(2, "blas"):
        patch.setattr(progress, "monotonic", clock)
        with pytest.raises(KeyboardInterrupt):
            pymc_stein.thin_array(x, -x, 20)
        assert {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"} == {2}
    assert (pymc_stein.thin_array(x, -x, 20) == expected).all()


def test_a_long_compile_is_announced(rng, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    for shown in (True, False):
        pm.stein_thin(dataset(x=rng.normal(size=(400, 3))), normal_model(3), progressbar=shown)
        assert ("Compiling the model's derivatives" in capsys.readouterr().err) == shown


def test_a_read_only_install_works_and_announces_its_compiling(tmp_path):
    # Root ignores permissions, so a file stands wherever a cache folder could be made.
    package = tmp_path / "pymc_stein"
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pymc_stein.__file__).parent, package, ignore=skip)
    for path in [
        tmp_path / "home",
        *(p.with_name("__pycache__") for p in package.rglob("__init__.py")),
    ]:
        path.touch()
    output = run(f"""
        import os, sys
        import numpy as np, pymc
        os.environ.pop("XDG_CACHE_HOME", None)
        os.environ["HOME"], sys.stderr = {str(tmp_path / "home")!r}, sys.stdout
        sys.path.insert(0, {str(tmp_path)!r})
        import pymc_stein
        x = np.random.default_rng(0).normal(size=(500, 2))
        print(len(pymc_stein.thin_array(x, -x, 20)), pymc_stein.__file__)
    """)
    assert output.count("Compiling") == 1
    assert output[-2:] == ["20", str(package / "__init__.py")]


@pytest.mark.parametrize(
    ("attrs", "advice"),
    [
        ({"inference_library": "pymc"}, "pymc_stein.sample_posterior_predictive:"),
        ({"modeling_interface": "bambi"}, "pymc_stein.balanced_noise():`:"),
    ],
)
def test_advice_suits_the_trace_and_comes_once_a_process(attrs, advice):
    output = run(f"""
        import sys
        sys.stderr = sys.stdout
        import numpy as np, pymc_stein, xarray as xr
        x = np.random.default_rng(0).normal(size=(4, 100))
        trace = xr.Dataset(dict(x=(("chain", "draw"), x)), attrs={attrs})
        pymc_stein.stein_thin(trace.assign_attrs(inference_library="stan", modeling_interface=""))
        pymc_stein.stein_thin(trace.assign(x=trace["x"] + 5 * trace["chain"]))
        print("SOUND")
        pymc_stein.stein_thin(trace)
        pymc_stein.stein_thin(trace)
    """)
    before = output[: output.index("SOUND")]
    assert "do not trust" in " ".join(before)
    assert "predictive" not in before
    assert output.count(advice) == output.count("predictive") == 1


def test_public_names():
    assert pm.stein_thin is pymc_stein.stein_thin
    assert all(getattr(pymc_stein, name).__name__ == name for name in pymc_stein.__all__)


@pytest.mark.usefixtures("forgiving")
def test_calls_do_without_internal_names_that_they_do_not_need():
    output = run("""
        import builtins, warnings
        import numpy as np, pymc as pm, xarray as xr
        usual = builtins.__import__

        def moved(name, globals=None, *arguments, **options):
            is_ours = (globals or {}).get("__name__", "").startswith("pymc_stein")
            if is_ours and name.startswith(("pymc.", "pytensor")):
                raise ImportError(f"{name} has moved")
            return usual(name, globals, *arguments, **options)

        builtins.__import__ = moved
        import pymc_stein
        x = np.random.default_rng(0).normal(size=(2, 300))
        trace = xr.Dataset({"x": (("chain", "draw"), x)})
        thinned = pm.stein_thin(trace, draws=40, debias=False)
        print(len(pymc_stein.thin_array(x.T, -x.T, 20)), len(pymc_stein.summary(thinned, trace)))
        pymc_stein.plot_error(thinned, trace), pymc_stein.plot_selection(thinned, trace)
        with pm.Model(), warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            pm.Normal("y", pm.Normal("x"), 1e-9, observed=0)
            options = dict(progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"})
            y = pymc_stein.sample_posterior_predictive(thinned, **options).posterior_predictive["y"]
        print(np.allclose(y, thinned.posterior["x"], atol=1e-6))
        print(sum(w.category is pymc_stein.SteinWarning for w in said))
    """)
    assert output == ["20", "1", "True", "1"]
