"""Run the quickstart, the tests, the library recipes or the docs, setting up all that it needs.

Everything is installed into a virtual environment beside this file, one for each Python
version and another for the recipes. Python 3.11 gets PyMC 5, and later versions get PyMC 6.
"""

import argparse
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"
WITH_SAMPLERS = sys.version_info >= (3, 12)  # the optional samplers are tested with PyMC 6

# A file's tests share compiled models, so they stay on one worker.
ON_ALL_CORES = ["--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"]

TASKS = {
    "quickstart": ("", ["examples/quickstart.py"]),
    "test": ("[test,samplers]" if WITH_SAMPLERS else "[test]", ["-m", "pytest", *ON_ALL_CORES]),
    "recipes": ("[libraries]", ["-m", "pytest", "tests/libraries"]),
    "docs": ("[docs]", ["-m", "sphinx", "-W", "--keep-going", "docs", "docs/_build/html"]),
}


def run(*command, environment=None):
    if code := subprocess.call(command, cwd=ROOT, env=os.environ | (environment or {})):
        sys.exit(code)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the task")
    options = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036
        parser.error("pymc-stein needs Python 3.11 or later")
    extras, command = TASKS[options.task]
    # The libraries hold PyMC back, so they are kept apart.
    folder = ROOT / f".venv-{VERSION}{'-libraries' * (options.task == 'recipes')}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    print(f"Installing into {folder.name} (a few minutes the first time)", flush=True)
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", f".{extras}")
    required = {"PYMC_STEIN_REQUIRE_SAMPLERS": "1"} if WITH_SAMPLERS else {}
    run(python, *command, *options.arguments, environment=required)


if __name__ == "__main__":
    main()
