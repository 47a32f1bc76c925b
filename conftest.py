import os
import shutil
import subprocess
import sys
import sysconfig
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "agg")
# Test workers share few cores, on which spinning BLAS threads only slow each other down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

HEADERS = ["Python.h", "iostream", "math.h", "vector", "algorithm"]
HEADERS += [f"numpy/{name}.h" for name in ("arrayobject", "arrayscalars", "npy_math")]


def make_compiling_quick():
    """PyMC 5 compiles hundreds of small C++ files here, and mostly parses the same headers.

    So precompile those, and skip optimising. Each worker has its own folder, and so its own lock.
    """
    worker = os.environ.get("PYTEST_XDIST_WORKER", "main")
    folder = Path(__file__).parent / ".pytensor" / f"numpy-{np.__version__}" / worker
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


def pytest_addoption(parser):
    parser.addoption("--models", default="0:12", help="seeds of the random models, as START:STOP")
