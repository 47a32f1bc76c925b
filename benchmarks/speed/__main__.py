"""Run every speed and memory measurement, each in a process of its own, and print tables."""

import argparse
import csv
import json
import os
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from benchmarks.reporting import DOCS, geometric_mean, machine, publish, save, table
from benchmarks.speed.outcomes import WIDE_AND_LONG

SHAPES = [(4096, 10), (4096, 100), (4096, 1000)]
SHAPES += [(20_480, 100), (102_400, 2), (102_400, 10), (1_000_000, 10)]
OURS = ["regularized", "anchored"]
PEERS = ["kernax", "stein-thinning", "coreax", "goodpoints"]
MODELS = [
    "eight schools",
    "radon",
    "dense regression 200",
    "dense regression 1000",
    "marketing mix",
    "state-space",
    "hidden Markov",
    "latent GP",
    "neural network",
]
OUTCOMES = ["normal", "Poisson", "negative binomial", "normal, six predictors"]
OUTCOMES += ["Poisson, mean 3,000"]
OUTCOMES += ["zero-inflated Poisson", "gamma", "ordinal", "Student's t", "truncated normal"]
OUTCOMES += ["log-normal", "beta", "Wald", "von Mises", "mixture of 30 normals"]
WORKFLOWS = {
    "ode": "An ODE solved for each draw",
    "gaussian_process": "A GP at 400 new points",
    "forecast": "An AR forecast of 20 series over 365 steps",
    "bambi_predict": "Bambi's `predict` on 30,000 rows",
    "state_space_forecast": "pymc-extras' state-space forecast",
    "marketing_budget": "pymc-marketing's budget optimiser",
}
IN_LIBRARIES = ["bambi_predict", "state_space_forecast", "marketing_budget"]
ROOT = Path(__file__).parents[2]


def run(case, *arguments, python=sys.executable, patience=1800, environment=None):
    """Return a case's figures, or a few words on why there are none."""
    command = [python, "-P", "-m", "benchmarks.speed.cases", case, json.dumps(arguments)]
    environment = {"PYTHONPATH": str(ROOT)} | (environment or {})
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        child = psutil.Popen(command, stdout=output, stderr=errors, env=os.environ | environment)
        deadline = time.monotonic() + patience
        while child.poll() is None:
            crowded = psutil.virtual_memory().percent > 85
            if crowded or time.monotonic() > deadline:
                child.kill()
                child.wait()
                return "out of memory" if crowded else f"over {patience} s"
            time.sleep(0.1)
        output.seek(0)
        errors.seek(0)
        if child.returncode == 0:
            return json.loads(output.readlines()[-1])
        message = errors.read()
        if any(sign in message for sign in ("RESOURCE_EXHAUSTED", "MemoryError", "Out of memory")):
            return "out of memory"
        raise RuntimeError(f"{case}{arguments} failed:\n{message}")


@cache
def selection(name, shape):
    if name == "goodpoints" and shape != SHAPES[0]:
        return "not run"  # it is quadratic in n
    if name not in ("stein-thinning", "coreax"):
        return run("selection", name, *shape)
    python = options.coreax_python if name == "coreax" else sys.executable
    return run("selection", name, *shape, python=python, patience=options.patience)


def label(shape):
    return f"{shape[0]:,} x {shape[1]:,}"


def mib(count):
    return f"{count / 2**20:,.0f} MiB"


def by_package(cell):
    def row(shape):
        results = [selection(name, shape) for name in OURS + PEERS]
        return [label(shape), *(r if isinstance(r, str) else cell(r, shape) for r in results)]

    return ["n x d", *OURS, *PEERS], list(map(row, SHAPES))


def times():
    def cell(result, _):
        compiling = f" (+{result['compile']:.2f})" if result["compile"] else ""
        return f"{result['seconds']:.3g} s{compiling}"

    save("times", *by_package(cell), options.write)


def ratios():
    rows, leads = [], []
    for shape in SHAPES:
        ours, default, kernax = (selection(name, shape) for name in [*OURS, "kernax"])
        finished = [result for name in PEERS if isinstance(result := selection(name, shape), dict)]
        leads.append(
            [
                min(result["seconds"] for result in finished) / ours["seconds"],
                min(result["seconds"] + result["compile"] for result in finished) / ours["seconds"],
                kernax["seconds"] / default["seconds"],
            ]
        )
        same = "yes" if ours["rows"] == kernax["rows"] else "no"
        rows.append([label(shape), *(f"{lead:.1f}" for lead in leads[-1]), same])
    rows.append(["geometric mean", *(f"{x:.1f}" for x in geometric_mean(leads)), ""])
    header = ["n x d", "fastest peer / regularized", "the same, with the peer's compile time"]
    text = table([*header, "kernax / anchored", "same indices as kernax"], rows)
    lead = (
        selection("goodpoints", SHAPES[0])["seconds"] / selection("anchored", SHAPES[0])["seconds"]
    )
    return f"{text}\n\nAt {label(SHAPES[0])}, goodpoints / anchored is {lead:.0f}."


