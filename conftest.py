import os
import shutil
import subprocess
import sys
import sysconfig
from collections import defaultdict
from importlib.metadata import version
from itertools import count
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "agg")
# Test workers share few cores, on which spinning BLAS threads only slow each other down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest

HEADERS = ["Python.h", "iostream", "math.h", "vector", "algorithm"]
HEADERS += [f"numpy/{name}.h" for name in ("arrayobject", "arrayscalars", "npy_math")]


def make_compiling_quick():
    """PyMC 5 compiles hundreds of small C++ files here, and mostly parses the same headers.

    So precompile those, and skip optimising. Each worker has its own folder, and so its own lock.
    """
    worker = os.environ.get("PYTEST_XDIST_WORKER", "main")
    versions = f"{sys.implementation.cache_tag}-numpy-{np.__version__}"
    folder = Path(__file__).parent / ".pytensor" / versions / worker
    folder.mkdir(parents=True, exist_ok=True)
    header = folder / "headers.h"
    flags = ["-march=native", "-fno-math-errno", "-g0"]
    if not header.with_suffix(".h.gch").exists():
        header.write_text("".join(f"#include <{name}>\n" for name in HEADERS))
        as_pytensor = [
            "-fPIC",
            "-fvisibility=hidden",
            "-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION",
        ]
        includes = [f"-I{np.get_include()}", f"-I{sysconfig.get_path('include')}"]
        command = ["g++", "-x", "c++-header", "-g", *flags, *as_pytensor, *includes, header]
        subprocess.run(command, check=True)
    os.environ["PYTENSOR_FLAGS"] = (
        f"base_compiledir={folder},cmodule__remove_gxx_opt=True,"
        f"gcc__cxxflags={' '.join(flags)} -include {header}"
    )


if version("pytensor").startswith("2.") and sys.platform == "linux" and shutil.which("g++"):
    make_compiling_quick()


@pytest.fixture(autouse=True)
def repeatable_noise(monkeypatch):
    """Docs and libraries predict without a seed. Each call gets another, the same in every run."""
    from pymc_stein.predictive.levels import read_seed

    seeds = count()

    def read_or_supply(seed):
        return read_seed(next(seeds) + 1000 if seed is None else seed)

    for module in ("call", "libraries"):
        monkeypatch.setattr(f"pymc_stein.predictive.{module}.read_seed", read_or_supply)


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run every case of the large grids")
    parser.addoption("--models", help="seeds of the random models, as START:STOP")


def pytest_collection_modifyitems(config, items):
    """Run every third case of a test that is marked `grid`."""
    turns = defaultdict(count)
    left_out = [
        item
        for item in items
        if item.get_closest_marker("grid") and next(turns[item.function]) % 3
        if not config.option.exhaustive
    ]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]