def memory():
    def cell(result, shape):
        return f"{mib(result['peak'])} ({result['peak'] / 16 / np.prod(shape):.1f})"

    save("memory", *by_package(cell), options.write)


def scaling():
    steps = [((10_240, 10), (102_400, 10)), ((102_400, 10), (1_000_000, 10))]
    steps += [((4096, 10), (4096, 100)), ((4096, 100), (4096, 1000))]
    rows = []
    for shapes in steps:
        cells = [" to ".join(map(label, shapes))]
        for name in OURS:
            small, large = (selection(name, shape) for shape in shapes)
            cells += [f"{large[key] / max(small[key], 1e-9):.1f}" for key in ("seconds", "peak")]
        rows.append(cells)
    header = ["n x d", *(f"{name} {what}" for name in OURS for what in ("time", "memory"))]
    save("scaling", header, rows, options.write)


def limits():
    rows = []
    for shape in [(4096, 7), (4096, 80), (102_400, 80)]:
        one_core = {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        r = run("throughput", *shape, environment=one_core)
        cells = [f"{r[x] / 1e9:.0f}, **{r[x] / r[f'most {x}']:.0%}**" for x in ("flops", "bytes")]
        rows.append([label(shape), *cells])
    return table(["n x d", "GFLOP/s", "GB/s"], rows)


def whole_call():
    """Measure the chosen models, and keep the published figures of the others."""
    if options.posteriordb is None:
        return "Not run: it needs the posteriordb folder."
    with (DOCS / "results" / "whole_call.csv").open() as file:
        header, *rows = csv.reader(file)
    results = {(row[0][0], row[1]): [*row[:2], *map(float, row[2:])] for row in rows}
    for python in stacks().values():
        run("first_use", python=python)  # the package's own code is compiled once an install
        for name in options.models:
            with tempfile.TemporaryDirectory() as folder:
                cache = {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
                arguments = "whole_call", name, str(options.posteriordb)
                r = run(*arguments, python=python, environment=cache)
            results[r["version"][0], name] = [r["version"], name, *(r[x] for x in header[2:])]
    tables = [[results[stack, x] for x in MODELS if (stack, x) in results] for stack in "65"]
    save("whole_call", header, [row for own in tables for row in own], options.write)
    return whole_call_table(tables)


def whole_call_table(tables):
    """Give each stack's two calls over the time of sampling. The CSV file has the seconds."""
    header, columns = ["over `pm.sample`"], []
    for rows in tables:
        sampling, first, second = np.array([row[2:5] for row in rows]).T
        header += [f"PyMC {rows[0][0]}: first call", "second call"]
        columns += [first / sampling, second / sampling]
    ratios = np.transpose(columns)
    lines = [[name, *(f"{x:.3f}" for x in row)] for name, row in zip(MODELS, ratios, strict=True)]
    lines.append(["geometric mean", *(f"**{x:.3f}**" for x in geometric_mean(ratios))])
    return table(header, lines)


def workflows():
    """Measure the chosen workflows, and keep the published figures of the others."""
    if options.libraries_python is None:
        return "Not run: it needs --libraries-python."
    path = DOCS / "results" / "workflows.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    for name in options.workflows:
        python = options.libraries_python if name in IN_LIBRARIES else sys.executable
        run("first_use", python=python)  # the package's own code is compiled once an install
        with tempfile.TemporaryDirectory() as folder:
            cache = {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            results[name] = run("workflow", name, python=python, environment=cache)
    if options.write:
        path.write_text(json.dumps(results, indent=1) + "\n")
    rows = []
    if missing := WORKFLOWS.keys() - results.keys():
        return f"Not run yet: {', '.join(sorted(missing))}."
    for name, what in WORKFLOWS.items():
        r = results[name]
        ratios = (f"**{r[key] / r['whole']:.2f}**" for key in ("first", "later"))
        rows.append([what, f"{r['whole']:.1f} s", *ratios, *(f"{x:.3f}" for x in r["errors"])])
    whole, kept = r["sizes"]
    ratio = f"**{kept / whole:.2f}**"
    rows.append(["That model's saved file", mib(whole), ratio, ratio, "", ""])
    header = ["next step", "on all draws", "first time", "again", "our error", "every 40th's"]
    slowdown = results["state_space_forecast"]["on the same draws"]
    remark = (
        f"On the same 100 draws, the state-space forecast takes {slowdown:.1f} times PyMC's time. "
        f"pymc-marketing's first thinning alone takes {r['first thinning'] / r['whole']:.2f} of "
        "its step on all draws."
    )
    return f"{table(header, rows)}\n\n{remark}"


def stacks():
    pythons = {"6": sys.executable, "5": options.pymc5_python}
    return {stack: pythons[stack] for stack in options.stacks if pythons[stack]}


def outcomes():
    return "\n\n".join(outcomes_table(f"PyMC {x}", python) for x, python in stacks().items())


def outcomes_table(stack, python):
    def cold(*arguments, **environment):
        with tempfile.TemporaryDirectory() as folder:
            cache = {name: value.format(folder) for name, value in environment.items()}
            return run("outcomes", *arguments, python=python, environment=cache)["seconds"]

    def row(what, ours, theirs, memory=""):
        return [what, f"{ours:.2f}", f"{theirs:.2f}", f"**{ours / theirs:.2f}**", memory]

    def memory(result):
        return f"{result['peak'] / 2**20:.0f}"

    rows, results = [], {}
    # PyMC 5 draws categories in a Python loop, which takes minutes at this size.
    for family in OUTCOMES if python == sys.executable else OUTCOMES[:4]:
        results[family] = r = run("outcomes", "cheap", family, 20_000, True, python=python)
        rows.append(row(family, r["seconds"], r["pymc"], memory(r)))
    four = run("outcomes", "cheap", "normal", 20_000, False, 4, python=python)
    what = "normal, four replicates"
    rows.insert(1, row(what, four["seconds"], results["normal"]["pymc"], memory(four)))
    new_model = {"PYTENSOR_FLAGS": "base_compiledir={}"}
    for what, case, extra in [
        ("Costly model, cold, with thinning", "costly", {"NUMBA_CACHE_DIR": "{}/numba"}),
        ("First call on 100 draws, new model", "first_call", {}),
    ]:
        rows.append(row(what, *(cold(case, x, **new_model, **extra) for x in ("ours", "pymc"))))
    cold("first_call", "pymc")
    rows.append(row("The same, cached on disk", *(cold("first_call", x) for x in ("ours", "pymc"))))
    large = run("outcomes", "cheap", "normal", 200_000, False, python=python)
    growth = large["seconds"] / results["normal"]["seconds"]
    text = table([stack, "ours, s", "PyMC's, s", "ratio", "our peak, MiB"], rows)
    scaled = (
        f"Ten times the normal outcomes take {growth:.1f} times as long, and {memory(large)} MiB."
    )
    return f"{text}\n\n{scaled}"


def dependent():
    rows, results = [], {}
    for what, case in {
        "AR(2), 20 series of 365 steps": ("forecast", 365, True),
        "The same, 3,650 steps": ("forecast", 3650, False),
        "GP at 500 new points": ("GP", 500, True),
        "GP at 2,000 new points": ("GP", 2000, False),
    }.items():
        results[case[1]] = r = run("outcomes", "dependent", *case)
        ratios = [
            f"**{r['seconds'] / r[x]:.2f}**" if x in r else "" for x in ("pymc", "pymc on as many")
        ]
        rows.append(
            [what, f"{r['seconds']:.2f} s", *ratios, f"{mib(r['peak'])} for {mib(r['size'])}"]
        )
    header = [
        "PyMC 6",
        "ours",
        "over PyMC's on all draws",
        "on the same 100",
        "our peak memory, for a result",
    ]
    growth = results[3650]["seconds"] / results[365]["seconds"]
    return f"{table(header, rows)}\n\nTen times the steps take {growth:.1f} times as long."


def wide_and_long():
    rows = []
    for name in WIDE_AND_LONG:
        draws = 20 if name.startswith("GARCH") else 100
        r = run("outcomes", "wide_or_long", name, draws)
        times = [
            f"{r['seconds']:.2f} s",
            f"{r['pymc']:.2f} s",
            f"**{r['seconds'] / r['pymc']:.1f}**",
        ]
        rows.append([name, draws, *times])
    return table(["PyMC 6", "draws", "ours", "PyMC's", "ratio"], rows)


def emulation():
    rows = []
    for size in [
        (4000, 50, 1),
        (4000, 50, 1000),
        (40_000, 50, 1),
        (4000, 500, 1),
    ]:
        r = run("emulation", *size)
        calls = [r["mcse"], r["emulate"]]
        cells = [f"{time:.2f} s, **{time / r['thin']:.1f}**, {mib(peak)}" for time, peak in calls]
        rows.append([*(f"{count:,}" for count in size), f"{r['thin']:.2f} s", *cells])
    return table(["draws", "parameters", "scalars", "thinning", "`mcse`", "`emulate`"], rows)


def executors():
    calls = {"stein_thin": ["executors"], "sample_posterior_predictive": ["outcomes", "on_workers"]}
    rows = [
        [f"`{call}`", name, f"{s:.1f} s", f"**{seconds['alone'] / s:.2f}**"]
        for call, case in calls.items()
        for seconds in [run(*case)]
        for name, s in seconds.items()
    ]
    return table(["call", "on", "time", "speed-up"], rows)


def checks():
    rows = []
    for scalars in (6000, 60_000):
        with tempfile.TemporaryDirectory() as folder:
            result = run("checks", scalars, folder)
        cells = (f"{mib(peak)}, {seconds:.1f} s" for seconds, peak in result["calls"].values())
        rows.append([f"{scalars:,} scalars, {mib(result['size'])}", *cells])
    return table(["file", *(f"`{name}`" for name in result["calls"])], rows)


def others():
    imports = [run("importing") for _ in range(3)]
    share = np.median([result["pymc_stein"] / result["pymc"] for result in imports])
    rows = [["`import pymc_stein`, as a share of `import pymc`", f"{share:.1%}"]]
    with tempfile.TemporaryDirectory() as folder:
        compiling = run("first_use", environment={"NUMBA_CACHE_DIR": folder})["seconds"]
    rows.append(["Compiling the package's own code, once an install", f"{compiling:.1f} s"])
    for width in (2000, 20_000):
        result = run("wide", width)
        figures = f"{result['seconds']:.1f} s, {mib(result['peak'])} extra"
        rows.append([f"100 of 4,000 draws of {width:,} parameters, through a model", figures])
    seconds = run("exact_hessians")["seconds"]
    rows.append(["`regularized` with exact Hessians, dense d = 200", f"{seconds:.1f} s"])
    for name in OURS:
        rows.append(
            [
                f"A process's first call, {name}, small input",
                f"{selection(name, SHAPES[0])['startup']:.2f} s",
            ]
        )
        rows.append(
            [
                f"Longest wait for Ctrl-C, {name}, 1,000,000 x 30",
                f"{run('interrupt', name)['seconds']:.2f} s",
            ]
        )
    for count in (10_000, 30_000):
        result = run("ksd", count)
        rows.append(
            [
                f"`ksd_array`, {count:,} x 10",
                f"{result['seconds']:.2f} s, {mib(result['peak'])} extra",
            ]
        )
    for engine in ("zarr", "h5netcdf"):
        with tempfile.TemporaryDirectory() as folder:
            result = run("lazy_trace", engine, folder)
        figures = f"{result['seconds']:.1f} s, {mib(result['peak'])} extra"
        figures += f", {mib(result['process'])} for the whole process"
        rows.append([f"100 draws from a lazy {engine} trace of {mib(result['size'])}", figures])
    return table(["what", "measured"], rows)


def hardware():
    return machine("kernax", "stein-thinning", "goodpoints", "jax")


SECTIONS = [
    hardware,
    workflows,
    whole_call,
    outcomes,
    dependent,
    wide_and_long,
    emulation,
    executors,
    times,
    ratios,
    limits,
    memory,
    scaling,
    checks,
    others,
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path, nargs="?", help="for the whole-call timings")
    parser.add_argument("--coreax-python", help="an interpreter that has coreax")
    parser.add_argument("--pymc5-python", help="one with PyMC 5 and this package")
    parser.add_argument("--libraries-python", help="one with the `libraries` extra")
    parser.add_argument("--stacks", nargs="+", choices="65", default="65", help="PyMC's versions")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, help="whole calls")
    parser.add_argument("--workflows", nargs="+", choices=WORKFLOWS, default=WORKFLOWS)
    parser.add_argument("--patience", type=int, default=20, help="seconds allowed the slow peers")
    parser.add_argument("--only", nargs="+", choices=[section.__name__ for section in SECTIONS])
    parser.add_argument("--write", action="store_true", help="update docs/speed.md")
    options = parser.parse_args()
    if options.coreax_python is None:
        PEERS.remove("coreax")
    for section in SECTIONS:
        if (not options.only or section.__name__ in options.only) and (text := section()):
            publish("speed.md", section.__name__, text, options.write)
